//! Threads for work that yields to all else, and ends when the cache closes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::cache::Engine;

pub fn spawn_low_priority(engine: &Arc<Engine>, name: &str, work: fn(&Engine)) {
    let engine = engine.clone();
    let awaited = engine.tasks.token();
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
pub fn sleep(engine: &Engine, duration: Duration) -> bool {
    let until = Instant::now() + duration;
    while !engine.stopping.is_cancelled() {
        match until.saturating_duration_since(Instant::now()) {
            Duration::ZERO => return true,
            left => std::thread::sleep(left.min(Duration::from_millis(50))),
        }
    }
    false
}
