//! Background work.

mod pins;
mod prefetch;
mod scans;
