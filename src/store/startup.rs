//! Getting from a closed directory to a loaded catalog. It runs in the background, so that a large
//! cache serves while it loads.

use std::io;
use std::sync::mpsc;
use std::time::Duration;

use super::blocks::{Blocks, HOME, parse_chunk_name};
use super::files;
use super::index::{Index, Phase, is_damage};
use super::journal::{Journal, JournalKind};
use super::scan::Scanner;
use super::space::Space;

const RETRY_EVERY: Duration = Duration::from_millis(500);
/// Freed to let the index open on a full disk.
const EMERGENCY_BYTES: u64 = 8 << 20;

pub struct Startup<'a> {
    pub blocks: &'a Blocks,
    pub space: &'a Space,
    pub index: &'a Index,
    pub journal: &'a Journal,
    pub scanner: Scanner<'a>,
}

impl Startup<'_> {
    /// `first` hears how the first attempt to open the index went, and is dropped when all is loaded.
    pub fn run(&self, first: &mpsc::Sender<io::Error>) {
        let state = self.index.state();
        self.scanner.measure_overhead();
        self.journal.replay(JournalKind::Uploads);
        state.enter(Phase::Opening);
        while let Err(error) = self.open_index() {
            if state.enter(Phase::Unavailable) == Phase::Opening {
                tracing::warn!(%error, "cannot open the index; streaming without a cache until it opens");
                let _ = first.send(error);
            }
            std::thread::sleep(RETRY_EVERY);
            if state.is_closing() {
                return;
            }
        }
        self.journal.replay(JournalKind::Pins);
        self.journal.replay(JournalKind::Collections);
        state.enter(Phase::Loading);
        while let Err(error) = self.index.load_catalog() {
            tracing::warn!(%error, "cannot read the whole index");
            // The writer mends it meanwhile.
            std::thread::sleep(RETRY_EVERY);
        }
        if !state.is_closing() {
            if state.is_scan_due() || self.journal.has_faults() {
                self.scanner.sweep_unlisted();
            }
            self.space.finish_loading();
            state.enter(Phase::Ready);
            self.space.wake_evictor();
        }
    }

    /// Makes room for the index if a full disk keeps it from opening.
    pub fn open_index(&self) -> io::Result<()> {
        let Err(error) = self.index.reopen() else { return Ok(()) };
        if is_damage(&error) || self.blocks.disk(HOME).limits(0).free > EMERGENCY_BYTES {
            return Err(error);
        }
        self.delete_any_chunks();
        self.index.reopen()
    }

    /// Without an index nothing can be evicted in order, so any chunks that can be fetched again go.
    fn delete_any_chunks(&self) {
        let Some(kept) = self.journal.named_versions() else { return };
        let shards = files::list(&self.blocks.disk(HOME).chunks_dir());
        let mut freed = 0;
        for file in shards.flat_map(|shard| files::list(&shard.path())) {
            let Some((version, chunk)) = parse_chunk_name(&file.file_name()) else { continue };
            if kept.contains(&version) {
                continue;
            }
            freed += files::bytes_on_disk(&file.path());
            self.blocks.delete_chunk(version, chunk, HOME);
            self.index.state().request_scan();
            if freed >= EMERGENCY_BYTES {
                return;
            }
        }
    }
}
