//! Background work: eviction, checksums, scans, prefetches and pins.

mod digests;
mod evict;
mod federation;
mod jobs;
mod pins;
mod prefetch;
mod scan;
mod scrubber;
mod space;

use std::sync::Arc;
use std::time::{Duration, Instant};

pub use evict::{Evicted, evict};
pub use jobs::{JobInfo, JobKind, JobState, Ticket};
pub use pins::PinInfo;
pub use prefetch::prefetch;
pub use scan::{Scan, ScanKind, check_version};
pub use scrubber::Throttle;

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
        if let Err(error) = engine.store.save_last_run(&engine.config.last_run()) {
            tracing::warn!(%error, "cannot save the settings for commands that run while the server is stopped");
        }
        drop(engine.spawn(space::watch(engine.clone())));
        drop(engine.spawn(self.uploads.clone().resume()));
        drop(engine.spawn(self.pins.clone().keep()));
        for origin in engine.origins.iter().filter(|origin| origin.pelican().is_some()) {
            drop(engine.spawn(federation::watch(engine.clone(), origin.clone())));
        }
        on_quiet_thread(engine, "digests", digests::run);
        on_quiet_thread(engine, "scrubber", scrubber::run);
    }
}

fn on_quiet_thread(engine: &Arc<Engine>, name: &str, work: fn(&Engine)) {
    let (engine, awaited) = (engine.clone(), engine.tasks.token());
    let thread = std::thread::Builder::new().name(name.into()).spawn(move || {
        crate::platform::lower_thread_priority();
        work(&engine);
        drop(awaited);
    });
    if let Err(error) = thread {
        tracing::error!(%error, name, "cannot start a thread");
    }
}

/// Sleeps, unless the cache closes. False if it has.
fn nap(engine: &Engine, duration: Duration) -> bool {
    let until = Instant::now() + duration;
    while !engine.stopping.is_cancelled() {
        match until.saturating_duration_since(Instant::now()) {
            Duration::ZERO => return true,
            left => std::thread::sleep(left.min(Duration::from_millis(50))),
        }
    }
    false
}
