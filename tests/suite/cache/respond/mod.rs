//! The headers and bodies that clients get.

mod cache_status;
mod conditionals;
mod ranges;
mod stored_headers;
