//! Entries and their versions in memory, which are the truth while the cache is open.
//!
//! [`Objects`] owns the entries that anyone holds, and adds, replaces and removes their versions.
//! [`Bodies`] changes their blocks and [`Verifier`] checks them. Nothing here reads or writes the
//! index: a change puts its entry in the [`DirtyQueue`], which the index's writer drains.

mod access;
mod bodies;
mod checksum;
mod dirty;
mod entry;
mod hot;
mod lease;
mod readers;
mod registry;
mod verifier;
mod version;

use std::convert::Infallible;
use std::io;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use zeroize::Zeroizing;

pub use bodies::{Bodies, Need};
pub use checksum::{Hasher, Integrity};
pub use dirty::DirtyQueue;
use entry::Versions;
pub use entry::{Entry, VersionHandle};
use hot::HotEntries;
pub use lease::Lease;
use registry::Registry;
pub use verifier::{Verdict, Verifier};
use version::Removal;
pub use version::{Collector, Description, Garbage, Role, Version};

use crate::clock;
use crate::metrics::Metrics;
use crate::policy::head::Head;
use crate::policy::range::Span;
use crate::policy::vary::Selector;
use crate::store::blocks::{Blocks, HOME, Layout, MAX_INLINE, Pieces};
use crate::store::keys::{EntryId, Key, Keys, VersionId};
use crate::store::random::random;
use crate::store::space::{
    Keeper, Listing, Recency, Region, Space, Tier, WHOLE_RECORD, counted_bytes,
};

/// Variants kept of one URL. The oldest makes way.
const MAX_VARIANTS: usize = 32;

pub struct Objects {
    keys: Arc<Keys>,
    space: Arc<Space>,
    layout: Layout,
    registry: Registry,
    /// The entries that hold the bodies of writes, while anyone holds those.
    unsent: Registry,
    hot: HotEntries,
    /// Versions with reads that the catalog has yet to hear of.
    accessed: Mutex<Vec<VersionHandle>>,
    dirty: Arc<DirtyQueue>,
    bodies: Arc<Bodies>,
    verifier: Verifier,
    collector: Collector,
}

impl Objects {
    pub fn new(
        keys: Arc<Keys>,
        blocks: Arc<Blocks>,
        space: Arc<Space>,
        metrics: Arc<Metrics>,
        memory_bytes: u64,
        collector: Collector,
    ) -> Self {
        let layout = blocks.layout();
        let dirty = Arc::new(DirtyQueue::default());
        let bodies = Arc::new(Bodies::new(blocks, space.clone(), dirty.clone(), metrics));
        Self {
            keys,
            space,
            layout,
            registry: Registry::default(),
            unsent: Registry::default(),
            hot: HotEntries::new(memory_bytes),
            accessed: Mutex::default(),
            verifier: Verifier::new(bodies.clone(), dirty.clone()),
            dirty,
            bodies,
            collector,
        }
    }

    /// The geometry of new versions.
    pub fn layout(&self) -> Layout {
        self.layout
    }

    pub fn bodies(&self) -> &Bodies {
        &self.bodies
    }

    pub fn verifier(&self) -> &Verifier {
        &self.verifier
    }

    pub fn dirty(&self) -> &DirtyQueue {
        &self.dirty
    }

    /// The entry that someone holds already, or else the one that `load` makes.
    pub fn get_or_load<E>(
        &self,
        id: EntryId,
        load: impl FnOnce() -> Result<Entry, E>,
    ) -> Result<Arc<Entry>, E> {
        self.registry.get_or_load(id, load)
    }

    /// The same without waiting for anyone who is loading an entry. `make` may decline.
    pub fn get_or_make(
        &self,
        id: EntryId,
        make: impl FnOnce() -> Option<Entry>,
    ) -> Option<Arc<Entry>> {
        self.registry.get_or_make(id, make)
    }

    pub fn unsent_entry(&self, id: EntryId, name: &str, namespace: &str) -> Arc<Entry> {
        let new = || Entry { holds_unsent: true, ..Entry::new(id, name, namespace, Vec::new()) };
        let Ok(entry) = self.unsent.get_or_load::<Infallible>(id, || Ok(new()));
        entry
    }

    /// All entries that anyone holds.
    pub fn live(&self) -> Vec<Arc<Entry>> {
        self.registry.live()
    }

    pub fn hot(&self) -> &HotEntries {
        &self.hot
    }

    /// Records that a client got these bytes.
    pub fn record_read(&self, version: &VersionHandle, span: &Span, now: u64) {
        if !version.is_removed()
            && version.accesses.record(version.layout, version.length(), span, now)
        {
            self.accessed.lock().push(version.clone());
        }
    }

    /// Brings the catalog's order up to date with the reads so far.
    pub fn flush_reads(&self) {
        let accessed = std::mem::take(&mut *self.accessed.lock());
        for version in accessed {
            for (region, read) in version.accesses.take_pending() {
                let worth_saving = self.space.touch(version.id, region, read.at, read.repeated);
                if worth_saving {
                    self.dirty.add_region(&version, region);
                }
            }
        }
    }

    /// Has a version go before all others when room is next needed.
    pub fn mark(&self, version: &VersionHandle) {
        for region in self.space.mark(version.id) {
            self.dirty.add_region(version, region);
        }
    }

    /// Adds a version in place of those that `replaces` picks.
    ///
    /// It comes back already removed if the entry's `generation` has passed or there is no room:
    /// then it serves the readers who are waiting for it, and no others.
    pub fn admit(
        &self,
        entry: &Arc<Entry>,
        generation: u64,
        description: Description,
        replaces: impl Fn(&Version) -> bool,
    ) -> io::Result<VersionHandle> {
        let version = self.new_version(entry, description)?;
        let has_room = self.space.has_room_for_a_record() && self.dirty.has_room();
        let mut versions = entry.versions.write();
        if versions.generation == generation {
            self.retire_where(&mut versions, |old| {
                old.selector() == version.selector() || replaces(old)
            });
        }
        if versions.generation == generation && has_room {
            self.limit_variants(&mut versions);
            // A pin must hear of a change, though another variant shows it.
            let is_outdone = |old: &Arc<Version>| {
                old.validator() != version.validator() && self.space.is_kept(old.id)
            };
            if versions.list.iter().any(is_outdone) {
                self.space.request_repair();
            }
            self.enlist(&mut versions, &version);
        } else {
            self.retire(&version);
        }
        let has_changed =
            !version.is_removed() || !versions.dropped.is_empty() || !versions.list.is_empty();
        drop(versions);
        if version.length() == 0 {
            self.verifier.verify_later(&version);
        }
        if has_changed {
            self.dirty.add_version(&version);
            self.dirty.add_entry(entry);
            self.hot.insert(entry);
        }
        Ok(version)
    }

    fn limit_variants(&self, versions: &mut Versions) {
        if versions.list.len() < MAX_VARIANTS {
            return;
        }
        let oldest = versions.list.iter().map(|old| old.id).find(|&old| !self.space.is_kept(old));
        if let Some(oldest) = oldest {
            self.retire_where(versions, |old| old.id == oldest);
        }
    }

    fn new_version(
        &self,
        entry: &Arc<Entry>,
        description: Description,
    ) -> io::Result<VersionHandle> {
        let selector = Zeroizing::new(
            rmp_serde::to_vec_named(&description.selector).map_err(io::Error::other)?,
        );
        let own = self.keys.name(&[b"version", &entry.id.0, &selector, &random::<16>()?]);
        let id = VersionId::new(entry.id, &own);
        let version = Version::new(id, self.layout, Key::new(random()?), description);
        Ok(VersionHandle { entry: entry.clone(), version: Arc::new(version) })
    }

    fn enlist(&self, versions: &mut Versions, version: &VersionHandle) {
        let entry = &version.entry;
        let length = version.length();
        let inline = if length <= MAX_INLINE { length as usize } else { 0 };
        let record = 96 + entry.name.len() + version.head.load().size() / 2 + inline;
        let record_bytes = if entry.holds_unsent { 0 } else { counted_bytes(record, length) };
        let regions = vec![Region::new(
            WHOLE_RECORD,
            HOME,
            0,
            Recency { at: clock::now(), tier: Tier::Once },
        )];
        versions.list.push(version.version.clone());
        self.space.insert(Listing {
            id: version.id,
            name: &entry.name,
            namespace: &entry.namespace,
            length,
            record_bytes,
            regions,
            keeper: (version.role() == Role::Unsent).then_some(Keeper::Upload),
        });
    }

    /// A place for the body of a write. It is kept, and no request finds it.
    pub fn draft(&self, entry: &Arc<Entry>, length: u64) -> io::Result<VersionHandle> {
        let description = Description {
            selector: Selector::ANY,
            validator: None,
            head: Head::blank(),
            length,
            integrity: Integrity::default(),
        };
        let version = self.new_version(entry, description)?;
        version.set_role(Role::Unsent);
        self.enlist(&mut entry.versions.write(), &version);
        Ok(version)
    }

    /// Makes the body of a delivered write the current version of the entry that it was drafted for.
    pub fn promote(&self, draft: &VersionHandle, entry: &Arc<Entry>, description: Description) {
        let version = VersionHandle { entry: entry.clone(), version: draft.version.clone() };
        version.describe(description);
        draft.entry.versions.write().list.retain(|other| other.id != draft.id);
        let chunks = version.body().chunks();
        let mut versions = entry.versions.write();
        self.retire_where(&mut versions, |_| true);
        version.unsaved.lock().chunks.extend(chunks.into_keys());
        version.set_role(Role::Current);
        versions.list.push(version.version.clone());
        drop(versions);
        self.keep(&version, Keeper::Upload, false);
        self.dirty.add_version(&version);
        self.hot.insert(entry);
    }

    pub fn update_head(&self, version: &VersionHandle, head: Head) {
        version.head.store(Arc::new(head));
        self.dirty.add_version(version);
    }

    /// Fixes the length of a body that had stated none. It must come before the last block.
    pub fn set_length(&self, version: &VersionHandle, length: u64) {
        if !version.body().set_length(length) {
            return;
        }
        let chunks = version.body().chunks();
        version.unsaved.lock().chunks.extend(chunks.into_keys());
        if version.is_complete() {
            self.verifier.verify_later(version);
        }
        self.dirty.add_version(version);
    }

    /// Stores the whole of a body that is small enough to lie in its record.
    pub fn set_inline(&self, version: &VersionHandle, mut content: Pieces) {
        // A copy, so that it does not keep the connection's read buffer alive.
        let body = Bytes::copy_from_slice(&content.copy_to_bytes(content.remaining()));
        version.body().set_inline(body);
        self.verifier.verify_later(version);
        self.dirty.add_version(version);
    }

    /// A kept version is never evicted, and stays, superseded, where another would be removed.
    /// False if it is too late for that.
    pub fn keep(&self, version: &VersionHandle, keeper: Keeper, kept: bool) -> bool {
        // Under the locks of eviction and removal, so that neither is half-way through this version.
        let turn = self.space.pause_eviction();
        let versions = version.entry.versions.write();
        let listed = self.space.set_kept(version.id, keeper, kept);
        drop(versions);
        drop(turn);
        if !kept && version.role() != Role::Current {
            self.remove(version);
        }
        listed
    }

    pub fn remove(&self, version: &VersionHandle) {
        self.retire_where(&mut version.entry.versions.write(), |other| other.id == version.id);
        self.dirty.add_entry(&version.entry);
    }

    /// Removes a version whose bytes are wrong, even if it is pinned.
    pub fn discard(&self, version: &VersionHandle) {
        if self.space.is_kept(version.id) {
            self.space.request_repair();
        }
        self.keep(version, Keeper::Pin, false);
        self.remove(version);
    }

    /// Removes every variant at once, and keeps out answers that were requested before now.
    pub fn invalidate(&self, entry: &Arc<Entry>) {
        let mut versions = entry.versions.write();
        versions.generation += 1;
        self.retire_where(&mut versions, |_| true);
        drop(versions);
        self.dirty.add_entry(entry);
    }

    /// The same after a write that the origin has carried out, so that not even a pin serves the old bytes.
    /// True if there is a pin.
    pub fn overwrite(&self, entry: &Arc<Entry>) -> bool {
        self.invalidate(entry);
        let mut pinned = entry.all();
        pinned.retain(|version| version.role() == Role::Superseded);
        for version in &pinned {
            let mut head = (**version.head.load()).clone();
            head.arrival.overwritten = true;
            self.update_head(version, head);
        }
        !pinned.is_empty()
    }

    /// A kept version stays: an unsent one as it is, and a pinned one superseded.
    fn retire_where(&self, versions: &mut Versions, test: impl Fn(&Version) -> bool) {
        let Versions { list, dropped, .. } = versions;
        list.retain(|version| {
            if !test(version) {
                return true;
            }
            if !self.space.is_kept(version.id) {
                self.retire(version);
                dropped.push(version.id);
                return false;
            }
            if version.role() != Role::Unsent {
                self.space.request_repair();
                version.set_role(Role::Superseded);
                version.unsaved.lock().version = true;
            }
            true
        });
    }

    fn retire(&self, version: &Version) {
        version.removal.get_or_init(|| Removal {
            collector: self.collector.clone(),
            footprint: self.space.retire(version.id).into(),
        });
        self.bodies.forget(version);
    }
}
