//! Counters that any layer may raise. They are plain atomics, so a hit takes no lock for them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, count: u64) {
        self.0.fetch_add(count, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub struct Metrics {
    pub repaired_blocks: Counter,
    pub checksum_failures: Counter,
    pub evicted_regions: Counter,
    pub evicted_bytes: Counter,
    pub refused_writes: Counter,
    pub written_bytes: Counter,
}
