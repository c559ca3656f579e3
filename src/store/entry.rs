//! A URL's versions in memory. There is at most one `Entry` for a URL at any time.

use std::collections::HashMap;
use std::ops::Deref;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};
use smallvec::SmallVec;

use super::id::{EntryId, VersionId};
use super::version::Version;

#[derive(Default)]
pub(super) struct Versions {
    /// Oldest first.
    pub list: SmallVec<[Arc<Version>; 1]>,
    /// Counts removals, so that an answer requested before one is not stored after it.
    pub generation: u64,
    /// Removed, but maybe still in the index.
    pub dropped: Vec<VersionId>,
}

pub struct Entry {
    pub id: EntryId,
    /// The path and query under which the proxy serves it.
    pub name: Arc<str>,
    pub namespace: Box<str>,
    /// Until when requests expect an uncacheable answer, and so do not wait for each other.
    pub uncacheable_until: AtomicU64,
    pub(super) versions: RwLock<Versions>,
    pub(super) queued: AtomicBool,
}

impl Entry {
    pub(super) fn new(id: EntryId, name: &str, namespace: &str, versions: Versions) -> Self {
        Self {
            id,
            name: name.into(),
            namespace: namespace.into(),
            uncacheable_until: AtomicU64::new(0),
            versions: RwLock::new(versions),
            queued: AtomicBool::new(false),
        }
    }

    /// Fixed for the URL and evenly distributed, to spread out default lifetimes.
    pub fn spread(&self) -> u8 {
        self.id.0[2]
    }

    pub fn generation(&self) -> u64 {
        self.versions.read().generation
    }

    /// The newest version that passes `test`.
    pub fn find(self: &Arc<Self>, test: impl Fn(&Version) -> bool) -> Option<Held> {
        let version = self.versions.read().list.iter().rev().find(|version| test(version))?.clone();
        Some(Held { entry: self.clone(), version })
    }

    pub fn all(self: &Arc<Self>) -> Vec<Held> {
        self.versions
            .read()
            .list
            .iter()
            .map(|version| Held { entry: self.clone(), version: version.clone() })
            .collect()
    }

    pub fn is_empty(&self) -> bool {
        self.versions.read().list.is_empty()
    }

    pub(super) fn weight(&self) -> u64 {
        320 + self.name.len() as u64
            + self.versions.read().list.iter().map(|version| version.weight()).sum::<u64>()
    }
}

/// A version that stays usable, whatever replaces or removes it, for as long as it is held.
#[derive(Clone)]
pub struct Held {
    pub entry: Arc<Entry>,
    pub(super) version: Arc<Version>,
}

impl Deref for Held {
    type Target = Version;

    fn deref(&self) -> &Version {
        &self.version
    }
}

/// The entries that anyone holds.
#[derive(Default)]
pub(super) struct Registry {
    /// A shard stays locked while an entry loads, so that no stale copy of it can follow.
    shards: [Mutex<HashMap<EntryId, Weak<Entry>>>; 32],
}

impl Registry {
    pub fn get_or_load<E>(
        &self,
        id: EntryId,
        load: impl FnOnce() -> Result<Entry, E>,
    ) -> Result<Arc<Entry>, E> {
        let mut shard = self.shards[usize::from(id.0[1]) % self.shards.len()].lock();
        if let Some(entry) = shard.get(&id).and_then(Weak::upgrade) {
            return Ok(entry);
        }
        let entry = Arc::new(load()?);
        // Sweeping just before the table would grow keeps the cost of an insertion constant.
        if shard.len() == shard.capacity() {
            shard.retain(|_, entry| entry.strong_count() > 0);
            let live = shard.len();
            shard.reserve(live);
        }
        shard.insert(id, Arc::downgrade(&entry));
        Ok(entry)
    }

    pub fn live(&self) -> Vec<Arc<Entry>> {
        self.shards
            .iter()
            .flat_map(|shard| shard.lock().values().filter_map(Weak::upgrade).collect::<Vec<_>>())
            .collect()
    }
}
