//! Sending queued writes to their origins.
//!
//! Each path has one `task`, which tries until its state is delivered, parked or discarded. One try
//! is a `delivery`: check for a `conflict`, `send`, then `complete`.

mod client;
mod complete;
mod conflict;
mod delivery;
mod error;
mod multipart;
mod send;
mod task;

use std::sync::Arc;

use tokio::sync::Semaphore;

use super::queue::{PathQueue, Queue};
use crate::cache::Engine;
use crate::metrics::Counter;
use crate::origin::Origin;
use client::OriginClient;
use task::Shared;

pub struct Uploader {
    shared: Arc<Shared>,
    /// Beside each of the engine's origins, one with connections and time-outs of its own.
    origins: Vec<Arc<Origin>>,
}

impl Uploader {
    pub fn new(
        engine: &Arc<Engine>,
        queue: &Arc<Queue>,
        delivered: &Arc<Counter>,
        failures: &Arc<Counter>,
    ) -> Self {
        let timeout = engine.config.upload_connect_timeout;
        Self {
            origins: engine
                .origins
                .iter()
                .map(|origin| Arc::new(origin.for_uploads(timeout)))
                .collect(),
            shared: Arc::new(Shared {
                engine: engine.clone(),
                queue: queue.clone(),
                workers: Semaphore::new(engine.config.upload_workers),
                delivered: delivered.clone(),
                failures: failures.clone(),
            }),
        }
    }

    /// Starts the task of a path that has just joined the queue. It ends when the path is empty.
    pub fn start(&self, path: Arc<PathQueue>) {
        let engine = &self.shared.engine;
        let own = &path.located().origin;
        let index = engine.origins.iter().position(|origin| Arc::ptr_eq(origin, own)).unwrap_or(0);
        let origin = self.origins[index].clone();
        let shared = self.shared.clone();
        engine.spawn(async move {
            let client = OriginClient::new(&shared.engine, origin, &path);
            task::run(&shared, &path, &client).await;
        });
    }
}
