//! Takes the sealed copies of blocks out of the page cache once the memory tier holds them.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::disk::{Disk, DiskNumber};
use crate::platform;
use crate::policy::range::Span;
use crate::store::keys::VersionId;

/// A page that is still dirty starts on its way to the disk at the first try, and goes at a later one.
const TRIES: u8 = 4;

struct Duplicate {
    disk: DiskNumber,
    end: u64,
    tries: u8,
}

/// By version, chunk and offset in the chunk's file.
#[derive(Default)]
pub struct Duplicates(Mutex<BTreeMap<(VersionId, u32, u64), Duplicate>>);

impl Duplicates {
    /// Neighbours are joined, as the kernel keeps any large page that a range covers only in part.
    pub fn add(&self, version: VersionId, chunk: u32, disk: DiskNumber, bytes: Span) {
        let mut all = self.0.lock();
        let before = all.range((version, chunk, 0)..(version, chunk, bytes.start)).next_back();
        let start =
            before.filter(|(_, own)| own.end == bytes.start).map_or(bytes.start, |(key, _)| key.2);
        let end = all.remove(&(version, chunk, bytes.end)).map_or(bytes.end, |after| after.end);
        all.insert((version, chunk, start), Duplicate { disk, end, tries: 0 });
    }

    /// It may wait for the disk.
    pub fn drop_pages(&self, disks: &[Disk]) {
        let mut due = Vec::new();
        self.0.lock().retain(|&(version, chunk, start), own| {
            due.push((own.disk, version, chunk, start..own.end));
            own.tries += 1;
            own.tries < TRIES
        });
        for (disk, version, chunk, bytes) in due {
            if let Ok(file) = disks[usize::from(disk)].open_chunk(version, chunk, false) {
                platform::drop_cached_pages(&file, bytes);
            }
        }
    }
}
