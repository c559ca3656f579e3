//! Sending queued writes to their origins.
//!
//! Each path has one `task`, which tries until its state is delivered, parked or discarded. One try
//! is a `delivery`: check for a `conflict`, make a patch `whole`, `send`, see that the origin shows
//! it, then `complete`.

mod client;
mod complete;
mod conditions;
mod conflict;
mod delivery;
mod error;
mod inherited;
mod login;
mod multipart;
mod send;
mod shared;
mod task;
mod whole;

use std::sync::Arc;

use super::queue::{PathQueue, Queue};
use crate::cache::{Engine, Located};
use crate::metrics::Counter;
use shared::Shared;

pub struct Uploader {
    shared: Arc<Shared>,
}

impl Uploader {
    pub fn new(
        engine: &Arc<Engine>,
        queue: &Arc<Queue>,
        delivered: &Arc<Counter>,
        failures: &Arc<Counter>,
    ) -> Self {
        Self { shared: Arc::new(Shared::new(engine, queue, delivered, failures)) }
    }

    /// Starts the task of a path that has just joined the queue. It ends when the path is empty.
    pub fn start(&self, path: Arc<PathQueue>) {
        self.shared.engine.spawn(task::run(self.shared.clone(), path));
    }

    /// Whether the origin would challenge a write that came without a login.
    pub async fn wants_login(&self, object: &Located) -> bool {
        let shared = &self.shared;
        !shared.engine.config.offline
            && shared.logins(object).is_wanted(object, &shared.client(object)).await
    }

    /// The origin has taken a write that came without one.
    pub fn record_no_login(&self, object: &Located) {
        self.shared.logins(object).record(object, false);
    }
}
