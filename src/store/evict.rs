//! Making room: watermarks, reservations for writes, and the eviction of regions.

use std::sync::atomic::Ordering::Relaxed;

use super::Store;
use super::catalog::{Cursors, Victim, WHOLE_RECORD};
use super::disk::{DiskNumber, HOME, Limits};

/// Room on a disk that is promised to one write.
pub(super) struct Reservation<'a> {
    store: &'a Store,
    pub disk: DiskNumber,
    bytes: u64,
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.store.catalog.lock().release(&[(self.disk, self.bytes)]);
    }
}

impl Store {
    /// What counts against a disk, and its limits.
    pub(super) fn space(&self, disk: DiskNumber) -> (u64, Limits) {
        let charged = self.catalog.lock().charged(disk);
        (charged, self.disk(disk).limits(charged))
    }

    /// Whether the index's disk is down to its floor of free space.
    pub fn is_out_of_space(&self) -> bool {
        self.disk(HOME).limits(0).limit == 0
    }

    /// The writable disk that is emptiest for its size, so that all fill and turn over together.
    pub(super) fn emptiest_disk(&self) -> Option<DiskNumber> {
        let fullness = |disk| {
            let (charged, limits) = self.space(disk);
            (u128::from(charged + 1) << 32) / u128::from(limits.limit.max(1))
        };
        self.disk_numbers()
            .filter(|&disk| self.disk(disk).is_writable())
            .min_by_key(|&disk| fullness(disk))
    }

    /// Evicts on the spot if it must. None if the bytes do not fit even so.
    pub(super) fn reserve(&self, disk: DiskNumber, bytes: u64) -> Option<Reservation<'_>> {
        for evicted in [false, true] {
            let (_, limits) = self.space(disk);
            let mut catalog = self.catalog.lock();
            // Until the index is read, usage is unknown, but it was left at the high watermark at most.
            let unknown = if catalog.loading.is_some() {
                self.written_while_loading.fetch_add(bytes, Relaxed) + limits.high
            } else {
                0
            };
            let after = catalog.charged(disk).max(unknown) + bytes;
            if after <= limits.limit {
                catalog.disks[usize::from(disk)].transient_bytes += bytes;
                if after > limits.high {
                    self.crowded.notify_one();
                }
                return Some(Reservation { store: self, disk, bytes });
            }
            if evicted || catalog.loading.is_some() {
                break;
            }
            drop(catalog);
            // Only as much as lets this write go on; the background does the rest.
            self.crowded.notify_one();
            self.evict_to(
                disk,
                limits
                    .limit
                    .saturating_sub(4 * bytes)
                    .max(limits.low.min(limits.limit.saturating_sub(bytes))),
            );
        }
        None
    }

    /// Brings each disk that is over its high watermark down to its low one.
    pub fn enforce_watermarks(&self) {
        for disk in self.disk_numbers().filter(|&disk| self.disk(disk).is_present()) {
            let (charged, limits) = self.space(disk);
            if charged > limits.high && limits.size > 0 && self.catalog.lock().loading.is_none() {
                self.evict_to(disk, limits.low);
            }
            if disk == HOME {
                self.home_limit.store(limits.limit, Relaxed);
            }
        }
    }

    /// Evicts until no more than `target` counts against the disk, or nothing else may go.
    pub fn evict_to(&self, disk: DiskNumber, target: u64) {
        self.absorb_reads();
        self.evict_while(disk, |catalog| catalog.charged(disk) > target);
        if disk == HOME {
            // The index itself may be too large, for versions whose blocks all lie elsewhere.
            let index_too_large = |catalog: &super::Catalog| {
                catalog.record_bytes() * super::catalog::INDEX_FACTOR > target
            };
            if target > 0 {
                self.disk_numbers()
                    .skip(1)
                    .for_each(|other| self.evict_while(other, index_too_large));
            }
        }
    }

    fn evict_while(&self, disk: DiskNumber, needed: impl Fn(&super::Catalog) -> bool) {
        let mut cursors = Cursors::new();
        loop {
            // One victim at a time, so that a second evictor sees what the first has freed.
            let _turn = self.evicting.lock();
            let catalog = self.catalog.lock();
            let Some(victim) =
                needed(&catalog).then(|| catalog.next_victim(disk, &mut cursors)).flatten()
            else {
                return;
            };
            drop(catalog);
            if self.evict(victim) {
                self.metrics.evicted_regions.add(1);
                self.metrics.evicted_bytes.add(victim.bytes);
                self.catalog.lock().note_evicted(victim);
            }
        }
    }

    fn evict(&self, victim: Victim) -> bool {
        let version = match self.version(victim.id) {
            Ok(Some(version)) => version,
            Ok(None) => {
                let mut catalog = self.catalog.lock();
                let footprint = catalog.remove(victim.id);
                catalog.release(&footprint);
                // Its record was lost, so only a scan can find its files.
                self.scan_due.fetch_or(footprint.iter().any(|&(_, bytes)| bytes > 0), Relaxed);
                return false;
            }
            Err(_) => return false,
        };
        if victim.region != WHOLE_RECORD {
            let blocks = version.layout.region(victim.region);
            let io = version.io.lock();
            if version.uses.is_awaited(&version.layout.span(&blocks, u64::MAX)) {
                return false;
            }
            self.drop_blocks(&version, blocks, &io);
            version.uses.forget(victim.region);
        }
        if !version.uses.is_leased() && version.placement.read().chunks.is_empty() {
            self.remove(&version);
            return true;
        }
        victim.region != WHOLE_RECORD
    }
}
