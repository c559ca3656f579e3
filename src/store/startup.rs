//! Getting from a closed directory to a loaded catalog, and keeping the index usable after that.
//! It runs in the background, so that a large cache serves while it loads.

use std::collections::HashSet;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;
use std::time::Duration;

use super::catalog::{INDEX_BASE, INDEX_FACTOR};
use super::disk::{HOME, parse_chunk_name};
use super::index_files::is_damage;
use super::{Store, files};

const RETRY_EVERY: Duration = Duration::from_millis(500);
/// What the index may take beyond its estimate before it is compacted.
const INDEX_SLACK: u64 = 3 << 20;
/// Freed to let the index open on a full disk.
const SACRIFICE: u64 = 8 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    Opening,
    /// The index does not open for now, so everything is streamed through.
    Unavailable,
    /// Objects are served and stored, but usage is still being added up.
    Loading,
    Ready,
}

impl Store {
    /// `first` hears how the first attempt to open the index went, and is dropped when all is loaded.
    pub(super) fn start_up(&self, first: &mpsc::Sender<io::Error>) {
        while let Err(error) = self.open_index() {
            if self.phase.send_replace(Phase::Unavailable) == Phase::Opening {
                tracing::warn!(%error, "cannot open the index; streaming without a cache until it opens");
                let _ = first.send(error);
            }
            std::thread::sleep(RETRY_EVERY);
            if self.closing.load(Relaxed) {
                return;
            }
        }
        self.restore_notes();
        self.phase.send_replace(Phase::Loading);
        while let Err(error) = self.load_catalog() {
            tracing::warn!(%error, "cannot read the whole index");
            // The writer mends it meanwhile.
            std::thread::sleep(RETRY_EVERY);
        }
        if !self.closing.load(Relaxed) {
            self.catalog.lock().loading = None;
            self.phase.send_replace(Phase::Ready);
            self.crowded.notify_one();
        }
    }

    pub(super) fn open_index(&self) -> io::Result<()> {
        let started_anew = self.index.reopen().or_else(|error| {
            if is_damage(&error) || self.disk(HOME).limits(0).free > SACRIFICE {
                return Err(error);
            }
            self.sacrifice_chunks();
            self.index.reopen()
        })?;
        self.scan_due.fetch_or(started_anew, Relaxed);
        Ok(())
    }

    /// Without an index nothing can be evicted in order, so any chunks that can be fetched again go.
    fn sacrifice_chunks(&self) {
        let kept: HashSet<_> = self.noted_versions();
        let shards =
            std::fs::read_dir(self.disk(HOME).chunks_dir()).into_iter().flatten().flatten();
        let mut freed = 0;
        for file in
            shards.flat_map(|shard| std::fs::read_dir(shard.path()).into_iter().flatten().flatten())
        {
            if let Some((version, chunk)) =
                parse_chunk_name(&file.file_name()).filter(|(version, _)| !kept.contains(version))
            {
                freed += files::bytes_on_disk(&file.path());
                self.delete_chunk(version, chunk, HOME);
                self.scan_due.store(true, Relaxed);
            }
            if freed >= SACRIFICE {
                return;
            }
        }
    }

    /// Measures the index, and replaces it with a copy if it is damaged or has grown far beyond its
    /// records, as sled seldom gives space back. `compacted` is its size after the last copy.
    pub(super) fn tend_index(&self, compacted: &mut u64) {
        let measured = self.index.bytes_on_disk();
        let estimate = INDEX_BASE + INDEX_FACTOR * self.catalog.lock().record_bytes();
        let loaded = *self.phase.borrow() == Phase::Ready;
        self.catalog.lock().index_excess =
            if loaded { measured.saturating_sub(estimate).min(INDEX_SLACK) } else { 0 };
        *compacted = (*compacted).min(2 * estimate);
        let bloated = loaded
            && measured > estimate.max(*compacted / 2 * 3) + INDEX_SLACK
            && self.disk(HOME).limits(0).free > estimate;
        if bloated || self.index.is_damaged() {
            self.scan_due.fetch_or(self.index.is_damaged(), Relaxed);
            match self.index.rebuild(|| !self.closing.load(Relaxed)) {
                Ok(()) => tracing::debug!(
                    before = measured,
                    after = self.index.bytes_on_disk(),
                    "rewrote the index"
                ),
                Err(error) => tracing::warn!(%error, "cannot rewrite the index"),
            }
            *compacted = self.index.bytes_on_disk();
        }
    }
}
