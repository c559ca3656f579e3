//! Examples from the RFCs, and seeded properties that compare each rule with a plain model.

mod address;
mod conditional;
mod digest;
mod freshness;
mod path;
mod range;
mod redirects;
mod reuse;
mod syntax;
mod vary;
mod webdav;

use std::time::Duration;

use proptest::test_runner::{Config, RngSeed};

use super::fields::headers;
use super::request::RequestHead;
use crate::config::{Rules, ValidatorChoice};

const RULES: Rules = Rules {
    default_max_age: None,
    force_max_age: None,
    revalidate_grace: Duration::ZERO,
    validator: ValidatorChoice::Etag,
    cache_private: false,
    store_set_cookie: false,
};

fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(9111), failure_persistence: None, ..Config::default() }
}

fn request(lines: &[&str]) -> RequestHead {
    RequestHead::new(headers(lines), &RULES).unwrap()
}
