//! Black-box tests: the real binary, between a scripted origin and a small client.
//!
//! Each module is one topic and each test one story. `support` is the harness.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod support;

mod admin_access;
mod cache_status;
mod checksums;
mod conditionals;
mod config_file;
mod directories;
mod eviction;
mod flights;
mod formats;
mod freshness;
mod inspection;
mod keys;
mod library;
mod lifetimes;
mod limits;
mod listeners;
mod logs;
mod methods;
mod model;
mod namespaces;
mod odd_origins;
mod origin_options;
mod parallel;
mod pins;
mod prefetch;
mod privacy;
mod ranges;
mod read_ahead;
mod redirects;
mod removal;
mod resume;
mod scans;
mod segment_hash;
mod size_limit;
mod stale;
mod startup;
mod storage;
mod stored_headers;
mod upstream;
mod url_mode;
mod variants;
mod versions;
mod write_back;
mod write_conflicts;
mod write_durability;
mod write_model;
mod write_order;
mod write_patches;
