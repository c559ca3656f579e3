//! Accounting: what every version takes on each disk, how much room is left, and what goes next.
//!
//! [`Space`] owns the catalog, whose lock never leaves this wing. It chooses victims but touches no
//! file: the caller of [`Space::evict_until`] carries each eviction out.

mod browse;
mod catalog;
mod item;
mod lru;
mod names;
mod slab;
mod sorted;

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use browse::Pager;
pub use browse::{Bookmark, CatalogSummary, Query, SortBy};
use catalog::{Catalog, Cursors, INDEX_BASE};
pub use catalog::{DiskUse, Footprint, IndexBudget, NamespaceUse, Victim, index_charge};
use item::{Item, MAX_NAME};
pub use item::{Keeper, Listing, Recency, Region, WHOLE_RECORD};
pub use lru::Tier;

use crate::config::below;
use crate::policy::spelling::loose;
use crate::store::blocks::{Blocks, DiskNumber, HOME, Limits, MAX_INLINE};
use crate::store::keys::{EntryId, VersionId};

/// Stands for a version's chunk records in the catalog's sums.
const CHUNK_RECORD_BYTES: usize = 120;

/// What the catalog counts for a version whose own record has this size.
pub fn counted_bytes(record: usize, length: u64) -> usize {
    record + 52 + if length > MAX_INLINE { CHUNK_RECORD_BYTES } else { 0 }
}

/// When an eviction has done enough.
#[derive(Clone, Copy)]
pub enum Goal {
    /// No more than this counts against the disk.
    Charged(u64),
    /// The index's records need no more than this.
    Index(u64),
}

/// What the catalog alone can say of a chunk file that a scan has found.
pub enum Claim {
    /// The file must stay.
    Owned,
    /// Its version is listed, and has the last word.
    AskVersion,
    Unlisted,
}

/// Room on a disk that is promised to one write.
pub struct Reservation<'a> {
    space: &'a Space,
    disk: DiskNumber,
    bytes: u64,
}

impl Reservation<'_> {
    /// Leaves the room charged, for the caller to release as part of a footprint.
    pub fn keep(mut self) {
        self.bytes = 0;
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.space.catalog.lock().release(&[(self.disk, self.bytes)]);
    }
}

pub struct Space {
    blocks: Arc<Blocks>,
    catalog: Mutex<Catalog>,
    /// Held for the eviction of one victim.
    evicting: Mutex<()>,
    /// Signalled when a disk passes its high watermark.
    eviction_due: Arc<Notify>,
    /// The cache directory's limit as last measured, for decisions that cannot wait for a disk.
    home_limit: AtomicU64,
    written_while_loading: AtomicU64,
    /// A kept version has lost blocks or been superseded.
    repair_due: AtomicBool,
}

impl Space {
    /// `weights` are the namespaces' shares, by label.
    pub fn new<'a>(
        blocks: Arc<Blocks>,
        weights: impl Iterator<Item = (&'a str, u64)>,
        eviction_due: Arc<Notify>,
    ) -> Self {
        let catalog = Catalog::new(blocks.disk_numbers().count(), weights);
        let home_limit = blocks.disk(HOME).limits(catalog.charged(HOME)).limit;
        Self {
            blocks,
            catalog: Mutex::new(catalog),
            evicting: Mutex::default(),
            eviction_due,
            home_limit: AtomicU64::new(home_limit),
            written_while_loading: AtomicU64::new(0),
            repair_due: AtomicBool::new(false),
        }
    }

    // Keeping the catalog in step.

    /// Does nothing for a version that it knows already.
    pub fn insert(&self, listing: Listing) {
        self.catalog.lock().insert(listing);
    }

    pub fn resize(&self, id: VersionId, length: u64, record_bytes: usize) {
        self.catalog.lock().resize(id, length, record_bytes);
    }

    /// Records the bytes that each of some regions takes now.
    pub fn set_regions(
        &self,
        id: VersionId,
        disk: DiskNumber,
        sizes: impl Iterator<Item = (u32, u64)>,
        now: u64,
    ) {
        let mut catalog = self.catalog.lock();
        for (region, bytes) in sizes {
            catalog.set_region(id, region, disk, bytes, now);
        }
    }

    /// Records a read. True if the index should hear of it.
    pub fn touch(&self, id: VersionId, region: u32, at: u64, repeated: bool) -> bool {
        self.catalog.lock().touch(id, region, at, repeated)
    }

    /// Puts all of a version's regions first in the order, and returns their numbers.
    pub fn mark(&self, id: VersionId) -> Vec<u32> {
        self.catalog.lock().mark(id)
    }

    /// Unlists a version whose files linger for their readers, charged until `release`.
    pub fn retire(&self, id: VersionId) -> Footprint {
        let mut catalog = self.catalog.lock();
        catalog.start_lingering(id);
        catalog.remove(id)
    }

    /// The files of a retired version are gone.
    pub fn release(&self, id: VersionId, footprint: &Footprint) {
        let mut catalog = self.catalog.lock();
        catalog.release(footprint);
        catalog.stop_lingering(id);
    }

    /// Unlists a version and stops charging for it at once. True if it had blocks.
    pub fn forget(&self, id: VersionId) -> bool {
        let mut catalog = self.catalog.lock();
        let footprint = catalog.remove(id);
        catalog.release(&footprint);
        footprint.iter().any(|&(_, bytes)| bytes > 0)
    }

    pub fn has_lingering(&self) -> bool {
        self.catalog.lock().has_lingering()
    }

    pub fn set_index_bytes(&self, bytes: u64) {
        self.catalog.lock().set_index_bytes(bytes);
    }

    /// For what belongs to no version.
    pub fn change_disk_use(&self, disk: DiskNumber, change: impl FnOnce(&mut DiskUse)) {
        self.catalog.lock().change_disk_use(disk, change);
    }

    /// The catalog is whole, so eviction can begin.
    pub fn finish_loading(&self) {
        self.catalog.lock().finish_loading();
    }

    pub fn wake_evictor(&self) {
        self.eviction_due.notify_one();
    }

    // Kept versions.

    /// False for a version that is not listed.
    pub fn set_kept(&self, id: VersionId, keeper: Keeper, kept: bool) -> bool {
        self.catalog.lock().set_kept(id, keeper, kept)
    }

    pub fn is_kept(&self, id: VersionId) -> bool {
        self.catalog.lock().get(id).is_some_and(|item| item.keepers != 0)
    }

    pub fn has_unsent(&self, entry: EntryId) -> bool {
        self.catalog.lock().has_unsent(entry)
    }

    pub fn count_unsent_below(&self, prefix: &str) -> u64 {
        let mut entries = HashSet::new();
        self.for_each_item(|item| {
            if item.is_unsent() && below(&item.name, prefix.trim_end_matches('/')).is_some() {
                entries.insert(item.id.entry());
            }
        });
        entries.len() as u64
    }

    pub fn request_repair(&self) {
        self.repair_due.store(true, Relaxed);
    }

    /// Whether any kept version has lost blocks or been superseded since the last call.
    pub fn take_repair_due(&self) -> bool {
        self.repair_due.swap(false, Relaxed)
    }

    // Room.

    pub fn charged(&self, disk: DiskNumber) -> u64 {
        self.catalog.lock().charged(disk)
    }

    /// What counts against a disk, and its limits.
    pub fn usage(&self, disk: DiskNumber) -> (u64, Limits) {
        let charged = self.charged(disk);
        (charged, self.blocks.disk(disk).limits(charged))
    }

    pub fn disk_use(&self, disk: DiskNumber) -> DiskUse {
        self.catalog.lock().disk_use(disk)
    }

    pub fn namespaces(&self) -> Vec<NamespaceUse> {
        self.catalog.lock().namespaces().to_vec()
    }

    pub fn index_budget(&self) -> IndexBudget {
        self.catalog.lock().index_budget()
    }

    /// The writable disk that is emptiest for its size, so that all fill and turn over together.
    pub fn emptiest_disk(&self) -> Option<DiskNumber> {
        let fullness = |disk| {
            let (charged, limits) = self.usage(disk);
            (u128::from(charged + 1) << 32) / u128::from(limits.limit.max(1))
        };
        let emptier = |a, b| if fullness(b) < fullness(a) { b } else { a };
        self.blocks.writable_disks().reduce(emptier)
    }

    /// What pins and unsent data may take in all: up to the high watermarks.
    pub fn room_to_keep(&self) -> u64 {
        let room: u64 = self.blocks.writable_disks().map(|disk| self.usage(disk).1.high).sum();
        room.saturating_sub(INDEX_BASE)
    }

    pub fn has_room_for_a_record(&self) -> bool {
        let catalog = self.catalog.lock();
        let charged = catalog.charged(HOME);
        let used = catalog.disk_use(HOME);
        drop(catalog);
        let limit = self.home_limit.load(Relaxed);
        if charged > self.blocks.disk(HOME).config.high_watermark.of(limit) {
            self.wake_evictor();
        }
        // Blocks can be evicted to make way; only an index that is too large by itself cannot.
        charged - used.block_bytes - used.transient_bytes < limit
    }

    /// Has `evict_to` make room on the spot if it must. None if the bytes do not fit even so.
    pub fn reserve(
        &self,
        disk: DiskNumber,
        bytes: u64,
        evict_to: impl FnOnce(u64),
    ) -> Option<Reservation<'_>> {
        let (_, limits) = self.usage(disk);
        if let Some(reservation) = self.try_reserve(disk, bytes, limits) {
            return Some(reservation);
        }
        if self.catalog.lock().is_loading() {
            return None;
        }
        // Only as much as lets this write go on; the background does the rest.
        self.wake_evictor();
        let excess = self.catalog.lock().index_excess(disk);
        let floor = limits.low.min(limits.limit.saturating_sub(bytes));
        evict_to(limits.limit.saturating_sub(excess + 4 * bytes).max(floor));
        self.try_reserve(disk, bytes, self.usage(disk).1)
    }

    fn try_reserve(&self, disk: DiskNumber, bytes: u64, limits: Limits) -> Option<Reservation<'_>> {
        let mut catalog = self.catalog.lock();
        let mut charged = catalog.charged(disk);
        if catalog.is_loading() {
            // Until the index is read, usage is unknown, but it was left at the high watermark at most.
            let written = self.written_while_loading.fetch_add(bytes, Relaxed);
            charged = charged.max(limits.high + written);
        }
        if charged + catalog.index_excess(disk) + bytes > limits.limit {
            return None;
        }
        catalog.reserve(disk, bytes);
        if charged + bytes > limits.high {
            self.wake_evictor();
        }
        Some(Reservation { space: self, disk, bytes })
    }

    // Eviction.

    /// Has `evict_to` bring each disk that is over its high watermark down to its low one.
    pub fn enforce_watermarks(&self, evict_to: impl Fn(DiskNumber, u64)) {
        for disk in self.blocks.present_disks() {
            let (charged, limits) = self.usage(disk);
            if charged > limits.high && limits.size > 0 && !self.catalog.lock().is_loading() {
                evict_to(disk, limits.low);
            }
            if disk == HOME {
                self.home_limit.store(limits.limit, Relaxed);
            }
        }
    }

    /// Offers a disk's victims to `evict`, which says whether each went, until the goal is met or none is left.
    /// `pause` runs between them, and keeps no other evictor waiting.
    pub fn evict_until(
        &self,
        disk: DiskNumber,
        goal: Goal,
        pause: impl Fn(),
        evict: impl Fn(Victim) -> bool,
    ) {
        let mut cursors = Cursors::new();
        loop {
            pause();
            // One victim at a time, so that a second evictor sees what the first has freed.
            let _turn = self.evicting.lock();
            let Some(victim) = self.next_victim(disk, goal, &mut cursors) else { return };
            if evict(victim) {
                self.catalog.lock().record_eviction(victim);
            }
        }
    }

    fn next_victim(&self, disk: DiskNumber, goal: Goal, cursors: &mut Cursors) -> Option<Victim> {
        let catalog = self.catalog.lock();
        let is_met = match goal {
            Goal::Charged(target) => catalog.charged(disk) <= target,
            Goal::Index(target) => index_charge(catalog.record_bytes()) <= target,
        };
        if is_met { None } else { catalog.next_victim(disk, cursors) }
    }

    /// No eviction is half-way through a version while the guard is held.
    pub fn pause_eviction(&self) -> MutexGuard<'_, ()> {
        self.evicting.lock()
    }

    // Looking through the catalog.

    /// False only where the index is known to hold no version of the entry.
    pub fn may_have(&self, entry: EntryId) -> bool {
        self.catalog.lock().may_have(entry)
    }

    pub fn catalog_summary(&self, id: VersionId) -> CatalogSummary {
        self.catalog.lock().get(id).map(Item::catalog_summary).unwrap_or_default()
    }

    /// None for a version that is not listed. One with no blocks has only [`WHOLE_RECORD`].
    pub fn first_region(&self, id: VersionId) -> Option<Region> {
        self.catalog.lock().get(id)?.regions.first().copied()
    }

    /// When each of some regions was last used. None for a version that is not listed.
    pub fn recencies(&self, id: VersionId, numbers: Range<u32>) -> Option<Vec<(u32, Recency)>> {
        let catalog = self.catalog.lock();
        let all = &catalog.get(id)?.regions;
        let start = all.partition_point(|region| region.number < numbers.start);
        let own = all[start..].iter().take_while(|region| region.number < numbers.end);
        Some(own.map(|region| (region.number, region.used())).collect())
    }

    pub fn claim(&self, id: VersionId, chunk: u32, disk: DiskNumber) -> Claim {
        let catalog = self.catalog.lock();
        if catalog.is_lingering(id) {
            return Claim::Owned;
        }
        let Some(item) = catalog.get(id) else { return Claim::Unlisted };
        // Most files belong to a small version that lies wholly on this disk.
        let starts_here =
            item.regions.first().is_some_and(|first| first.number == 0 && first.disk == disk);
        if chunk == 0 && starts_here { Claim::Owned } else { Claim::AskVersion }
    }

    /// One page, how many match in all, and whether more pages follow.
    pub fn page(&self, query: &Query) -> (Vec<Bookmark>, u64, bool) {
        let mut pager = Pager::new(query);
        self.for_each_item(|item| pager.offer(item));
        pager.finish()
    }

    /// The versions whose names start with `prefix`, as far as the catalog keeps names.
    pub fn starting_with(&self, prefix: &str) -> Vec<VersionId> {
        let start = &prefix[..prefix.floor_char_boundary(MAX_NAME)];
        let mut ids = Vec::new();
        self.for_each_item(|item| {
            if item.name.starts_with(start) {
                ids.push(item.id);
            }
        });
        ids
    }

    /// The names that start with `prefix`. A long one is cut, and comes with false.
    pub fn names_starting_with(&self, prefix: &str) -> Vec<(String, bool)> {
        let (start, mut names) = (&prefix[..prefix.floor_char_boundary(MAX_NAME)], Vec::new());
        self.for_each_item(|item| {
            if item.name.starts_with(start) && !item.is_unsent() {
                names.push((item.name.to_string(), !names::is_cut(&item.name)));
            }
        });
        names
    }

    /// The versions whose names may be another spelling of a loose path or, with `or_below`, lie below it.
    pub fn perhaps_at(&self, path: &str, or_below: bool) -> Vec<VersionId> {
        let mut ids = Vec::new();
        if !self.catalog.lock().names.may_hold(path, or_below) {
            return ids;
        }
        self.for_each_item(|item| {
            let own = loose(&item.name);
            // The cut may have split an escape.
            let start = &own[..own.floor_char_boundary(own.len().saturating_sub(6))];
            if below(&own, path).is_some_and(|rest| or_below || rest.is_empty())
                || (names::is_cut(&item.name) && path.starts_with(start))
            {
                ids.push(item.id);
            }
        });
        ids
    }

    /// It holds the catalog for one segment at a time, so that fills go on meanwhile.
    fn for_each_item(&self, mut visit: impl FnMut(&Item)) {
        for segment in 0.. {
            let catalog = self.catalog.lock();
            let Some(items) = catalog.segment(segment) else { return };
            items.for_each(&mut visit);
            MutexGuard::unlock_fair(catalog);
        }
    }
}
