//! Black-box tests: the real binary, between a scripted origin and a small client.
//!
//! Each module is one topic and each test one story. `support` is the harness.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod support;

mod cache_status;
mod flights;
mod freshness;
mod listeners;
mod logs;
mod model;
mod namespaces;
mod odd_origins;
mod privacy;
mod ranges;
mod read_ahead;
mod redirects;
mod resume;
mod size_limit;
mod startup;
mod storage;
mod upstream;
mod versions;
