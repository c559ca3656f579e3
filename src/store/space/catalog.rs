//! A small summary in memory of every stored version: what it takes, where, and when it was used.
//! Usage is its sums and eviction is its order, so neither ever reads the index.

use std::collections::{BTreeMap, HashSet};

use hashbrown::HashTable;

use super::item::{Item, Keeper, Listing, MAX_NAME, Recency, Region, Regions, WHOLE_RECORD};
use super::lru::{Cursor, Ghosts, Place, SegmentedLru, Tier};
use super::names::NameFilter;
use super::slab::Slab;
use crate::store::blocks::{DiskNumber, HOME};
use crate::store::keys::{EntryId, VersionId};

/// What the index is charged for its live records: it is rewritten at two and a half times their
/// size, and the copy takes up to twice their size beside it.
pub fn index_charge(record_bytes: u64) -> u64 {
    record_bytes * 9 / 2
}

/// What sled takes with no records.
pub const INDEX_BASE: u64 = 1 << 20;
/// sled grows by half a mebibyte at a time, several times in one commit.
const INDEX_STEPS: u64 = 3 << 19;

/// A use is written to the index when it falls in a later period than the last one.
const SAVE_PERIOD: u64 = 10 * 60 * 1000;

#[derive(Clone, Debug)]
pub struct NamespaceUse {
    pub label: String,
    pub weight: u64,
    pub versions: u64,
    pub block_bytes: u64,
    pub record_bytes: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct DiskUse {
    pub block_bytes: u64,
    /// Promised to writes under way, or held by removed versions that are still being read.
    pub transient_bytes: u64,
    pub journal_bytes: u64,
    /// Chunk files that only an unreadable journal can name.
    pub unowned_bytes: u64,
    /// Folders, small files and an index that was set aside.
    pub overhead_bytes: u64,
}

impl DiskUse {
    /// What is neither blocks nor the index.
    pub fn other_bytes(&self) -> u64 {
        self.journal_bytes + self.unowned_bytes + self.overhead_bytes
    }
}

/// How large the index may be with today's records.
#[derive(Clone, Copy)]
pub struct IndexBudget {
    /// Beyond this it is rewritten.
    pub files: u64,
    /// What the copy may take meanwhile.
    pub copy: u64,
}

/// The bytes that a removed version still takes on each disk.
pub type Footprint = Vec<(DiskNumber, u64)>;

#[derive(Clone, Copy, Debug)]
pub struct Victim {
    pub id: VersionId,
    pub region: u32,
    pub bytes: u64,
    pub tier: Tier,
}

/// The state of one eviction, by namespace.
pub type Cursors = BTreeMap<u16, Cursor>;

#[derive(Default)]
pub struct Catalog {
    items: Slab<Item>,
    slots: HashTable<u32>,
    queues: BTreeMap<(DiskNumber, u16), SegmentedLru>,
    ghosts: Ghosts,
    pub names: NameFilter,
    regions: usize,
    namespaces: Vec<NamespaceUse>,
    disks: Vec<DiskUse>,
    /// What the index was last found to take.
    index_bytes: u64,
    /// Removed versions whose files stay for their readers.
    lingering: HashSet<VersionId>,
    /// While the index is still being read: the versions removed meanwhile, which must stay so.
    loading: Option<HashSet<VersionId>>,
}

/// Ids are HMAC output, and so their own hashes. An entry's few versions share one.
fn hash(id: EntryId) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|index| id.0[8 + index]))
}

fn ghost(id: VersionId, region: u32) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|index| id.0[index])) ^ u64::from(region)
}

impl Catalog {
    pub fn new<'a>(disks: usize, weights: impl Iterator<Item = (&'a str, u64)>) -> Self {
        let mut catalog = Self {
            disks: vec![DiskUse::default(); disks],
            loading: Some(HashSet::new()),
            ..Self::default()
        };
        for (label, weight) in weights {
            let number = catalog.namespace(label);
            catalog.namespaces[usize::from(number)].weight = weight;
        }
        catalog
    }

    fn namespace(&mut self, label: &str) -> u16 {
        self.namespaces.iter().position(|known| known.label == label).unwrap_or_else(|| {
            // No weight: what is left of a namespace that is no longer configured goes first.
            self.namespaces.push(NamespaceUse {
                label: label.into(),
                weight: 0,
                versions: 0,
                block_bytes: 0,
                record_bytes: 0,
            });
            self.namespaces.len() - 1
        }) as u16
    }

    fn slot(&self, id: VersionId) -> Option<u32> {
        self.slots
            .find(hash(id.entry()), |&slot| {
                self.items[slot].as_ref().is_some_and(|item| item.id == id)
            })
            .copied()
    }

    pub fn get(&self, id: VersionId) -> Option<&Item> {
        self.items[self.slot(id)?].as_ref()
    }

    /// False only where the index is known to hold no version of the entry.
    pub fn may_have(&self, entry: EntryId) -> bool {
        let is_of_entry =
            |&slot: &u32| self.items[slot].as_ref().is_some_and(|item| item.id.entry() == entry);
        self.loading.is_some() || self.slots.find(hash(entry), is_of_entry).is_some()
    }

    /// Puts all of a version's regions first in the order, and returns their numbers.
    pub fn mark(&mut self, id: VersionId) -> Vec<u32> {
        let Some(slot) = self.slot(id) else { return Vec::new() };
        let regions =
            self.items[slot].as_ref().map(|item| item.regions.clone()).unwrap_or_default();
        for region in &*regions {
            self.unlink(slot, region.number);
            self.link(slot, region.with(Recency { tier: Tier::Marked, ..region.used() }));
        }
        regions.iter().map(|region| region.number).collect()
    }

    pub fn segment(&self, number: usize) -> Option<impl Iterator<Item = &Item>> {
        self.items.segment(number)
    }

    pub fn namespaces(&self) -> &[NamespaceUse] {
        &self.namespaces
    }

    pub fn disk_use(&self, disk: DiskNumber) -> DiskUse {
        self.disks[usize::from(disk)]
    }

    pub fn is_loading(&self) -> bool {
        self.loading.is_some()
    }

    pub fn finish_loading(&mut self) {
        self.loading = None;
    }

    pub fn start_lingering(&mut self, id: VersionId) {
        self.lingering.insert(id);
    }

    pub fn stop_lingering(&mut self, id: VersionId) {
        self.lingering.remove(&id);
    }

    pub fn is_lingering(&self, id: VersionId) -> bool {
        self.lingering.contains(&id)
    }

    pub fn has_lingering(&self) -> bool {
        !self.lingering.is_empty()
    }

    pub fn set_index_bytes(&mut self, bytes: u64) {
        self.index_bytes = bytes;
    }

    pub fn change_disk_use(&mut self, disk: DiskNumber, change: impl FnOnce(&mut DiskUse)) {
        change(&mut self.disks[usize::from(disk)]);
    }

    pub fn index_budget(&self) -> IndexBudget {
        let live = self.record_bytes();
        let steps = INDEX_STEPS.min(8 * live);
        IndexBudget { files: INDEX_BASE + steps / 2 + live * 5 / 2, copy: steps + live * 2 }
    }

    /// What the index takes beyond its budget until it is rewritten. Evicting would not free it.
    pub fn index_excess(&self, disk: DiskNumber) -> u64 {
        if disk == HOME && !self.is_loading() {
            self.index_bytes.saturating_sub(self.index_budget().files)
        } else {
            0
        }
    }

    /// Whether any of an entry's versions is an unsent write.
    pub fn has_unsent(&self, entry: EntryId) -> bool {
        let is_unsent = |item: &Item| item.id.entry() == entry && item.is_unsent();
        self.slots
            .find(hash(entry), |&slot| self.items[slot].as_ref().is_some_and(is_unsent))
            .is_some()
    }

    pub fn record_bytes(&self) -> u64 {
        self.namespaces.iter().map(|namespace| namespace.record_bytes).sum()
    }

    /// What counts against a disk's size. The index is charged what it may grow to, because its
    /// files do not shrink at the moment a record goes.
    pub fn charged(&self, disk: DiskNumber) -> u64 {
        let used = self.disks[usize::from(disk)];
        let budget = self.index_budget();
        let index = if disk == HOME { budget.files + budget.copy } else { 0 };
        used.block_bytes + used.transient_bytes + used.other_bytes() + index
    }

    /// Does nothing for a version that it knows already.
    pub fn insert(&mut self, listing: Listing) {
        let Listing { id, name, length, .. } = listing;
        if self.slot(id).is_some()
            || self.loading.as_ref().is_some_and(|removed| removed.contains(&id))
        {
            return;
        }
        let namespace = self.namespace(listing.namespace);
        self.namespaces[usize::from(namespace)].versions += 1;
        let name = &name[..name.floor_char_boundary(MAX_NAME)];
        self.names.count(name, 1);
        let slot = self.items.insert(Item {
            id,
            name: name.into(),
            length,
            record_bytes: 0,
            namespace,
            keepers: 0,
            regions: Regions::None,
        });
        let items = &self.items;
        self.slots.insert_unique(hash(id.entry()), slot, |&slot| {
            items[slot].as_ref().map_or(0, |item| hash(item.id.entry()))
        });
        self.resize(id, length, listing.record_bytes);
        for region in listing.regions {
            self.link(slot, region);
        }
        if let Some(keeper) = listing.keeper {
            self.set_kept(id, keeper, true);
        }
    }

    pub fn resize(&mut self, id: VersionId, length: u64, record_bytes: usize) {
        let Some(item) = self.slot(id).and_then(|slot| self.items[slot].as_mut()) else {
            return;
        };
        let total = &mut self.namespaces[usize::from(item.namespace)].record_bytes;
        *total = *total - u64::from(item.record_bytes) + record_bytes as u64;
        item.length = length;
        item.record_bytes = record_bytes as u32;
    }

    /// Forgets a version. Its bytes stay charged until `release` is given the footprint.
    pub fn remove(&mut self, id: VersionId) -> Footprint {
        if let Some(removed) = &mut self.loading {
            removed.insert(id);
        }
        let Some(slot) = self.slot(id) else { return Footprint::new() };
        self.resize(id, 0, 0);
        let mut footprint = BTreeMap::new();
        while let Some(last) =
            self.items[slot].as_ref().and_then(|item| item.regions.last().copied())
        {
            self.unlink(slot, last.number);
            *footprint.entry(last.disk).or_default() += u64::from(last.bytes);
            self.disks[usize::from(last.disk)].transient_bytes += u64::from(last.bytes);
        }
        if let Ok(found) = self.slots.find_entry(hash(id.entry()), |&other| other == slot) {
            found.remove();
        }
        if let Some(item) = self.items.remove(slot) {
            self.namespaces[usize::from(item.namespace)].versions -= 1;
            self.names.count(&item.name, -1);
        }
        footprint.into_iter().collect()
    }

    /// Charges bytes that belong to no region, until `release` is given them.
    pub fn reserve(&mut self, disk: DiskNumber, bytes: u64) {
        self.disks[usize::from(disk)].transient_bytes += bytes;
    }

    pub fn release(&mut self, footprint: &[(DiskNumber, u64)]) {
        for &(disk, bytes) in footprint {
            self.disks[usize::from(disk)].transient_bytes -= bytes;
        }
    }

    fn link(&mut self, slot: u32, region: Region) {
        let Some(item) = &mut self.items[slot] else { return };
        item.regions.insert(region);
        let (tier, place, weight) = queued(slot, &region);
        if item.keepers == 0 {
            self.queues
                .entry((region.disk, item.namespace))
                .or_default()
                .insert(tier, place, weight);
        }
        self.namespaces[usize::from(item.namespace)].block_bytes += u64::from(region.bytes);
        self.disks[usize::from(region.disk)].block_bytes += u64::from(region.bytes);
        self.regions += 1;
    }

    fn unlink(&mut self, slot: u32, number: u32) -> Option<Region> {
        let item = self.items[slot].as_mut()?;
        let region = item.regions.remove(number)?;
        let (tier, place, weight) = queued(slot, &region);
        self.queues.entry((region.disk, item.namespace)).or_default().remove(tier, place, weight);
        self.namespaces[usize::from(item.namespace)].block_bytes -= u64::from(region.bytes);
        self.disks[usize::from(region.disk)].block_bytes -= u64::from(region.bytes);
        self.regions -= 1;
        Some(region)
    }

    /// False for a version that it does not know.
    pub fn set_kept(&mut self, id: VersionId, keeper: Keeper, keeps: bool) -> bool {
        let Some(slot) = self.slot(id) else { return false };
        let Some(item) = &mut self.items[slot] else { return false };
        let was_kept = item.keepers != 0;
        item.keepers =
            if keeps { item.keepers | keeper.bit() } else { item.keepers & !keeper.bit() };
        let kept = item.keepers != 0;
        if kept != was_kept {
            for region in &*item.regions {
                let (tier, place, weight) = queued(slot, region);
                let queues = self.queues.entry((region.disk, item.namespace)).or_default();
                if kept {
                    queues.remove(tier, place, weight)
                } else {
                    queues.insert(tier, place, weight)
                }
            }
        }
        true
    }

    /// Records what a region takes now. Growing counts as a use.
    pub fn set_region(
        &mut self,
        id: VersionId,
        number: u32,
        disk: DiskNumber,
        bytes: u64,
        now: u64,
    ) {
        let Some(slot) = self.slot(id) else { return };
        let blockless = self.unlink(slot, WHOLE_RECORD);
        let old = self.unlink(slot, number);
        let used = match old.or(blockless) {
            Some(old) if bytes <= old.bytes.into() => old.used(),
            _ if old.is_none() && self.ghosts.recall(ghost(id, number)) => {
                Recency { at: now, tier: Tier::Repeated }
            }
            _ => Recency { at: now, tier: old.map_or(Tier::Once, |old| old.tier) },
        };
        if bytes > 0 {
            self.link(slot, Region::new(number, disk, bytes, used));
        } else if self.get(id).is_some_and(|item| item.regions.is_empty()) {
            self.link(slot, Region::new(WHOLE_RECORD, HOME, 0, used));
        }
    }

    /// Records a read. True if the index should hear of it.
    pub fn touch(&mut self, id: VersionId, number: u32, at: u64, repeated: bool) -> bool {
        let Some(slot) = self.slot(id) else { return false };
        let Some(region) = self.unlink(slot, number) else { return false };
        let old = region.used();
        let repeated =
            repeated || (number == WHOLE_RECORD && self.ghosts.recall(ghost(id, number)));
        let tier = if repeated && old.tier == Tier::Once { Tier::Repeated } else { old.tier };
        self.link(slot, region.with(Recency { at: at.max(old.at), tier }));
        tier != old.tier || at / SAVE_PERIOD > old.at / SAVE_PERIOD
    }

    /// The next region to evict from a disk: marked ones first, then from the namespace that has
    /// most for its weight. Taking from the largest always is what max-min fairness comes to.
    pub fn next_victim(&self, disk: DiskNumber, cursors: &mut Cursors) -> Option<Victim> {
        let candidates =
            self.queues.range((disk, 0)..=(disk, u16::MAX)).filter_map(|(&(_, number), queues)| {
                let (tier, place) =
                    queues.next(&cursors.get(&number).copied().unwrap_or_default())?;
                let namespace = &self.namespaces[usize::from(number)];
                let bytes = namespace.block_bytes + index_charge(namespace.record_bytes);
                Some((
                    (tier == Tier::Marked, bytes.checked_div(namespace.weight).unwrap_or(u64::MAX)),
                    number,
                    tier,
                    place,
                ))
            });
        let (_, namespace, tier, place) = candidates.max_by_key(|candidate| candidate.0)?;
        cursors.entry(namespace).or_default().pass(tier, place);
        let item = self.items[place.1].as_ref()?;
        let region = item.regions
            [item.regions.binary_search_by_key(&place.2, |region| region.number).ok()?];
        Some(Victim { id: item.id, region: place.2, bytes: region.bytes.into(), tier })
    }

    pub fn record_eviction(&mut self, victim: Victim) {
        if victim.tier != Tier::Marked {
            self.ghosts.remember(ghost(victim.id, victim.region), self.regions);
        }
    }
}

fn queued(slot: u32, region: &Region) -> (Tier, Place, u64) {
    // A record with no blocks takes room too.
    (region.tier, (region.used().at, slot, region.number), u64::from(region.bytes).max(4096))
}
