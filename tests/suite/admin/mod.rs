//! The admin API.

mod access;
mod removal;
mod segment_hash;
