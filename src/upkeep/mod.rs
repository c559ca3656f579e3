//! Background work: eviction, checksums and scans.

mod digests;
mod scan;
mod scrubber;
mod space;

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::cache::Engine;

/// The tasks and threads end when the engine closes.
pub fn start(engine: &Arc<Engine>) {
    drop(engine.spawn(space::watch(engine.clone())));
    on_quiet_thread(engine, "digests", digests::run);
    on_quiet_thread(engine, "scrubber", scrubber::run);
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
