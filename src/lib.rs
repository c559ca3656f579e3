//! An encrypting HTTP caching proxy for large files that fetches only the missing byte ranges.
//!
//! Make a [`Config`] and open a [`Cache`] with it. Then read objects through a seekable [`Reader`],
//! or mount the proxy as a tower [`Service`].

#![warn(missing_docs)]

mod admin;
mod cache;
mod cli;
mod clock;
mod config;
mod library;
mod metrics;
mod origin;
mod platform;
mod policy;
mod server;
mod store;
mod upkeep;
mod upload;

pub use cache::Body;
pub use config::{Config, ConfigError};
pub use library::{Cache, Reader, Service};

/// The `rangecache` program. It is public only so that the binary can call it.
#[doc(hidden)]
pub use cli::main as run_program;
