//! Versions as sealed records in sled.
//!
//! [`Index`] owns the database. It loads an entry when it is asked for and the whole catalog after a
//! start, and its one writer carries changes back a moment after they are made. Only [`Codec`] and
//! the record types know how a version is written down.

mod batch;
mod codec;
mod compact;
mod compactor;
mod db;
mod db_files;
mod headers;
mod record;
mod state;
mod writer;

use std::collections::HashSet;
use std::convert::Infallible;
use std::io;
use std::sync::{Arc, mpsc};

use batch::Batch;
pub use codec::Codec;
use compactor::Compactor;
pub use db::Found;
use db::{Db, chunk_key};
pub use db_files::is_damage;
pub use record::{ChunkRecord, Records, VersionRecord, VersionSummary, encode};
pub use state::{Phase, State};
use writer::Writer;
pub use writer::{Job, collector};

use crate::config::below;
use crate::policy::spelling::loose;
use crate::store::blocks::{Blocks, HOME};
use crate::store::keys::{EntryId, Keys, VersionId};
use crate::store::object::{Entry, Objects, VersionHandle};
use crate::store::space::Space;

/// Versions read at a time while the catalog loads.
const PAGE: usize = 1024;
/// Entries visited between two commits, since changed ones stay in memory until then.
const VISITS_PER_COMMIT: usize = 4096;

pub struct Index {
    keys: Arc<Keys>,
    blocks: Arc<Blocks>,
    space: Arc<Space>,
    objects: Arc<Objects>,
    db: Db,
    codec: Codec,
    state: State,
    jobs: mpsc::Sender<Job>,
}

impl Index {
    /// It is closed until `reopen`. The other end of `jobs` goes to `run_writer`.
    pub fn new(
        keys: Arc<Keys>,
        blocks: Arc<Blocks>,
        space: Arc<Space>,
        objects: Arc<Objects>,
        jobs: mpsc::Sender<Job>,
        format: u32,
    ) -> Self {
        Self {
            db: Db::new(blocks.home(), keys.clone()),
            codec: Codec::new(blocks.clone(), space.clone(), format),
            state: State::new(),
            keys,
            blocks,
            space,
            objects,
            jobs,
        }
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    pub fn codec(&self) -> &Codec {
        &self.codec
    }

    /// Why the last commit failed.
    pub fn fault(&self) -> Option<String> {
        self.db.fault()
    }

    pub fn bytes_on_disk(&self) -> u64 {
        self.db.bytes_on_disk()
    }

    /// Opens it, empty if it is damaged.
    pub fn reopen(&self) -> io::Result<()> {
        let started_anew = self.db.reopen()?;
        if started_anew {
            self.state.request_scan();
        }
        Ok(())
    }

    /// The writer thread's work, until `stop`. It calls `reopen` when commits fail.
    pub fn run_writer(&self, jobs: &mpsc::Receiver<Job>, reopen: impl Fn() -> io::Result<()>) {
        let batch = Batch::new(&self.db, &self.keys, &self.codec, &self.space);
        let compactor = Compactor::new(
            &self.db,
            &self.codec,
            &self.state,
            &self.space,
            self.blocks.disk(HOME),
            self.objects.dirty(),
        );
        let writer = Writer::new(&self.blocks, &self.space, &self.objects, &self.state, batch);
        writer.run(jobs, compactor, reopen);
    }

    /// Returns when every change so far is on disk.
    pub fn commit(&self) -> io::Result<()> {
        let (done, outcome) = mpsc::channel();
        let _ = self.jobs.send(Job::Commit(done));
        outcome.recv().unwrap_or_else(|_| Err(io::Error::other("the cache is closed")))
    }

    /// Has records deleted with the next commit.
    pub fn delete_orphans(&self, keys: Vec<Vec<u8>>) {
        let _ = self.jobs.send(Job::DeleteOrphans(keys));
    }

    /// Calls off loading, and has the writer end after a last commit.
    pub fn stop(&self) {
        self.state.begin_closing();
        let _ = self.jobs.send(Job::Stop);
    }

    pub fn close(&self) {
        self.db.close();
    }

    /// The entry of a URL, which may have no versions. It reads the index, so it blocks.
    pub fn entry(&self, namespace: &str, name: &str, url: &str) -> io::Result<Arc<Entry>> {
        let id = self.keys.entry_id(namespace, url);
        if !self.state.is_open() {
            return Err(io::Error::other("the index is not open"));
        }
        let load = || {
            // A miss stays out of sled, which keeps far more of the pages it reads than it is told to.
            let may_be_stored = self.space.may_have(id);
            let stored = if may_be_stored { self.load_entry(id)? } else { None };
            io::Result::Ok(stored.unwrap_or_else(|| Entry::new(id, name, namespace, Vec::new())))
        };
        self.objects.get_or_load(id, load)
    }

    /// The same where that takes no reading, as for a URL that the cache has never seen.
    pub fn entry_now(&self, namespace: &str, name: &str, url: &str) -> Option<Arc<Entry>> {
        let id = self.keys.entry_id(namespace, url);
        let new =
            || (!self.space.may_have(id)).then(|| Entry::new(id, name, namespace, Vec::new()));
        self.objects.get_or_make(id, new).filter(|_| self.state.is_open())
    }

    /// For restoring from the journal, which must work however the index is doing.
    pub fn entry_or_empty(&self, id: EntryId, name: &str, namespace: &str) -> Arc<Entry> {
        let empty = || Entry::new(id, name, namespace, Vec::new());
        let Ok(entry) = self.objects.get_or_load::<Infallible>(id, || {
            Ok(self.load_entry(id).ok().flatten().unwrap_or_else(empty))
        });
        entry
    }

    /// A version by its id, without making it hot. It blocks.
    pub fn version(&self, id: VersionId) -> io::Result<Option<VersionHandle>> {
        Ok(self.stored_entry(id.entry())?.and_then(|entry| entry.find(|version| version.id == id)))
    }

    fn stored_entry(&self, id: EntryId) -> io::Result<Option<Arc<Entry>>> {
        enum NotLoaded {
            Absent,
            Failed(io::Error),
        }
        let load = || self.load_entry(id).map_err(NotLoaded::Failed)?.ok_or(NotLoaded::Absent);
        match self.objects.get_or_load(id, load) {
            Ok(entry) => Ok(Some(entry)),
            Err(NotLoaded::Absent) => Ok(None),
            Err(NotLoaded::Failed(error)) => Err(error),
        }
    }

    fn load_entry(&self, id: EntryId) -> io::Result<Option<Entry>> {
        let mut versions = Vec::new();
        let mut names = None;
        for records in self.db.read_prefix(&id.0)?.versions {
            let Some(mut record) = self.codec.read_version(&records.version) else {
                continue;
            };
            self.codec.add_to_catalog(&records);
            names = Some((std::mem::take(&mut record.name), std::mem::take(&mut record.namespace)));
            versions.push(self.codec.decode(records.id, record, &records.chunks));
        }
        versions.sort_by_key(|version| version.head.load().arrival.received_at);
        Ok(names.map(|(name, namespace)| Entry::new(id, &name, &namespace, versions)))
    }

    /// Up to `count` versions' records, in the order of their ids.
    pub fn read_page(&self, after: Option<VersionId>, count: usize) -> io::Result<Found> {
        self.db.read_page(after, count)
    }

    /// Visits each entry at or below a path, including those whose first answer is still to come.
    pub fn for_each_below(
        &self,
        prefix: &str,
        mut visit: impl FnMut(&Arc<Entry>),
    ) -> io::Result<()> {
        let prefix = prefix.trim_end_matches('/');
        let live: Vec<_> = self
            .objects
            .live()
            .into_iter()
            .filter(|entry| below(&entry.name, prefix).is_some())
            .collect();
        live.iter().for_each(&mut visit);
        let seen: HashSet<_> = live.into_iter().map(|entry| entry.id).collect();
        let mut ids = self.space.starting_with(prefix);
        ids.retain(|id| !seen.contains(&id.entry()));
        self.visit_entries(ids, |entry| below(&entry.name, prefix).is_some(), visit)
    }

    fn visit_entries(
        &self,
        mut ids: Vec<VersionId>,
        is_wanted: impl Fn(&Entry) -> bool,
        mut visit: impl FnMut(&Arc<Entry>),
    ) -> io::Result<()> {
        ids.sort_unstable();
        ids.dedup_by_key(|id| id.entry());
        for (count, id) in ids.into_iter().enumerate() {
            if let Some(entry) = self.stored_entry(id.entry())?.filter(|entry| is_wanted(entry)) {
                visit(&entry);
            }
            if (count + 1) % VISITS_PER_COMMIT == 0 {
                self.commit()?;
            }
        }
        Ok(())
    }

    /// The stored entries whose names are another spelling of a loose path or, with `or_below`, lie below it.
    pub fn for_each_at(
        &self,
        path: &str,
        or_below: bool,
        visit: impl FnMut(&Arc<Entry>),
    ) -> io::Result<()> {
        let is_at = |entry: &Entry| {
            below(&loose(&entry.name), path).is_some_and(|rest| or_below || rest.is_empty())
        };
        self.visit_entries(self.space.perhaps_at(path, or_below), is_at, visit)
    }

    /// Reads the whole index into the catalog. Requests are served meanwhile.
    pub fn load_catalog(&self) -> io::Result<()> {
        let mut after = None;
        while !self.state.is_closing() {
            let mut page = self.db.read_page(after, PAGE)?;
            for records in &page.versions {
                self.codec.add_to_catalog(records);
                let retired = records
                    .chunks
                    .iter()
                    .filter(|(_, chunk)| self.blocks.disk_with(chunk.directory).is_none());
                let retired: Vec<_> = retired.map(|&(number, _)| number).collect();
                if !retired.is_empty() {
                    page.orphans.extend(self.reclaim(records.id, retired)?);
                }
            }
            self.delete_orphans(page.orphans);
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
        for chunk in chunks {
            self.objects.dirty().add_chunk(&version, chunk);
        }
        if version.is_spent() && !self.space.is_kept(id) {
            self.objects.remove(&version);
        }
        Ok(Vec::new())
    }
}
