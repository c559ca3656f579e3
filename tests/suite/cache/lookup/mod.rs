//! Deciding between a hit, a revalidation and a miss.

mod audience;
mod coalescing;
mod first_contact;
mod freshness;
mod leaks;
mod lifetimes;
mod methods;
mod privacy;
mod stale;
mod variants;
