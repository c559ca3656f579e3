//! Deciding between a hit, a revalidation and a miss.

mod freshness;
mod lifetimes;
mod methods;
mod privacy;
mod stale;
mod variants;
