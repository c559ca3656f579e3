//! Background work.

mod collection_changes;
mod collections;
mod pins;
mod prefetch;
mod scans;
