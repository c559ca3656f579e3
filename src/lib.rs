//! An encrypting HTTP caching proxy for large files that fetches only the missing byte ranges.

mod admin;
mod cache;
mod cli;
mod clock;
mod config;
mod metrics;
mod origin;
mod platform;
mod policy;
mod server;
mod store;
mod upkeep;

pub use config::{Config, ConfigError};

/// The `rangecache` program. It is public only so that the binary can call it.
#[doc(hidden)]
pub use cli::main as run_program;
