//! Counters that any layer may raise. They are plain atomics, so a hit takes no lock for them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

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

/// How many of something there are now.
#[derive(Default)]
pub struct Gauge(AtomicU64);

pub struct Raised<'a>(&'a Gauge);

impl Gauge {
    /// Counts one more until the guard is dropped.
    pub fn raise(&self) -> Raised<'_> {
        self.0.fetch_add(1, Relaxed);
        Raised(self)
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

impl Drop for Raised<'_> {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Relaxed);
    }
}

#[derive(Default)]
pub struct Histogram {
    /// One more than there are bounds, for what exceeds them all.
    pub buckets: [Counter; Self::BOUNDS.len() + 1],
    pub sum_micros: Counter,
}

impl Histogram {
    /// Microseconds, from a hit in memory to a far origin in trouble.
    pub const BOUNDS: [u64; 12] = [
        100, 500, 1_000, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 1_000_000, 5_000_000,
        30_000_000,
    ];

    pub fn observe(&self, took: Duration) {
        let micros = took.as_micros() as u64;
        self.buckets[Self::BOUNDS.iter().take_while(|&&bound| micros > bound).count()].add(1);
        self.sum_micros.add(micros);
    }

    pub fn count(&self) -> u64 {
        self.buckets.iter().map(Counter::get).sum()
    }
}

/// How a request was answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Served {
    Hit,
    /// From the cache, after asking the origin.
    Revalidated,
    Partial,
    Miss,
    /// Never a matter for the cache, such as a write.
    Bypass,
}

impl Served {
    pub const ALL: [Self; 5] =
        [Self::Hit, Self::Revalidated, Self::Partial, Self::Miss, Self::Bypass];

    pub fn name(self) -> &'static str {
        ["hit", "revalidated", "partial", "miss", "bypass"][self as usize]
    }
}

/// One namespace's traffic.
#[derive(Default)]
pub struct Traffic {
    /// Time to the response's head, by `Served`.
    pub requests: [Histogram; Served::ALL.len()],
    /// Body bytes sent that the request did not have to fetch.
    pub cached_bytes: Counter,
    /// Body bytes sent that it did.
    pub fetched_bytes: Counter,
    /// Body bytes received from the origin, for whatever reason.
    pub origin_bytes: Counter,
    pub origin_latency: Histogram,
    pub origin_failures: Counter,
    pub coalesced: Counter,
    pub revalidations: Counter,
    /// Clients that wait for the origin now. Background work yields to them.
    pub waiting_clients: Gauge,
}

/// The body bytes that one command was sent.
#[derive(Default)]
pub struct Tally {
    pub cached_bytes: Counter,
    pub fetched_bytes: Counter,
}

/// What happens in the store.
#[derive(Default)]
pub struct Metrics {
    pub repaired_blocks: Counter,
    pub checksum_failures: Counter,
    pub evicted_regions: Counter,
    pub evicted_bytes: Counter,
    pub refused_writes: Counter,
    pub written_bytes: Counter,
    pub memory_served_bytes: Counter,
}
