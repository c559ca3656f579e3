//! Write-back.

mod accept;
mod conflicts;
mod delivery;
mod durability;
mod journal;
mod model;
mod order;
mod patches;
mod view;
