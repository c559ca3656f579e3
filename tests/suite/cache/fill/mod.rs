//! Fetching what is missing.

mod checksums;
mod flights;
mod odd_origins;
mod parallel;
mod read_ahead;
mod resume;
mod versions;
