//! Examples from the RFCs, and seeded properties that compare each rule with a plain model.

mod address;
mod conditional;
mod digest;
mod freshness;
mod path;
mod playlist;
mod range;
mod redirects;
mod reuse;
mod syntax;
mod vary;
mod webdav;

use proptest::strategy::Strategy;
use proptest::test_runner::{Config, RngSeed, TestCaseResult, TestRunner};

use super::fields::headers;
use super::request::RequestHead;
use crate::config::Rules;

const RULES: Rules = Rules::NONE;

fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(9111), failure_persistence: None, ..Config::default() }
}

fn check<S: Strategy>(inputs: S, property: impl Fn(S::Value) -> TestCaseResult) {
    TestRunner::new(seeded()).run(&inputs, property).unwrap();
}

fn request(lines: &[&str]) -> RequestHead {
    RequestHead::new(headers(lines), &RULES).unwrap()
}
