//! sled, holding sealed records. Only the writer thread changes it.

use std::io;
use std::ops::Bound;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};
use zeroize::Zeroizing;

use super::db_files::{self, DbFiles, guarded, is_damage};
use super::record::Records;
use crate::store::keys::{Keys, VersionId};

/// About what a page of sled holds.
const RECORDS_PER_PAGE: usize = 8;

pub enum Change {
    Put {
        key: Vec<u8>,
        sealed: Vec<u8>,
    },
    Delete {
        key: Vec<u8>,
    },
    /// The version's record and all its chunks' records.
    DeleteVersion(VersionId),
}

/// Gives a version's opened record in a newer form, or None to leave it as it is.
pub type Upgrade<'a> = dyn Fn(&[u8]) -> Option<Zeroizing<Vec<u8>>> + 'a;

pub fn chunk_key(version: VersionId, chunk: u32) -> Vec<u8> {
    [&version.0[..], &chunk.to_be_bytes()].concat()
}

/// What one read of the index found.
#[derive(Default)]
pub struct Found {
    pub versions: Vec<Records>,
    /// Keys of records that do not open, or that belong to no version.
    pub orphans: Vec<Vec<u8>>,
    /// The last version looked at, where more follow.
    pub more_after: Option<VersionId>,
}

impl Found {
    /// `suffix` is what follows the id in the record's key. None if the record belongs nowhere.
    fn add(&mut self, id: VersionId, suffix: &[u8], plain: Zeroizing<Vec<u8>>) -> Option<()> {
        match self.versions.last_mut().filter(|records| records.id == id) {
            Some(owner) => {
                let chunk = u32::from_be_bytes(suffix.try_into().ok()?);
                // What is joined to the version's record is newer than any record of its own.
                if owner.chunks.first().is_some_and(|(first, _)| *first == chunk) {
                    return None;
                }
                owner.chunks.push((chunk, rmp_serde::from_slice(&plain).ok()?));
            }
            None if suffix.is_empty() => self.versions.push(Records::new(id, plain)?),
            None => return None,
        }
        Some(())
    }
}

pub struct Db {
    keys: Arc<Keys>,
    files: DbFiles,
    db: RwLock<Option<sled::Db>>,
    /// Some of it cannot be read, so the rest should be copied out.
    damaged: AtomicBool,
    unsynced: AtomicBool,
    /// Why the last commit failed.
    fault: Mutex<Option<String>>,
}

impl Db {
    /// It is closed until `reopen`.
    pub fn new(cache_dir: &Path, keys: Arc<Keys>) -> Self {
        Self {
            keys,
            files: DbFiles::new(cache_dir),
            db: RwLock::default(),
            damaged: AtomicBool::new(false),
            unsynced: AtomicBool::new(false),
            fault: Mutex::default(),
        }
    }

    /// After one failed write sled refuses everything until it is opened again. True if the index
    /// was damaged or absent, and is now empty.
    pub fn reopen(&self) -> io::Result<bool> {
        self.reopen_after(|| Ok(()))
    }

    fn reopen_after(&self, change: impl FnOnce() -> io::Result<()>) -> io::Result<bool> {
        let mut db = self.db.write();
        db_files::close(db.take());
        let changed = change();
        let (opened, is_new) = self.files.open()?;
        *db = Some(opened);
        changed.map(|()| is_new)
    }

    /// Replaces the index with a compact copy of all that can be read of it.
    pub fn rebuild(&self, upgrade: Option<&Upgrade>, proceed: impl Fn() -> bool) -> io::Result<()> {
        let rewrite = |key: &[u8], sealed: &[u8]| {
            let upgrade = upgrade.filter(|_| key.len() == size_of::<VersionId>())?;
            self.keys.seal_record(key, &upgrade(&self.keys.open_record(key, sealed)?)?).ok()
        };
        let db = self.db.read().clone().ok_or_else(closed)?;
        self.files.copy(&db, rewrite, proceed)?;
        db_files::close(Some(db));
        self.reopen_after(|| self.files.swap())?;
        self.damaged.store(false, Relaxed);
        Ok(())
    }

    pub fn is_damaged(&self) -> bool {
        self.damaged.load(Relaxed)
    }

    pub fn fault(&self) -> Option<String> {
        self.fault.lock().clone()
    }

    fn with<T>(&self, work: impl FnOnce(&sled::Db) -> sled::Result<T>) -> io::Result<T> {
        let db = self.db.read();
        let db = db.as_ref().ok_or_else(closed)?;
        let outcome = guarded(|| work(db));
        if outcome.as_ref().is_err_and(is_damage) {
            self.damaged.store(true, Relaxed);
        }
        outcome
    }

    pub fn bytes_on_disk(&self) -> u64 {
        self.files.bytes_on_disk()
    }

    pub fn read_prefix(&self, prefix: &[u8]) -> io::Result<Found> {
        self.with(|db| {
            let found = gather(&self.keys, db.scan_prefix(prefix), usize::MAX)?;
            let_page_go(db, prefix, found.versions.first().map_or(0, |first| first.version.len()));
            Ok(found)
        })
    }

    /// Up to `count` versions, in the order of their ids.
    pub fn read_page(&self, after: Option<VersionId>, count: usize) -> io::Result<Found> {
        let start = after.map_or(Bound::Unbounded, |id| Bound::Excluded(chunk_key(id, u32::MAX)));
        self.with(|db| {
            let found = gather(&self.keys, db.range((start, Bound::Unbounded)), count)?;
            for records in found.versions.iter().step_by(RECORDS_PER_PAGE) {
                let_page_go(db, &records.id.0, RECORDS_PER_PAGE * records.version.len());
            }
            Ok(found)
        })
    }

    /// sled's `flush` only starts its pages on their way, with `sync_file_range`. That syncs neither
    /// the file's size nor the drive's cache, nor the files in which it keeps large pages.
    pub fn sync(&self) -> io::Result<()> {
        if !self.unsynced.swap(false, Relaxed) {
            return Ok(());
        }
        self.files.sync().inspect_err(|error| {
            self.unsynced.store(true, Relaxed);
            *self.fault.lock() = Some(error.to_string());
        })?;
        *self.fault.lock() = None;
        Ok(())
    }

    /// Applies all changes or none, and returns when they would survive the end of the process.
    pub fn commit(&self, changes: &[Change]) -> io::Result<()> {
        let outcome = self.with(|db| {
            let mut batch = sled::Batch::default();
            for change in changes {
                match change {
                    Change::Put { key, sealed } => batch.insert(&**key, &**sealed),
                    Change::Delete { key } => batch.remove(&**key),
                    Change::DeleteVersion(id) => {
                        batch.remove(&id.0);
                        for key in db.scan_prefix(id.0).keys() {
                            batch.remove(key?);
                        }
                    }
                }
            }
            db.apply_batch(batch)?;
            for change in changes {
                if let Change::Put { key, sealed } = change {
                    let_page_go(db, key, sealed.len());
                }
            }
            db.flush()?;
            Ok(())
        });
        self.unsynced.store(true, Relaxed);
        *self.fault.lock() = outcome.as_ref().err().map(io::Error::to_string);
        outcome
    }

    pub fn close(&self) {
        db_files::close(self.db.write().take());
    }
}

/// sled enforces its memory limit in each of 256 shards only at every 64th access, so pages that
/// are used once pile up to 16,384. Using a page of large records a few more times keeps the pile
/// that much lower.
fn let_page_go(db: &sled::Db, key: &[u8], record_bytes: usize) {
    for _ in 0..(record_bytes / 512).min(8) {
        let _ = db.contains_key(key);
    }
}

fn closed() -> io::Error {
    io::Error::other("the index is closed")
}

fn gather(keys: &Keys, pairs: sled::Iter, count: usize) -> sled::Result<Found> {
    let mut found = Found::default();
    let mut current = None;
    for pair in pairs {
        let (key, sealed) = pair?;
        let Some((&id, rest)) = key.split_first_chunk() else { continue };
        let id = VersionId(id);
        if current != Some(id) && found.versions.len() + found.orphans.len() >= count {
            found.more_after = current;
            break;
        }
        current = Some(id);
        let added = keys.open_record(&key, &sealed).and_then(|plain| found.add(id, rest, plain));
        if added.is_none() {
            found.orphans.push(key.to_vec());
        }
    }
    Ok(found)
}
