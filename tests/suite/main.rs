//! Black-box tests: the real binary, between a scripted origin and a small client.
//!
//! The folders mirror those of `src/`. Each file is one topic and each test one story. `support` is
//! the harness, and `architecture` reads the source to check its imports.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod support;

mod admin;
mod architecture;
mod cache;
mod cli;
mod differential;
mod library;
mod origin;
mod server;
mod store;
mod upkeep;
mod upload;
