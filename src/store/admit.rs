//! Adding, updating and removing versions.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::catalog::{Listing, Recency, Region, WHOLE_RECORD};
use super::disk::HOME;
use super::entry::Versions;
use super::keys::{Key, random};
use super::layout::MAX_INLINE;
use super::queues::Tier;
use super::version::{Description, Removal, Role, Version};
use super::writer::counted_bytes;
use super::{Entry, Folder, Held, Integrity, Store, VersionId};
use crate::clock;
use crate::policy::head::Head;
use crate::policy::vary::Selector;

/// Variants kept of one URL. The oldest makes way.
pub const MAX_VARIANTS: usize = 32;

/// New versions are not kept while this many entries wait for the index.
const MAX_UNSAVED: usize = 8192;

impl Store {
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
    ) -> io::Result<Held> {
        let version = self.new_version(entry, description)?;
        let has_room = self.has_room_for_a_record();
        let mut versions = entry.versions.write();
        if versions.generation == generation {
            self.retire_where(&mut versions, |old| {
                old.selector() == version.selector() || replaces(old)
            });
        }
        if versions.generation == generation && has_room {
            if let Some(oldest) = versions
                .list
                .iter()
                .map(|old| old.id)
                .find(|&old| !self.is_kept(old))
                .filter(|_| versions.list.len() >= MAX_VARIANTS)
            {
                self.retire_where(&mut versions, |old| old.id == oldest);
            }
            self.enlist(&mut versions, &version);
        } else {
            self.retire(&version);
        }
        drop(versions);
        if version.length() == 0 {
            self.verify_later(&version);
        }
        self.save_version_later(&version);
        self.keep_hot(entry);
        Ok(version)
    }

    fn new_version(&self, entry: &Arc<Entry>, description: Description) -> io::Result<Held> {
        let own = self.keys.name(&[
            b"version",
            &entry.id.0,
            &super::record::encode(&description.selector)?,
            &random::<16>()?,
        ]);
        let version = Version::new(
            VersionId::new(entry.id, &own),
            self.layout,
            Key::new(random()?),
            description,
        );
        Ok(Held { entry: entry.clone(), version: Arc::new(version) })
    }

    fn enlist(&self, versions: &mut Versions, version: &Held) {
        let (entry, length) = (&version.entry, version.length());
        let inline = if length <= MAX_INLINE { length as usize } else { 0 };
        let record_bytes =
            counted_bytes(256 + entry.name.len() + version.head.load().size() + inline, length);
        let regions = vec![Region::new(
            WHOLE_RECORD,
            HOME,
            0,
            Recency { at: clock::now(), tier: Tier::Once },
        )];
        versions.list.push(version.version.clone());
        let mut catalog = self.catalog.lock();
        catalog.insert(Listing {
            id: version.id,
            name: &entry.name,
            namespace: &entry.namespace,
            length,
            record_bytes,
            regions,
        });
        catalog.set_kept(version.id, Folder::Uploads, version.role() == Role::Unsent);
    }

    /// A place for the body of a write. It is kept, and no request finds it.
    pub fn draft(&self, entry: &Arc<Entry>, length: u64) -> io::Result<Held> {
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

    /// Makes the body of a delivered write the current version of its entry.
    pub fn promote(&self, version: &Held, description: Description) {
        let Description { selector, validator, head, integrity, .. } = description;
        version.selector.get_or_init(|| selector);
        validator.into_iter().for_each(|validator| _ = version.validator.set(validator));
        version.head.store(Arc::new(head));
        version.change_integrity(|own| *own = integrity);
        let chunks: Vec<_> = version.placement.read().chunks.keys().copied().collect();
        let mut versions = version.entry.versions.write();
        self.retire_where(&mut versions, |other| other.id != version.id);
        version.unsaved.lock().chunks.extend(chunks);
        version.set_role(Role::Current);
        drop(versions);
        self.save_version_later(version);
        self.keep_hot(&version.entry);
    }

    fn has_room_for_a_record(&self) -> bool {
        let catalog = self.catalog.lock();
        let (charged, limit) = (catalog.charged(HOME), self.home_limit.load(Relaxed));
        // Blocks can be evicted to make way; only an index that is too large by itself cannot.
        let index = charged
            - catalog.disks[usize::from(HOME)].block_bytes
            - catalog.disks[usize::from(HOME)].transient_bytes;
        drop(catalog);
        if charged > self.disk(HOME).config.high_watermark.of(limit) {
            self.crowded.notify_one();
        }
        index < limit && self.unsaved.lock().len() < MAX_UNSAVED
    }

    pub fn update_head(&self, version: &Held, head: Head) {
        version.head.store(Arc::new(head));
        self.save_version_later(version);
    }

    pub fn remove(&self, version: &Held) {
        self.retire_where(&mut version.entry.versions.write(), |other| other.id == version.id);
        self.save_entry_later(&version.entry);
    }

    /// Removes a version whose bytes are wrong, even if it is pinned.
    pub fn discard(&self, version: &Held) {
        self.kept_trouble.fetch_or(self.is_kept(version.id), Relaxed);
        self.keep(version, Folder::Pins, false);
        self.remove(version);
    }

    /// Removes every variant at once, and keeps out answers that were requested before now.
    pub fn invalidate(&self, entry: &Arc<Entry>) {
        let mut versions = entry.versions.write();
        versions.generation += 1;
        self.retire_where(&mut versions, |_| true);
        drop(versions);
        self.save_entry_later(entry);
    }

    fn retire_where(&self, versions: &mut Versions, test: impl Fn(&Version) -> bool) {
        let Versions { list, dropped, .. } = versions;
        list.retain(|version| {
            let goes = test(version);
            if goes && self.is_kept(version.id) {
                if version.role() == Role::Unsent {
                    return true;
                }
                self.kept_trouble.store(true, Relaxed);
                version.set_role(Role::Superseded);
                version.unsaved.lock().version = true;
                return true;
            }
            if goes {
                self.retire(version);
                dropped.push(version.id);
            }
            !goes
        });
    }

    fn retire(&self, version: &Version) {
        let footprint = || {
            let mut catalog = self.catalog.lock();
            catalog.lingering.insert(version.id);
            Mutex::new(catalog.remove(version.id))
        };
        version
            .removal
            .get_or_init(|| Removal { writer: self.jobs.clone(), footprint: footprint() });
    }
}
