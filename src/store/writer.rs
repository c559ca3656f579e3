//! The one thread that changes the index. It commits in batches, and deletes the files of removed
//! versions once nobody reads them.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::Ordering::AcqRel;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use super::catalog::{Footprint, WHOLE_RECORD};
use super::disk::DiskNumber;
use super::index::{Change, chunk_key};
use super::manifest::FORMAT;
use super::record::{self, ChunkRecord, VersionRecord};
use super::version::UNKNOWN;
use super::{Entry, Held, Store, VersionId};

/// The most that a crash can forget. What it forgets is only fetched again.
const COMMIT_EVERY: Duration = Duration::from_millis(250);
const TEND_EVERY: Duration = Duration::from_secs(1);
/// sled keeps a batch in memory several times over.
const ENTRIES_PER_BATCH: usize = 512;
/// Stands for a version's chunk records in the catalog's sums.
const CHUNK_RECORD_BYTES: usize = 160;

pub enum Job {
    Reap { version: VersionId, chunks: BTreeMap<u32, DiskNumber>, footprint: Footprint },
    DeleteOrphans(Vec<Vec<u8>>),
    Commit(mpsc::Sender<io::Result<()>>),
    Stop,
}

/// What the catalog counts for a version whose own record has this size.
pub(super) fn counted_bytes(record: usize, length: u64) -> usize {
    record + 52 + if length > super::layout::MAX_INLINE { CHUNK_RECORD_BYTES } else { 0 }
}

impl Store {
    pub(super) fn save_version_later(&self, version: &Held) {
        version.unsaved.lock().version = true;
        self.save_entry_later(&version.entry);
    }

    pub(super) fn save_chunk_later(&self, version: &Held, chunk: u32) {
        version.unsaved.lock().chunks.insert(chunk);
        self.save_entry_later(&version.entry);
    }

    pub(super) fn save_region_later(&self, version: &Held, region: u32) {
        match region {
            WHOLE_RECORD => self.save_version_later(version),
            _ => self.save_chunk_later(
                version,
                version.layout.chunk_of(version.layout.region(region).start),
            ),
        }
    }

    /// The queue holds the entry, so it cannot be loaded anew from records that are out of date.
    pub(super) fn save_entry_later(&self, entry: &Arc<Entry>) {
        if !entry.queued.swap(true, AcqRel) {
            self.unsaved.lock().push(entry.clone());
        }
    }

    /// Returns when every change so far is on disk.
    pub fn commit(&self) -> io::Result<()> {
        let (done, outcome) = mpsc::channel();
        let _ = self.jobs.send(Job::Commit(done));
        outcome.recv().unwrap_or_else(|_| Err(io::Error::other("the cache is closed")))
    }

    pub(super) fn run_writer(&self, jobs: &mpsc::Receiver<Job>) {
        let mut writer = Writer { store: self, changes: Vec::new(), entries: Vec::new() };
        let mut due = Instant::now() + COMMIT_EVERY;
        let (mut waiting, mut stop) = (Vec::new(), false);
        let (mut tended, mut compacted) = (Instant::now(), 0);
        while !stop {
            let first = jobs.recv_timeout(due.saturating_duration_since(Instant::now())).ok();
            first.into_iter().for_each(|job| writer.take(job, &mut waiting, &mut stop));
            if !stop && waiting.is_empty() && Instant::now() < due {
                continue;
            }
            let outcome = writer.commit_all();
            if !stop && self.is_open() && tended.elapsed() >= TEND_EVERY {
                if outcome.is_err() {
                    let _ = self.open_index();
                }
                self.tend_index(&mut compacted);
                tended = Instant::now();
            }
            // Committing lets go of removed versions, whose files the callers expect to be gone.
            let answered = std::mem::take(&mut waiting);
            jobs.try_iter().take(100_000).for_each(|job| writer.take(job, &mut waiting, &mut stop));
            for done in answered {
                let _ = done.send(
                    outcome
                        .as_ref()
                        .map_err(|error| io::Error::new(error.kind(), error.to_string()))
                        .copied(),
                );
            }
            due = Instant::now() + if waiting.is_empty() { COMMIT_EVERY } else { Duration::ZERO };
        }
        let _ = writer.commit_all();
    }

    /// None while the length is unknown, since such a body cannot be resumed after a restart.
    pub(super) fn version_record(&self, version: &Held) -> Option<VersionRecord> {
        let blockless = self
            .catalog
            .lock()
            .get(version.id)?
            .regions
            .first()
            .copied()
            .filter(|region| region.number == WHOLE_RECORD);
        Some(VersionRecord {
            format: FORMAT,
            name: version.entry.name.to_string(),
            namespace: version.entry.namespace.to_string(),
            length: Some(version.length()).filter(|&length| length != UNKNOWN)?,
            layout: version.layout,
            key: version.key.clone(),
            selector: version.selector().clone(),
            validator: version.validator().cloned(),
            head: (**version.head.load()).clone(),
            role: version.role(),
            checksums: version.integrity(),
            body: version.inline.get().cloned(),
            used: blockless.map(|region| region.used()),
        })
    }

    pub(super) fn chunk_record(&self, version: &Held, chunk: u32) -> Option<ChunkRecord> {
        let range = version.layout.chunk(chunk);
        let placement = version.placement.read();
        let directory = self.disk(*placement.chunks.get(&chunk)?).uuid;
        let mut blocks: roaring::RoaringBitmap = placement.present.range(range.clone()).collect();
        blocks.optimize();
        let numbers = version.layout.regions(&range);
        let catalog = self.catalog.lock();
        let all = &catalog.get(version.id)?.regions;
        let own = all[all.partition_point(|region| region.number < numbers.start)..].iter();
        let regions = own
            .take_while(|region| region.number < numbers.end)
            .map(|region| (region.number, region.used()));
        Some(ChunkRecord { directory, blocks, regions: regions.collect() })
    }
}

struct Writer<'a> {
    store: &'a Store,
    /// Not yet committed, with the entries that they came from. Both are kept while the index fails.
    changes: Vec<Change>,
    entries: Vec<Arc<Entry>>,
}

impl Writer<'_> {
    fn take(&mut self, job: Job, waiting: &mut Vec<mpsc::Sender<io::Result<()>>>, stop: &mut bool) {
        match job {
            Job::Reap { version, chunks, footprint } => {
                chunks
                    .into_iter()
                    .for_each(|(chunk, disk)| self.store.delete_chunk(version, chunk, disk));
                let mut catalog = self.store.catalog.lock();
                catalog.release(&footprint);
                catalog.lingering.remove(&version);
            }
            Job::DeleteOrphans(keys) => {
                self.changes.extend(keys.into_iter().map(|key| Change::Delete { key }))
            }
            Job::Commit(done) => waiting.push(done),
            Job::Stop => *stop = true,
        }
    }

    fn commit_all(&mut self) -> io::Result<()> {
        if !self.store.is_open() {
            return Err(io::Error::other("the index is not open"));
        }
        self.store.absorb_reads();
        self.commit_batch()?;
        let mut left = self.store.unsaved.lock().len();
        while left > 0 {
            let count = left.min(ENTRIES_PER_BATCH);
            left -= count;
            self.entries = self.store.unsaved.lock().drain(..count).collect();
            for entry in self.entries.clone() {
                self.describe(&entry)?;
            }
            self.commit_batch()?;
        }
        Ok(())
    }

    fn commit_batch(&mut self) -> io::Result<()> {
        if !self.changes.is_empty() {
            let was_failing = self.store.index.fault().is_some();
            if let Err(error) = self.store.index.commit(&self.changes) {
                if !was_failing {
                    tracing::warn!(%error, "cannot write the index; changes wait in memory");
                }
                return Err(error);
            }
        }
        self.changes.clear();
        self.entries.clear();
        Ok(())
    }

    /// All of one entry's changes go in one batch, so a replacement or removal is atomic.
    fn describe(&mut self, entry: &Arc<Entry>) -> io::Result<()> {
        let store = self.store;
        entry.queued.swap(false, AcqRel);
        let (dropped, live) = {
            let mut versions = entry.versions.write();
            (std::mem::take(&mut versions.dropped), versions.list.clone())
        };
        self.changes.extend(dropped.into_iter().map(Change::DeleteVersion));
        for version in live
            .into_iter()
            .filter(|version| version.length() != UNKNOWN && version.role() != super::Role::Unsent)
        {
            let version = Held { entry: entry.clone(), version };
            let unsaved = std::mem::take(&mut *version.unsaved.lock());
            if let Some(record) = unsaved.version.then(|| store.version_record(&version)).flatten()
            {
                let plain = record::encode(&record)?;
                store.catalog.lock().resize(
                    version.id,
                    record.length,
                    counted_bytes(plain.len(), record.length),
                );
                self.put(version.id.0.to_vec(), &plain)?;
            }
            for chunk in unsaved.chunks {
                let key = chunk_key(version.id, chunk);
                match store.chunk_record(&version, chunk) {
                    Some(record) => self.put(key, &record::encode(&record)?)?,
                    None => self.changes.push(Change::Delete { key }),
                }
            }
        }
        Ok(())
    }

    fn put(&mut self, key: Vec<u8>, plain: &[u8]) -> io::Result<()> {
        self.changes.push(Change::Put { sealed: self.store.keys.seal_record(&key, plain)?, key });
        Ok(())
    }
}
