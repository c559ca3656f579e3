//! Write-back.

mod accept;
mod conflicts;
mod durability;
mod model;
mod order;
mod patches;
