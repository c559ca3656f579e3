//! A URL's versions in memory. There is at most one `Entry` for a URL at any time, and one for
//! its unsent writes.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering::AcqRel;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::RwLock;
use smallvec::SmallVec;

use super::version::Version;
use crate::store::keys::{EntryId, VersionId};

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
    /// It waits in the dirty queue.
    pub(super) queued: AtomicBool,
    /// It stands beside the URL's real entry, for the bodies of writes. The index never hears of it.
    pub(super) holds_unsent: bool,
}

impl Entry {
    /// `stored` is oldest first.
    pub(in crate::store) fn new(
        id: EntryId,
        name: &str,
        namespace: &str,
        stored: Vec<Version>,
    ) -> Self {
        let list = stored.into_iter().map(Arc::new).collect();
        let versions = Versions { list, ..Versions::default() };
        Self {
            id,
            name: name.into(),
            namespace: namespace.into(),
            uncacheable_until: AtomicU64::new(0),
            versions: RwLock::new(versions),
            queued: AtomicBool::new(false),
            holds_unsent: false,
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
    pub fn find(self: &Arc<Self>, test: impl Fn(&Version) -> bool) -> Option<VersionHandle> {
        let version = self.versions.read().list.iter().rev().find(|version| test(version))?.clone();
        Some(VersionHandle { entry: self.clone(), version })
    }

    pub fn all(self: &Arc<Self>) -> Vec<VersionHandle> {
        self.versions
            .read()
            .list
            .iter()
            .map(|version| VersionHandle { entry: self.clone(), version: version.clone() })
            .collect()
    }

    pub fn is_empty(&self) -> bool {
        self.versions.read().list.is_empty()
    }

    /// Puts back, as the oldest, a version that the index has lost.
    pub(in crate::store) fn restore(self: &Arc<Self>, version: Version) -> VersionHandle {
        let version = Arc::new(version);
        self.versions.write().list.insert(0, version.clone());
        VersionHandle { entry: self.clone(), version }
    }

    /// For saving it: the versions removed since the last call, and those that it has now. A later
    /// change queues it again.
    pub(in crate::store) fn take_changes(self: &Arc<Self>) -> (Vec<VersionId>, Vec<VersionHandle>) {
        self.queued.swap(false, AcqRel);
        let mut versions = self.versions.write();
        let hold = |version: &Arc<Version>| VersionHandle {
            entry: self.clone(),
            version: version.clone(),
        };
        let live = versions.list.iter().map(hold).collect();
        (std::mem::take(&mut versions.dropped), live)
    }

    pub(super) fn weight(&self) -> u64 {
        320 + self.name.len() as u64
            + self.versions.read().list.iter().map(|version| version.weight()).sum::<u64>()
    }
}

/// A version that stays usable, whatever replaces or removes it, for as long as it is held.
#[derive(Clone)]
pub struct VersionHandle {
    pub entry: Arc<Entry>,
    pub(super) version: Arc<Version>,
}

impl Deref for VersionHandle {
    type Target = Version;

    fn deref(&self) -> &Version {
        &self.version
    }
}
