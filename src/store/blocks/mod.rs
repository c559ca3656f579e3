//! Bodies as sealed blocks in sparse chunk files, spread over the storage directories.
//!
//! [`Blocks`] owns the directories, the open files and the memory tier. A [`Body`] is one version's
//! map of its blocks, which only this wing changes. Nothing here counts space or saves records: whoever
//! changes a body holds its `io` lock and tells the catalog and the index before letting go.

mod body;
mod buffer;
mod cipher;
mod disk;
mod layout;
mod memory;
mod page_cache;
mod pieces;
mod write_mode;

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use quick_cache::sync::Cache;
use roaring::RoaringBitmap;
use rustix::io::Errno;

pub use body::{Body, Chunks, IoGuard, UNKNOWN};
pub use disk::{Disk, DiskNumber, HOME, Limits, parse_chunk_name, show_uuid};
pub use layout::{BlockRange, Layout, MAX_INLINE};
pub use memory::IDLE_SECONDS;
use memory::{MemoryTier, segment_around};
use page_cache::Duplicates;
pub use pieces::Pieces;
use write_mode::WriteMode;

use crate::platform;
use crate::policy::range::Span;
use crate::store::files;
use crate::store::keys::VersionId;

/// Only writes this large, to objects this long, may go around the page cache.
const STREAM_WRITE: usize = 256 << 10;
const STREAM_LENGTH: u64 = 64 << 20;

/// Starting to write a file out drops its clean pages, which matters little up to this length.
const SMALL: u64 = 1 << 20;

/// How many chunk files stay open.
pub fn open_file_budget() -> usize {
    (platform::file_limit() / 8).clamp(8, 16_384)
}

/// The process is short of descriptors or memory; nothing is wrong with the data.
pub fn is_out_of_resources(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM))
}

/// When written blocks should reach the disk itself.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flush {
    Whenever,
    /// They are about to be synced.
    Soon,
}

#[derive(Clone, Copy)]
pub enum Wait {
    Never,
    ForDisk,
}

pub struct Blocks {
    disks: Vec<Disk>,
    open_files: Cache<(VersionId, u32), Arc<File>>,
    memory: MemoryTier,
    duplicates: Duplicates,
}

impl Blocks {
    pub fn new(disks: Vec<Disk>, memory_bytes: u64) -> Self {
        Self {
            disks,
            open_files: Cache::new(open_file_budget()),
            memory: MemoryTier::new(memory_bytes),
            duplicates: Duplicates::default(),
        }
    }

    /// The geometry that suits the smallest directory.
    pub fn layout(&self) -> Layout {
        let sizes = self.disks.iter().map(|disk| disk.limits(0).size);
        Layout::for_capacity(sizes.filter(|&size| size > 0).min().unwrap_or(0))
    }

    /// The cache directory.
    pub fn home(&self) -> &Path {
        &self.disk(HOME).config.path
    }

    pub fn disk(&self, number: DiskNumber) -> &Disk {
        &self.disks[usize::from(number)]
    }

    pub fn disk_numbers(&self) -> impl Iterator<Item = DiskNumber> + use<> {
        0..self.disks.len() as DiskNumber
    }

    pub fn present_disks(&self) -> impl Iterator<Item = DiskNumber> {
        self.disk_numbers().filter(|&disk| self.disk(disk).is_present())
    }

    pub fn writable_disks(&self) -> impl Iterator<Item = DiskNumber> {
        self.disk_numbers().filter(|&disk| self.disk(disk).is_writable())
    }

    /// None for a directory that has been retired.
    pub fn disk_with(&self, uuid: [u8; 16]) -> Option<DiskNumber> {
        let matching = self.disk_numbers().filter(|&disk| self.disk(disk).uuid == uuid);
        matching.min_by_key(|&disk| !self.disk(disk).is_present())
    }

    /// Whether all the disks that hold a body's blocks are present.
    pub fn is_reachable(&self, body: &Body) -> bool {
        body.placement().chunks.values().all(|&disk| self.disk(disk).is_present())
    }

    /// Whether a block's directory has gone, though no probe may have noticed yet. It waits for the disk.
    pub fn has_lost_disk(&self, body: &Body, block: u32) -> bool {
        let disk = body.disk_of(body.layout.chunk_of(block)).map(|disk| self.disk(disk));
        disk.is_some_and(|disk| !disk.is_present() || !disk.is_in_place())
    }

    /// A start of `span`, if that can be had without waiting for a disk. The span must not be
    /// empty, and must lie within the body.
    pub fn read_now(&self, body: &Body, span: &Span) -> Option<Bytes> {
        if let Some(content) = body.inline() {
            return Some(content.slice(span.start as usize..span.end as usize));
        }
        let blocks = body.readable(span)?;
        let file = self.open_files.get(&(body.id, body.layout.chunk_of(blocks.start)))?;
        let content =
            body.decrypt(&blocks, |slots, at| platform::read_cached(&file, slots, at)).ok()?;
        Some(body.cut(&blocks, content, span))
    }

    /// A start of `span`, if it is in memory.
    pub fn read_memory(&self, body: &Body, span: &Span) -> Option<Bytes> {
        match body.inline() {
            Some(content) => Some(content.slice(span.start as usize..span.end as usize)),
            None => self.memory.get(body.id, body.layout, span),
        }
    }

    /// Records a read that memory did not serve, as a repeat of it may earn its blocks a place there.
    pub fn record_memory_miss(&self, body: &Body, span: &Span) {
        if body.length() > MAX_INLINE {
            self.memory.record_miss(body.id, body.layout, span);
        }
    }

    /// Brings the blocks around the start of `span` into memory, if they have earned it, and returns
    /// that start. Whatever goes wrong is left for a plain read to find.
    pub fn promote(&self, body: &Body, span: &Span, wait: Wait) -> Option<Bytes> {
        let (layout, length) = (body.layout, body.length());
        let first = layout.block_at(span.start);
        let chunk = layout.chunk_of(first);
        let (segment, whole) = (segment_around(first), layout.chunk(chunk));
        let blocks =
            body.run_around(first, segment.start.max(whole.start)..segment.end.min(whole.end))?;
        let plain = layout.span(&blocks, length);
        let file = match wait {
            Wait::Never => self.open_files.get(&(body.id, chunk))?,
            Wait::ForDisk => self.lock_and_open(body, chunk).ok()?,
        };
        let room = self.memory.admit(body.id, layout, span, (plain.end - plain.start) as usize)?;
        let read = |slots: &mut [u8], at| match wait {
            Wait::Never => platform::read_cached(&file, slots, at),
            Wait::ForDisk => file.read_exact_at(slots, at),
        };
        if matches!(wait, Wait::Never) {
            // A buffer is costly to make, and wasted if the blocks are not in the page cache.
            let stored = layout.in_file(&blocks, length);
            read(&mut [0], stored.start).and_then(|()| read(&mut [0], stored.end - 1)).ok()?;
        }
        let mut buffer = memory::Buffer::new(room)?;
        body.decrypt_into(&blocks, buffer.as_mut(), read).ok()?;
        let piece = self.memory.insert(body.id, layout, plain.start, buffer, span);
        if !body.placement().present.contains_range(blocks.clone()) {
            // They were dropped meanwhile.
            self.memory.remove(body.id, &blocks);
        }
        if let Some(disk) = body.disk_of(chunk) {
            self.duplicates.add(body.id, chunk, disk, layout.in_file(&blocks, u64::MAX));
        }
        piece
    }

    /// Drops a body's blocks from memory.
    pub fn forget(&self, body: &Body) {
        for &chunk in body.placement().chunks.keys() {
            let blocks = body.layout.chunk(chunk);
            let end = body.layout.block_at(body.length()).saturating_add(1);
            self.memory.remove(body.id, &(blocks.start..blocks.end.min(end)));
        }
    }

    pub fn memory_bytes(&self) -> u64 {
        self.memory.held_bytes()
    }

    /// A second has passed. `spare` is the memory that the machine can still give, or lacks.
    pub fn tend_memory(&self, spare: i64) {
        self.memory.tick(spare);
        self.duplicates.drop_pages(&self.disks);
    }

    /// The part of `span` that lies in `blocks`, which come from [`Body::readable`]. It waits for the disk.
    pub fn read(&self, body: &Body, blocks: &BlockRange, span: &Span) -> io::Result<Bytes> {
        let file = self.lock_and_open(body, body.layout.chunk_of(blocks.start))?;
        let content = body.decrypt(blocks, |slots, at| file.read_exact_at(slots, at))?;
        Ok(body.cut(blocks, content, span))
    }

    /// Those of `blocks` in the first one's chunk that fail their tags, and all that a short or
    /// missing file has lost.
    pub fn find_damaged(
        &self,
        body: &Body,
        blocks: BlockRange,
        io: &IoGuard,
    ) -> io::Result<Vec<u32>> {
        let chunk = body.layout.chunk_of(blocks.start);
        let whole = body.layout.chunk(chunk);
        let present =
            |blocks: BlockRange| body.placement().present.range(blocks).collect::<Vec<_>>();
        let file = match self.open(body, chunk, io) {
            Ok(file) => file,
            Err(error) if is_out_of_resources(&error) => return Err(error),
            Err(_) => return Ok(present(whole)),
        };
        let size = file.metadata().map_or(u64::MAX, |metadata| metadata.len());
        let slots = u32::try_from(size / u64::from(body.layout.slot)).unwrap_or(u32::MAX);
        let is_cut_short = whole.start.saturating_add(slots) < blocks.end;
        let end = if is_cut_short { whole.end } else { blocks.end.min(whole.end) };
        let fails = |&block: &u32| {
            body.decrypt(&(block..block + 1), |slots, at| file.read_exact_at(slots, at)).is_err()
        };
        Ok(present(blocks.start..end).into_iter().filter(fails).collect())
    }

    /// None where the chunk has no file, or none that can be written any more.
    pub fn open_for_writing(
        &self,
        body: &Body,
        chunk: u32,
        io: &IoGuard,
    ) -> io::Result<Option<Arc<File>>> {
        if !body.disk_of(chunk).is_some_and(|disk| self.disk(disk).is_writable()) {
            return Ok(None);
        }
        match self.open(body, chunk, io) {
            Ok(file) if file.metadata()?.nlink() > 0 => Ok(Some(file)),
            Err(error) if is_out_of_resources(&error) => Err(error),
            _ => Ok(None),
        }
    }

    pub fn create_chunk(
        &self,
        body: &Body,
        chunk: u32,
        disk: DiskNumber,
        _io: &IoGuard,
    ) -> io::Result<Arc<File>> {
        let file = Arc::new(self.disk(disk).open_chunk(body.id, chunk, true)?);
        self.open_files.insert((body.id, chunk), file.clone());
        body.add_chunk(chunk, disk);
        Ok(file)
    }

    /// Writes the slots from [`Body::seal`] to their chunk's file, and marks the blocks present.
    pub fn write(
        &self,
        body: &Body,
        blocks: &BlockRange,
        file: &File,
        slots: &[u8],
        flush: Flush,
        _io: &IoGuard,
    ) -> io::Result<()> {
        let chunk = body.layout.chunk_of(blocks.start);
        let at = body.layout.in_file(blocks, body.length()).start;
        let streaming = body.length() >= STREAM_LENGTH
            && slots.len() >= STREAM_WRITE
            && slots.len().is_multiple_of(buffer::PAGE);
        if flush == Flush::Soon {
            file.write_all_at(slots, at)?;
            platform::start_writing_out(file, at, slots.len());
        } else if streaming && let Some(disk) = body.disk_of(chunk) {
            write_quickest(self.disk(disk), body.id, chunk, file, slots, at)?;
        } else {
            file.write_all_at(slots, at)?;
        }
        body.add_blocks(blocks.clone());
        Ok(())
    }

    /// Forgets blocks of one chunk and frees their space. Returns the blocks that went, which are
    /// the whole chunk where its file had to go, or None if it had none.
    pub fn remove(&self, body: &Body, blocks: BlockRange, io: &IoGuard) -> Option<BlockRange> {
        let chunk = body.layout.chunk_of(blocks.start);
        let whole = body.layout.chunk(chunk);
        let disk = body.disk_of(chunk)?;
        body.remove_blocks(blocks.clone());
        self.memory.remove(body.id, &blocks);
        let others_remain = body.placement().present.range_cardinality(whole.clone()) > 0;
        if others_remain {
            let hole = body.layout.in_file(&blocks, u64::MAX);
            let punched =
                self.open(body, chunk, io).and_then(|file| platform::punch_hole(&file, hole));
            if !punched.is_err_and(|error| error.kind() == io::ErrorKind::Unsupported) {
                return Some(blocks);
            }
        }
        body.remove_chunk(chunk);
        if others_remain {
            self.memory.remove(body.id, &whole);
        }
        self.delete_chunk(body.id, chunk, disk);
        Some(whole)
    }

    /// Frees the blocks that are in a chunk's file but in no bitmap, as after a crash.
    pub fn punch_absent(&self, body: &Body, chunk: u32, io: &IoGuard) {
        let mut absent: RoaringBitmap = body.layout.chunk(chunk).collect();
        absent -= &body.placement().present;
        let Ok(file) = self.open(body, chunk, io) else { return };
        let mut runs = absent.iter();
        while let Some(run) = runs.next_range() {
            let hole = body.layout.in_file(&(*run.start()..run.end() + 1), u64::MAX);
            let _ = platform::punch_hole(&file, hole);
        }
    }

    /// Whether each of a body's chunk files is where it should be. It waits for the disk.
    pub fn has_files(&self, body: &Body) -> bool {
        let is_there = |(chunk, disk)| self.disk(disk).chunk_path(body.id, chunk).exists();
        self.is_reachable(body) && body.chunks().into_iter().all(is_there)
    }

    /// Lets the disk work on many chunks at once, before each is waited for.
    pub fn start_syncing_chunk(&self, body: &Body, chunk: u32) {
        if let Some(file) =
            self.open_files.get(&(body.id, chunk)).filter(|_| body.length() <= SMALL)
        {
            platform::start_writing_out(&file, 0, 0);
        }
    }

    pub fn sync_chunk(&self, body: &Body, chunk: u32) -> io::Result<()> {
        self.lock_and_open(body, chunk)?.sync_data()
    }

    /// Makes the next use open the file by name.
    pub fn close_chunk(&self, version: VersionId, chunk: u32) {
        self.open_files.remove(&(version, chunk));
    }

    /// Makes the next reads open a body's files by name, as they would after a restart.
    pub fn close_files(&self, body: &Body) {
        for &chunk in body.placement().chunks.keys() {
            self.close_chunk(body.id, chunk);
        }
    }

    pub fn delete_chunk(&self, version: VersionId, chunk: u32, disk: DiskNumber) {
        self.close_chunk(version, chunk);
        if let Err(error) = files::remove(&self.disk(disk).chunk_path(version, chunk)) {
            self.disk(disk).record_write_error(&error);
        }
    }

    /// Takes the body's lock only if the file is not open yet.
    fn lock_and_open(&self, body: &Body, chunk: u32) -> io::Result<Arc<File>> {
        match self.open_files.get(&(body.id, chunk)) {
            Some(file) => Ok(file),
            None => self.open(body, chunk, &body.lock_io()),
        }
    }

    /// Opens under the body's lock, so that a file just deleted is never kept open as current.
    fn open(&self, body: &Body, chunk: u32, _io: &IoGuard) -> io::Result<Arc<File>> {
        if let Some(file) = self.open_files.get(&(body.id, chunk)) {
            return Ok(file);
        }
        let disk = body.disk_of(chunk).ok_or(io::ErrorKind::NotFound)?;
        let file = Arc::new(self.disk(disk).open_chunk(body.id, chunk, false)?);
        self.open_files.insert((body.id, chunk), file.clone());
        Ok(file)
    }
}

/// Writes through the page cache or around it, whichever has been quicker on this disk.
fn write_quickest(
    disk: &Disk,
    version: VersionId,
    chunk: u32,
    file: &File,
    slots: &[u8],
    at: u64,
) -> io::Result<()> {
    let mode = disk.write_modes.choose();
    let began = Instant::now();
    if mode == WriteMode::Buffered {
        file.write_all_at(slots, at)?;
    } else if platform::write_direct(&disk.chunk_path(version, chunk), slots, at).is_err() {
        // Counted as very slow, so that it is seldom tried again.
        disk.write_modes.record(mode, 1, Duration::from_secs(1));
        return file.write_all_at(slots, at);
    }
    disk.write_modes.record(mode, slots.len(), began.elapsed());
    Ok(())
}
