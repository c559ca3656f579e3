//! What is on disk, and how much of it.

mod directories;
mod eviction;
mod formats;
mod memory;
mod size_limit;
mod storage;
