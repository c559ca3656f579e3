//! Listeners, routing and the log.

mod cors;
mod half_close;
mod http2;
mod limits;
mod listeners;
mod logs;
mod namespaces;
mod playlists;
mod s3;
mod url_mode;
