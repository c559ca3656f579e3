//! The cache's answers to reads.

mod fill;
mod lookup;
mod model;
mod respond;
