//! Fetching what is missing.

mod checksums;
mod flights;
mod isolation;
mod odd_origins;
mod own_response;
mod parallel;
mod read_ahead;
mod resume;
mod scarce;
mod versions;
