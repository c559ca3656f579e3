//! What planners share: the budget of all read-ahead, and what has been learnt of each host.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;

use super::tuning::{BYTES_PER_CREDIT, CREDIT, CREDIT_RECOVERY, VERDICT_LIFE};

pub struct Budget {
    pub size: u64,
    left: AtomicU64,
}

impl Budget {
    pub fn new(size: u64) -> Self {
        Self { size, left: AtomicU64::new(size) }
    }

    /// Takes as much of `wanted` as is left.
    pub(super) fn take(&self, wanted: u64) -> u64 {
        let take = |left: u64| Some(left.saturating_sub(wanted));
        wanted.min(self.left.fetch_update(Relaxed, Relaxed, take).unwrap_or(0))
    }

    pub(super) fn give_back(&self, bytes: u64) {
        self.left.fetch_add(bytes, Relaxed);
    }
}

#[derive(Default)]
pub struct HostRecord {
    /// Read-ahead past the end of a request is paid for when it is asked for, and refunded when it
    /// is read. So this is what was abandoned or is still unread, and since when.
    debt: Mutex<Option<(u64, Instant)>>,
    /// How many parallel ranges last paid, and when that was found.
    parallelism: Mutex<Option<(usize, Instant)>>,
}

impl HostRecord {
    fn change_debt(&self, now: Instant, change: impl FnOnce(u64) -> u64) -> u64 {
        let mut record = self.debt.lock();
        let (debt, since) = record.unwrap_or((0, now));
        let recovered = CREDIT as f64 * (now - since).div_duration_f64(CREDIT_RECOVERY);
        let debt = change(debt.saturating_sub(recovered as u64));
        *record = Some((debt, now));
        debt
    }

    pub(super) fn credit(&self, now: Instant) -> u64 {
        CREDIT.saturating_sub(self.change_debt(now, |debt| debt))
    }

    pub(super) fn charge(&self, bytes: u64, now: Instant) {
        self.change_debt(now, |debt| debt + bytes);
    }

    /// A run has read `read` bytes, of which `prepaid` had been charged.
    pub(super) fn refund(&self, prepaid: u64, read: u64, now: Instant) {
        self.change_debt(now, |debt| debt.saturating_sub(prepaid + read / BYTES_PER_CREDIT));
    }

    pub(super) fn parallelism(&self, now: Instant) -> Option<usize> {
        let (count, found) = (*self.parallelism.lock())?;
        (now - found < VERDICT_LIFE).then_some(count)
    }

    pub(super) fn set_parallelism(&self, count: usize, now: Instant) {
        *self.parallelism.lock() = Some((count, now));
    }
}
