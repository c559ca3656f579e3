//! Background work: eviction, checksums, scans, prefetches and pins.

mod digests;
mod evict;
mod federation;
mod jobs;
mod memory;
mod pins;
mod prefetch;
mod scan;
mod scrubber;
mod space;
mod thread;
mod throttle;
pub mod walk;

use std::sync::Arc;

pub use evict::{Evicted, evict, evict_matching};
pub use jobs::{JobInfo, JobKind, JobPermit, JobState};
pub use pins::{PinInfo, Question, Recorder};
pub use prefetch::{fetch_ahead, prefetch};
pub use scan::{Scan, ScanKind, check_version};
pub use throttle::Throttle;

use crate::cache::Engine;
use crate::upload::Uploads;

#[derive(Clone)]
pub struct Upkeep {
    pub jobs: Arc<jobs::Jobs>,
    pub pins: Arc<pins::Pins>,
    pub uploads: Arc<Uploads>,
}

impl Upkeep {
    pub fn new(engine: &Arc<Engine>) -> Self {
        let jobs = jobs::Jobs::new(engine);
        Self { pins: pins::Pins::new(engine, &jobs), jobs, uploads: Uploads::new(engine) }
    }

    /// Starts the work that needs no asking. It ends when the engine closes.
    pub fn start(&self, engine: &Arc<Engine>) {
        if !engine.config.leaves_last_run
            && let Err(error) = engine.store.save_last_run(&engine.config.last_run())
        {
            tracing::warn!(%error, "cannot save the settings for commands that run while the server is stopped");
        }
        engine.spawn(space::watch(engine.clone()));
        engine.spawn(memory::watch(engine.clone()));
        engine.spawn(self.uploads.clone().resume());
        engine.spawn(self.pins.clone().watch());
        for origin in engine.origins.iter().filter(|origin| origin.pelican().is_some()) {
            engine.spawn(federation::watch(engine.clone(), origin.clone()));
        }
        thread::spawn_low_priority(engine, "digests", digests::run);
        thread::spawn_low_priority(engine, "scrubber", scrubber::run);
    }
}
