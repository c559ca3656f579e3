//! What is on disk, and how much of it.

mod directories;
mod eviction;
mod formats;
mod size_limit;
mod storage;
