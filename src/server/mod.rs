//! The data listeners: accepting connections, routing requests and logging them.

mod access_log;
mod activity;
mod connection;
mod listen;
mod route;
mod service;
mod url_mode;

pub use connection::serve;
pub use listen::{Listener, Peer};
pub use service::handle;
