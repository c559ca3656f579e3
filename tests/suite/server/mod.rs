//! Listeners, routing and the log.

mod limits;
mod listeners;
mod logs;
mod namespaces;
mod url_mode;
