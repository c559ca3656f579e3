//! Fetching the blocks that a version lacks.
//!
//! A `Cursor` says where a reader is and what it wants next. A flight is one stretch of the
//! version on its way from the origin. They meet in the version's `state`, and `plan` decides
//! which flights there are.

mod active;
mod cursor;
mod download;
mod flight;
mod parallel;
mod plan;
mod state;
mod verify;
mod window;

use std::sync::Arc;

use tokio::time::Instant;

pub use active::FlightInfo;
pub use cursor::{Cursor, OriginAccess, Ready};
pub use download::RangeBody;
pub use plan::{first_lacking, will_land};
pub use state::RangeSupport;

use super::context::Context;
use active::ActiveFlights;
use window::Budget;

/// What the fills of all versions share.
pub struct Fills {
    context: Arc<Context>,
    active: ActiveFlights,
    read_ahead: Arc<Budget>,
    /// How many parallel ranges last paid at each host, and when that was found.
    parallelism: quick_cache::sync::Cache<String, (usize, Instant)>,
}

impl Fills {
    pub(super) fn new(context: &Arc<Context>) -> Self {
        Self {
            context: context.clone(),
            active: ActiveFlights::default(),
            read_ahead: Budget::new(&context.config),
            parallelism: quick_cache::sync::Cache::new(256),
        }
    }

    pub fn flights(&self) -> Vec<FlightInfo> {
        self.active.list()
    }
}
