//! Background work.

mod collections;
mod pins;
mod prefetch;
mod scans;
