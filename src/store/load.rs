//! From records to memory: one entry when it is asked for, and the whole catalog after a start.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::catalog::{Listing, Recency, Region, WHOLE_RECORD};
use super::disk::{DiskNumber, HOME};
use super::entry::Versions;
use super::index::chunk_key;
use super::queues::Tier;
use super::record::{Records, VersionRecord, VersionSummary};
use super::version::{Description, Version};
use super::writer::{Job, counted_bytes};
use super::{Entry, EntryId, Held, Store, VersionId};

const PAGE: usize = 1024;
const NEVER_USED: Recency = Recency { at: 0, tier: Tier::Once };

impl Store {
    /// The entry of a URL, which may have no versions. It reads the index, so it blocks.
    pub fn entry(&self, namespace: &str, name: &str, url: &str) -> io::Result<Arc<Entry>> {
        let id = self.entry_id(namespace, url);
        if !self.is_open() {
            return Err(io::Error::other("the index is not open"));
        }
        let load = || {
            // A miss stays out of sled, which keeps far more of the pages it reads than it is told to.
            let may_be_stored = self.catalog.lock().may_have(id);
            let stored = if may_be_stored { self.load_entry(id)? } else { None };
            io::Result::Ok(
                stored.unwrap_or_else(|| Entry::new(id, name, namespace, Versions::default())),
            )
        };
        self.registry.get_or_load(id, load)
    }

    pub fn entry_id(&self, namespace: &str, url: &str) -> EntryId {
        EntryId(self.keys.name(&[b"entry", namespace.as_bytes(), url.as_bytes()]))
    }

    /// For restoring from a note, which must work however the index is doing.
    pub(super) fn entry_or_empty(&self, id: EntryId, name: &str, namespace: &str) -> Arc<Entry> {
        let empty = || Entry::new(id, name, namespace, Versions::default());
        let Ok(entry) = self.registry.get_or_load::<Infallible>(id, || {
            Ok(self.load_entry(id).ok().flatten().unwrap_or_else(empty))
        });
        entry
    }

    /// A version by its id, without making it hot. It blocks.
    pub fn version(&self, id: VersionId) -> io::Result<Option<Held>> {
        match self
            .registry
            .get_or_load(id.entry(), || self.load_entry(id.entry()).map_err(Some)?.ok_or(None))
        {
            Ok(entry) => Ok(entry.find(|version| version.id == id)),
            Err(error) => error.map_or(Ok(None), Err),
        }
    }

    fn load_entry(&self, id: EntryId) -> io::Result<Option<Entry>> {
        let mut versions = Versions::default();
        let mut names = None;
        for records in self.index.read_prefix(&self.keys, &id.0)?.versions {
            let Ok(mut record) = rmp_serde::from_slice::<VersionRecord>(&records.version) else {
                continue;
            };
            self.list(&records);
            names = Some((std::mem::take(&mut record.name), std::mem::take(&mut record.namespace)));
            versions.list.push(Arc::new(self.revive(record, &records)));
        }
        versions.list.sort_by_key(|version| version.head.load().arrival.received_at);
        Ok(names.map(|(name, namespace)| Entry::new(id, &name, &namespace, versions)))
    }

    pub(super) fn revive(&self, record: VersionRecord, records: &Records) -> Version {
        let VersionRecord {
            selector,
            validator,
            head,
            length,
            layout,
            key,
            body,
            role,
            checksums,
            ..
        } = record;
        let version = Version::new(
            records.id,
            layout,
            key,
            Description { selector, validator, head, length, integrity: checksums },
        );
        version.set_role(role);
        if let Some(body) = body.filter(|body| body.len() as u64 == length) {
            version.inline.get_or_init(|| body);
        }
        version.place(|placement| {
            for (number, chunk) in &records.chunks {
                if let Some(disk) = self.disk_with(chunk.directory) {
                    placement.chunks.insert(*number, disk);
                    placement.present |= &chunk.blocks;
                }
            }
        });
        version.uses.mark_loaded();
        version
    }

    pub(super) fn disk_with(&self, uuid: [u8; 16]) -> Option<DiskNumber> {
        let matching = self.disk_numbers().filter(|&disk| self.disk(disk).uuid == uuid);
        matching.min_by_key(|&disk| !self.disk(disk).is_present())
    }

    /// Puts a version in the catalog, leaving out chunks on directories that have been retired.
    pub(super) fn list(&self, records: &Records) {
        let Ok(summary) = rmp_serde::from_slice::<VersionSummary>(&records.version) else { return };
        let VersionSummary { name, namespace, length, layout, used } = summary;
        let mut regions = Vec::new();
        for (_, chunk) in &records.chunks {
            let Some(disk) = self.disk_with(chunk.directory) else { continue };
            for &(number, used) in &chunk.regions {
                let bytes = layout.disk_bytes(&chunk.blocks, layout.region(number), length);
                regions.extend((bytes > 0).then(|| Region::new(number, disk, bytes, used)));
            }
        }
        if regions.is_empty() {
            regions.push(Region::new(WHOLE_RECORD, HOME, 0, used.unwrap_or(NEVER_USED)));
        }
        let record_bytes = counted_bytes(records.version.len(), length);
        self.catalog.lock().insert(Listing {
            id: records.id,
            name,
            namespace,
            length,
            record_bytes,
            regions,
        });
    }

    /// Reads the whole index into the catalog. Requests are served meanwhile.
    pub(super) fn load_catalog(&self) -> io::Result<()> {
        let mut after = None;
        while !self.closing.load(Relaxed) {
            let mut page = self.index.read_page(&self.keys, after, PAGE)?;
            for records in &page.versions {
                self.list(records);
                let retired = records
                    .chunks
                    .iter()
                    .filter(|(_, chunk)| self.disk_with(chunk.directory).is_none());
                let retired: Vec<_> = retired.map(|&(number, _)| number).collect();
                if !retired.is_empty() {
                    page.orphans.extend(self.reclaim(records.id, retired)?);
                }
            }
            let _ = self.jobs.send(Job::DeleteOrphans(page.orphans));
            after = page.more_after;
            if after.is_none() {
                break;
            }
        }
        Ok(())
    }

    /// Has the records of chunks on retired directories deleted, and the version if nothing is left.
    fn reclaim(&self, id: VersionId, chunks: Vec<u32>) -> io::Result<Vec<Vec<u8>>> {
        let Some(version) = self.version(id)? else {
            return Ok(chunks.into_iter().map(|chunk| chunk_key(id, chunk)).collect());
        };
        chunks.into_iter().for_each(|chunk| self.save_chunk_later(&version, chunk));
        if version.placement.read().chunks.is_empty()
            && !version.uses.is_leased()
            && !self.is_kept(id)
        {
            self.remove(&version);
        }
        Ok(Vec::new())
    }
}
