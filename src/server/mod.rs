//! The data listeners: accepting connections, routing requests and logging them.

mod access_log;
mod activity;
mod connection;
mod listen;
mod route;
mod service;
mod short_path;
mod url_mode;

pub use connection::{Handler, serve};
pub use listen::{Listener, Peer, reachable};
pub use service::handle;
pub use short_path::ShortPath;
