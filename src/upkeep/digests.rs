//! Verifies each version that has become complete and records its SHA-256, on a thread that yields
//! to all others.

use std::time::{Duration, Instant};

use super::thread::sleep;
use crate::cache::Engine;
use crate::store::VersionHandle;

const POLL_EVERY: Duration = Duration::from_millis(100);
/// Hashing waits for a pause in fetching, which needs the same disk, but for no longer than this.
const LONGEST_WAIT: Duration = Duration::from_secs(20);

pub fn run(engine: &Engine) {
    let store = &engine.store;
    let mut last_idle = Instant::now();
    while sleep(engine, POLL_EVERY) {
        while let Some(id) = store.next_to_verify() {
            let Ok(Some(version)) = store.version(id) else { continue };
            if version.is_complete() {
                verify(engine, &version, last_idle);
            }
            if engine.stopping.is_cancelled() {
                return;
            }
        }
        last_idle = Instant::now();
    }
}

fn verify(engine: &Engine, version: &VersionHandle, last_idle: Instant) {
    let store = &engine.store;
    let mut written = store.metrics.written_bytes.get();
    let proceed = |_| {
        while !version.awaits_verification()
            && last_idle.elapsed() < LONGEST_WAIT
            && written != store.metrics.written_bytes.get()
        {
            written = store.metrics.written_bytes.get();
            if !sleep(engine, POLL_EVERY) {
                return false;
            }
        }
        !engine.stopping.is_cancelled() && !version.is_removed()
    };
    if let Ok(verdict) = store.verify(version, &[], proceed) {
        engine.fills.reject_if_mismatched(version, verdict);
    }
}
