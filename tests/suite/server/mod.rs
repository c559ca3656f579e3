//! Listeners, routing and the log.

mod half_close;
mod http2;
mod limits;
mod listeners;
mod logs;
mod namespaces;
mod s3;
mod url_mode;
