//! Rate limiting for scans.

use std::time::{Duration, Instant};

use super::thread::sleep;
use crate::cache::Engine;

/// Holds work to a number of bytes a second.
pub struct Throttle {
    rate: u64,
    due: Instant,
}

impl Throttle {
    pub fn new(rate: u64) -> Self {
        Self { rate, due: Instant::now() }
    }

    /// False if the cache closed meanwhile.
    pub fn pass(&mut self, engine: &Engine, bytes: u64) -> bool {
        let now = Instant::now();
        // A little credit makes up for sleeps that overran, but idle time earns none.
        let earliest = now.checked_sub(Duration::from_millis(50)).unwrap_or(now);
        self.due =
            self.due.max(earliest) + Duration::from_secs_f64(bytes as f64 / self.rate as f64);
        sleep(engine, self.due.saturating_duration_since(now))
    }
}
