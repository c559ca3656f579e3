//! Replaces the index with a copy when it is damaged or has grown far beyond its records, as sled
//! seldom gives space back.

use super::db::Db;
use super::state::State;
use crate::store::blocks::Disk;
use crate::store::space::Space;

/// What the index may take beyond its estimate before it is compacted.
const INDEX_SLACK: u64 = 3 << 20;

pub struct Compactor<'a> {
    db: &'a Db,
    state: &'a State,
    space: &'a Space,
    home: &'a Disk,
    /// The index's size after the last copy.
    compacted: u64,
}

impl<'a> Compactor<'a> {
    pub fn new(db: &'a Db, state: &'a State, space: &'a Space, home: &'a Disk) -> Self {
        Self { db, state, space, home, compacted: 0 }
    }

    /// Measures the index for the catalog, and compacts it if that is due.
    pub fn check(&mut self) {
        let measured = self.db.bytes_on_disk();
        let estimate = self.space.index_estimate();
        let loaded = self.state.is_ready();
        let excess = if loaded { measured.saturating_sub(estimate).min(INDEX_SLACK) } else { 0 };
        self.space.set_index_excess(excess);
        self.compacted = self.compacted.min(2 * estimate);
        let bloated = loaded
            && measured > estimate.max(self.compacted / 2 * 3) + INDEX_SLACK
            && self.home.limits(0).free > estimate;
        let damaged = self.db.is_damaged();
        if damaged {
            self.state.request_scan();
        }
        if bloated || damaged {
            self.compact(measured);
        }
    }

    fn compact(&mut self, before: u64) {
        let outcome = self.db.rebuild(|| !self.state.is_closing());
        self.compacted = self.db.bytes_on_disk();
        match outcome {
            Ok(()) => tracing::debug!(before, after = self.compacted, "rewrote the index"),
            Err(error) => tracing::warn!(%error, "cannot rewrite the index"),
        }
    }
}
