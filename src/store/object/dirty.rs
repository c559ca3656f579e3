//! The entries with changes that the index has yet to save.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::AcqRel;

use parking_lot::Mutex;

use super::entry::{Entry, VersionHandle};
use crate::store::space::WHOLE_RECORD;

#[derive(Default)]
pub struct DirtyQueue(Mutex<VecDeque<Arc<Entry>>>);

impl DirtyQueue {
    pub fn add_version(&self, version: &VersionHandle) {
        version.unsaved.lock().version = true;
        self.add_entry(&version.entry);
    }

    pub fn add_chunk(&self, version: &VersionHandle, chunk: u32) {
        version.unsaved.lock().chunks.insert(chunk);
        self.add_entry(&version.entry);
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
            self.0.lock().push_back(entry.clone());
        }
    }

    pub fn count(&self) -> usize {
        self.0.lock().len()
    }

    pub fn take_oldest(&self) -> Option<Arc<Entry>> {
        self.0.lock().pop_front()
    }
}
