//! How far fetching runs ahead of one reader, within a budget for all of them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::config::Config;

/// Every reader gets this much outside the budget, so that none can be starved.
const FLOOR: u64 = 256 << 10;

pub struct Budget {
    pub size: u64,
    left: AtomicU64,
}

impl Budget {
    /// Bytes fetched ahead cannot be evicted, so they get no more than a tenth of a small cache.
    pub fn new(config: &Config) -> Arc<Self> {
        let sizes = config.directories.iter().map(|directory| directory.size.of(u64::MAX >> 12));
        let size = config.read_ahead_budget.min(sizes.fold(0, u64::saturating_add) / 10);
        Arc::new(Self { size, left: AtomicU64::new(size) })
    }
}

pub struct Window {
    budget: Arc<Budget>,
    limit: u64,
    granted: u64,
}

impl Window {
    pub fn new(budget: &Arc<Budget>, limit: u64) -> Self {
        Self { budget: budget.clone(), limit, granted: 0 }
    }

    pub fn size(&self) -> u64 {
        (FLOOR + self.granted).min(self.limit).max(1)
    }

    /// Grows as near to `size` as the limit and the budget allow.
    pub fn grow_to(&mut self, size: u64) {
        let wanted = size.min(self.limit).saturating_sub(self.size());
        if wanted > 0 {
            let left = self
                .budget
                .left
                .fetch_update(Relaxed, Relaxed, |left| Some(left.saturating_sub(wanted)));
            self.granted += wanted.min(left.unwrap_or(0));
        }
    }

    pub fn shrink(&mut self) {
        if self.granted > 0 {
            self.budget.left.fetch_add(std::mem::take(&mut self.granted), Relaxed);
        }
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        self.shrink();
    }
}
