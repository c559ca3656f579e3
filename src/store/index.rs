//! sled, holding sealed records. Only the writer thread changes it.

use std::io;
use std::ops::Bound;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};

use parking_lot::RwLock;

use super::error::{At, StoreError};
use super::files;
use super::id::VersionId;
use super::keys::Keys;
use super::record::Records;

/// sled's real use of memory is several times this, and hits never come here.
const PAGE_CACHE: u64 = 4 << 20;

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

pub struct Index {
    path: PathBuf,
    db: RwLock<Option<sled::Db>>,
}

/// sled panics on some kinds of damage.
fn guarded<T>(work: impl FnOnce() -> sled::Result<T>) -> io::Result<T> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(Err(sled::Error::Io(error))) => Err(error),
        Ok(result) => result.map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error)),
        Err(_) => Err(io::Error::new(io::ErrorKind::InvalidData, "sled found its files damaged")),
    }
}

fn open_sled(path: &Path) -> io::Result<sled::Db> {
    files::create_dir(path)?;
    guarded(|| sled::Config::new().path(path).cache_capacity(PAGE_CACHE).open())
}

impl Index {
    /// An index that will not open is set aside, and an empty one takes its place.
    pub fn open(cache_dir: &Path) -> Result<Self, StoreError> {
        let path = cache_dir.join("index");
        let db = open_sled(&path).or_else(|error| {
            let aside = cache_dir.join("index.damaged");
            tracing::warn!(%error, aside = %aside.display(), "the index does not open; starting with an empty one");
            let _ = std::fs::remove_dir_all(&aside);
            std::fs::rename(&path, &aside).and_then(|()| open_sled(&path))
        });
        Ok(Self { db: RwLock::new(Some(db.at("open the index", &path)?)), path })
    }

    fn with<T>(&self, work: impl FnOnce(&sled::Db) -> sled::Result<T>) -> io::Result<T> {
        let db = self.db.read();
        let db = db.as_ref().ok_or_else(|| io::Error::other("the index is closed"))?;
        guarded(|| work(db))
    }

    pub fn bytes_on_disk(&self) -> u64 {
        files::bytes_on_disk(&self.path)
    }

    pub fn read_prefix(&self, keys: &Keys, prefix: &[u8]) -> io::Result<Found> {
        self.with(|db| gather(keys, db.scan_prefix(prefix), usize::MAX))
    }

    /// Up to `count` versions, in the order of their ids.
    pub fn read_page(
        &self,
        keys: &Keys,
        after: Option<VersionId>,
        count: usize,
    ) -> io::Result<Found> {
        let start = after.map_or(Bound::Unbounded, |id| Bound::Excluded(chunk_key(id, u32::MAX)));
        self.with(|db| gather(keys, db.range((start, Bound::Unbounded)), count))
    }

    /// Applies all changes or none, and returns when they are on disk.
    pub fn commit(&self, changes: &[Change]) -> io::Result<()> {
        self.with(|db| {
            let mut batch = sled::Batch::default();
            for change in changes {
                match change {
                    Change::Put { key, sealed } => batch.insert(&**key, &**sealed),
                    Change::Delete { key } => batch.remove(&**key),
                    Change::DeleteVersion(id) => {
                        batch.remove(&id.0);
                        db.scan_prefix(id.0)
                            .keys()
                            .try_for_each(|key| key.map(|key| batch.remove(key)))?;
                    }
                }
            }
            db.apply_batch(batch)?;
            db.flush().map(drop)
        })
    }

    pub fn close(&self) {
        let db = self.db.write().take();
        let _ = catch_unwind(AssertUnwindSafe(|| drop(db)));
    }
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
        let owner = found.versions.last_mut().filter(|records| records.id == id);
        let placed = keys.open_record(&key, &sealed).and_then(|plain| {
            match owner {
                Some(owner) => owner.chunks.push((
                    u32::from_be_bytes(rest.try_into().ok()?),
                    rmp_serde::from_slice(&plain).ok()?,
                )),
                None if rest.is_empty() => {
                    return Some(Some(Records { id, version: plain, chunks: Vec::new() }));
                }
                None => return None,
            }
            Some(None)
        });
        match placed {
            Some(version) => found.versions.extend(version),
            None => found.orphans.push(key.to_vec()),
        }
    }
    Ok(found)
}
