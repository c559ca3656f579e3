//! The entries with changes that the index has yet to save.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{
    AtomicBool,
    Ordering::{AcqRel, Relaxed},
};

use parking_lot::Mutex;

use super::entry::{Entry, VersionHandle};
use crate::store::space::WHOLE_RECORD;

/// New versions are not kept while this many entries wait for the index.
const MOST_WAITING: usize = 8192;
/// The same while the index is being rewritten, which takes memory of its own.
const MOST_WAITING_FOR_A_REWRITE: usize = 2048;

#[derive(Default)]
pub struct DirtyQueue {
    entries: Mutex<VecDeque<Arc<Entry>>>,
    awaits_rewrite: AtomicBool,
}

impl DirtyQueue {
    pub fn has_room(&self) -> bool {
        let awaits_rewrite = self.awaits_rewrite.load(Relaxed);
        self.count() < if awaits_rewrite { MOST_WAITING_FOR_A_REWRITE } else { MOST_WAITING }
    }

    pub fn set_awaits_rewrite(&self, awaits: bool) {
        self.awaits_rewrite.store(awaits, Relaxed);
    }

    pub fn add_version(&self, version: &VersionHandle) {
        version.unsaved.lock().version = true;
        self.add_entry_of(version);
    }

    pub fn add_chunk(&self, version: &VersionHandle, chunk: u32) {
        version.unsaved.lock().chunks.insert(chunk);
        self.add_entry_of(version);
    }

    fn add_entry_of(&self, version: &VersionHandle) {
        if !version.is_removed() {
            self.add_entry(&version.entry);
        }
    }

    pub fn add_region(&self, version: &VersionHandle, region: u32) {
        match region {
            WHOLE_RECORD => self.add_version(version),
            _ => self
                .add_chunk(version, version.layout.chunk_of(version.layout.region(region).start)),
        }
    }

    /// The queue holds the entry, so it cannot be loaded anew from records that are out of date.
    pub fn add_entry(&self, entry: &Arc<Entry>) {
        if !entry.holds_unsent && !entry.queued.swap(true, AcqRel) {
            self.entries.lock().push_back(entry.clone());
        }
    }

    pub fn count(&self) -> usize {
        self.entries.lock().len()
    }

    pub fn take_oldest(&self) -> Option<Arc<Entry>> {
        self.entries.lock().pop_front()
    }
}
