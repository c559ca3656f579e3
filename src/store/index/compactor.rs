//! Replaces the index with a copy when it is damaged, holds records of format 1, or has grown far
//! beyond its records, as sled seldom gives space back.

use std::time::{Duration, Instant};

use super::codec::Codec;
use super::db::{Db, Upgrade};
use super::state::State;
use crate::store::blocks::{Disk, HOME};
use crate::store::object::DirtyQueue;
use crate::store::space::Space;

/// A rewrite that failed is not tried again for this long.
const RETRY_AFTER: Duration = Duration::from_secs(10);

/// While the cache has room to spare, so little is not worth a rewrite.
const HARMLESS_EXCESS: u64 = 16 << 20;

pub struct Compactor<'a> {
    db: &'a Db,
    codec: &'a Codec,
    state: &'a State,
    space: &'a Space,
    home: &'a Disk,
    dirty: &'a DirtyQueue,
    /// The index's size after the last copy.
    compacted: u64,
    upgrade_due: bool,
    failed_at: Option<Instant>,
}

impl<'a> Compactor<'a> {
    pub fn new(
        db: &'a Db,
        codec: &'a Codec,
        state: &'a State,
        space: &'a Space,
        home: &'a Disk,
        dirty: &'a DirtyQueue,
    ) -> Self {
        Self {
            db,
            codec,
            state,
            space,
            home,
            dirty,
            compacted: 0,
            upgrade_due: false,
            failed_at: None,
        }
    }

    /// Measures the index for the catalog, and rewrites it if that is due.
    pub fn check(&mut self) {
        let measured = self.db.bytes_on_disk();
        self.space.set_index_bytes(measured);
        let budget = self.space.index_budget();
        self.upgrade_due |= self.codec.take_upgrade_due();
        // Where a copy comes out larger than the budget, another would gain nothing.
        self.compacted = self.compacted.min(2 * budget.files);
        let excess = measured.saturating_sub(budget.files.max(self.compacted + self.compacted / 4));
        let is_in_the_way = || {
            let (charged, limits) = self.space.usage(HOME);
            charged + excess > limits.low
        };
        let is_bloated =
            excess > HARMLESS_EXCESS + budget.files / 8 || (excess > 0 && is_in_the_way());
        let is_worthwhile = self.state.is_ready()
            && (is_bloated || self.upgrade_due)
            && self.home.limits(0).free > budget.files;
        let is_damaged = self.db.is_damaged();
        if is_damaged {
            self.state.request_scan();
        }
        let may_try = self.failed_at.is_none_or(|at| at.elapsed() >= RETRY_AFTER);
        if (is_damaged || (is_worthwhile && may_try)) && !self.state.is_closing() {
            self.compact(measured);
        }
    }

    fn compact(&mut self, before: u64) {
        let upgrade = |plain: &[u8]| self.codec.upgraded(plain);
        let upgrade = self.upgrade_due.then_some(&upgrade as &Upgrade);
        self.dirty.set_awaits_rewrite(true);
        let outcome = self.db.rebuild(upgrade, || !self.state.is_closing());
        self.dirty.set_awaits_rewrite(false);
        let after = self.db.bytes_on_disk();
        self.space.set_index_bytes(after);
        self.failed_at = outcome.is_err().then(Instant::now);
        if outcome.is_ok() {
            self.compacted = after;
            // Requests may have met old records during the copy.
            self.codec.take_upgrade_due();
            self.upgrade_due = false;
        }
        match outcome {
            Ok(()) => tracing::debug!(before, after, "rewrote the index"),
            Err(error) => tracing::warn!(%error, "cannot rewrite the index"),
        }
    }
}
