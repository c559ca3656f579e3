//! The data listeners: accepting connections, routing requests and logging them.

mod access;
mod access_log;
mod activity;
mod connection;
mod cors;
mod departure;
mod listen;
mod lookahead;
mod outbox;
mod pelican;
mod pinned_document;
mod request;
mod response;
mod route;
pub mod runs;
mod s3;
mod service;
mod short_path;
mod stream;
mod tls;
mod transform;
mod url_mode;
mod webdav;

pub use connection::{Handler, serve};
pub use listen::{Listener, Peer, reachable};
pub use s3::S3Service;
pub use service::Proxy;
pub use short_path::ShortPath;
pub use tls::Certificate;
