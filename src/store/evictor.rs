//! Carrying out evictions. The catalog names the victim, the index loads it, and its blocks are dropped.

use super::blocks::{Blocks, DiskNumber, HOME};
use super::index::Index;
use super::object::Objects;
use super::space::{Goal, Space, Victim, WHOLE_RECORD};
use crate::metrics::Metrics;

/// Evicted entries stay in memory until they are committed, so a long eviction waits at this many.
const MOST_UNSAVED: usize = 1024;

pub struct Evictor<'a> {
    pub blocks: &'a Blocks,
    pub space: &'a Space,
    pub objects: &'a Objects,
    pub index: &'a Index,
    pub metrics: &'a Metrics,
    /// No write waits for it, so it may wait for the index.
    pub is_background: bool,
}

impl Evictor<'_> {
    /// Brings each disk that is over its high watermark down to its low one.
    pub fn enforce_watermarks(&self) {
        self.space.enforce_watermarks(|disk, target| self.evict_to(disk, target));
    }

    /// Evicts down to `size` in all, or to each directory's low watermark.
    pub fn purge(&self, size: Option<u64>) {
        let spaces: Vec<_> =
            self.blocks.present_disks().map(|disk| (disk, self.space.usage(disk))).collect();
        let total: u64 = spaces.iter().map(|(_, (charged, _))| charged).sum();
        for (disk, (charged, limits)) in spaces {
            let share = |size: u64| {
                (u128::from(size) * u128::from(charged) / u128::from(total.max(1)))
                    .min(u64::MAX.into()) as u64
            };
            self.evict_to(disk, size.map_or(limits.low, share));
        }
    }

    /// Evicts until no more than `target` counts against the disk, or nothing else may go.
    pub fn evict_to(&self, disk: DiskNumber, target: u64) {
        self.objects.flush_reads();
        self.evict_until(disk, Goal::Charged(target));
        // The index itself may be too large, for versions whose blocks all lie elsewhere.
        if disk == HOME && target > 0 {
            for other in self.blocks.disk_numbers().skip(1) {
                self.evict_until(other, Goal::Index(target));
            }
        }
    }

    fn evict_until(&self, disk: DiskNumber, goal: Goal) {
        let pause = || {
            let is_due = self.is_background && self.objects.dirty().count() > MOST_UNSAVED;
            if is_due && self.index.fault().is_none() {
                let _ = self.index.commit();
            }
        };
        self.space.evict_until(disk, goal, pause, |victim| {
            let evicted = self.evict(victim);
            if evicted {
                self.metrics.evicted_regions.add(1);
                self.metrics.evicted_bytes.add(victim.bytes);
            }
            evicted
        });
    }

    fn evict(&self, victim: Victim) -> bool {
        let version = match self.index.version(victim.id) {
            Ok(Some(version)) => version,
            Ok(None) => {
                // Its record was lost, so only a scan can find its files.
                let had_blocks = self.space.forget(victim.id);
                if had_blocks {
                    self.index.state().request_scan();
                }
                return false;
            }
            Err(_) => return false,
        };
        let has_blocks = victim.region != WHOLE_RECORD;
        if has_blocks && !self.objects.bodies().evict_region(&version, victim.region) {
            return false;
        }
        if version.is_spent() {
            self.objects.remove(&version);
            return true;
        }
        has_blocks
    }
}
