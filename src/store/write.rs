//! Writing and dropping blocks, with the bitmap, the catalog and the index kept in step.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};
use parking_lot::MutexGuard;

use super::disk::DiskNumber;
use super::layout::{Blocks, MAX_INLINE};
use super::pace::Way;
use super::read::is_out_of_resources;
use super::version::{Role, UNKNOWN};
use super::{Held, Store, buffer, files};
use crate::{clock, platform};

/// What is freed at once when a file system turns out to be full.
const EMERGENCY_BYTES: u64 = 16 << 20;

/// Milliseconds without a refusal after which a write that succeeds shows that the trouble is over.
const RECOVERED_AFTER: u64 = 1000;

/// Only writes this large, to objects this long, may go around the page cache.
const STREAM_WRITE: usize = 256 << 10;
const STREAM_LENGTH: u64 = 64 << 20;

/// Bytes in the pieces in which they arrived.
#[derive(Clone, Default)]
pub struct Pieces {
    pieces: VecDeque<Bytes>,
    length: usize,
}

impl Pieces {
    pub fn push(&mut self, piece: Bytes) {
        self.length += piece.len();
        self.pieces.extend((!piece.is_empty()).then_some(piece));
    }

    pub fn split_to(&mut self, count: usize) -> Self {
        let mut front = Self::default();
        while front.length < count && self.has_remaining() {
            front.push(self.pieces[0].slice(..self.chunk().len().min(count - front.length)));
            self.advance(front.pieces.back().map_or(0, Bytes::len));
        }
        front
    }
}

impl Buf for Pieces {
    fn remaining(&self) -> usize {
        self.length
    }

    fn chunk(&self) -> &[u8] {
        self.pieces.front().map_or(&[], |piece| piece)
    }

    fn advance(&mut self, mut count: usize) {
        while let Some(front) = self.pieces.front_mut().filter(|_| count > 0) {
            let step = count.min(front.len());
            front.advance(step);
            (count, self.length) = (count - step, self.length - step);
            self.pieces.pop_front_if(|front| front.is_empty());
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum WriteError {
    #[error("the version has been removed")]
    Removed,
    #[error("no storage directory has room")]
    NoRoom,
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Store {
    /// Fixes the length of a body that had stated none. It must come before the last block.
    pub fn set_length(&self, version: &Held, length: u64) {
        if version
            .length
            .compare_exchange(UNKNOWN, length, Ordering::AcqRel, Ordering::Acquire)
            .is_ok()
        {
            version.place(|_| {});
            let chunks: Vec<_> = version.placement.read().chunks.keys().copied().collect();
            version.unsaved.lock().chunks.extend(chunks);
            if version.is_complete() {
                self.verify_later(version);
            }
            self.save_version_later(version);
        }
    }

    /// Whether `write` would return without touching a disk.
    pub fn writes_inline(version: &Held) -> bool {
        version.length() <= MAX_INLINE
    }

    /// Stores whole blocks from `first` on, skipping those that are present.
    pub fn write(&self, version: &Held, first: u32, mut content: Pieces) -> Result<(), WriteError> {
        if Self::writes_inline(version) {
            if first == 0 && content.remaining() as u64 == version.length() {
                // A copy, so that it does not keep the connection's read buffer alive.
                version.inline.get_or_init(|| {
                    Bytes::copy_from_slice(&content.copy_to_bytes(content.remaining()))
                });
                version.place(|_| {});
                self.verify_later(version);
                self.save_version_later(version);
            }
            return Ok(());
        }
        let layout = version.layout;
        let mut at = layout.offset(first);
        let end = at + content.remaining() as u64;
        if end > layout.max_length() {
            return Err(WriteError::NoRoom);
        }
        while let Some(start) = version.first_missing(&(at..end)) {
            let chunk = layout.chunk(layout.chunk_of(layout.block_at(start)));
            let stop =
                version.first_present(&(start..end)).unwrap_or(end).min(layout.offset(chunk.end));
            content.advance((start - at) as usize);
            let run = content.split_to((stop - start) as usize);
            if start < stop {
                self.write_run(version, layout.blocks(&(start..stop)), &run)
                    .inspect_err(|error| self.note_refusal(error))?;
                self.last_refusal.lock().take_if(|(at, _)| clock::now() > *at + RECOVERED_AFTER);
                self.metrics.written_bytes.add(stop - start);
                if version.is_complete() {
                    self.verify_later(version);
                }
            }
            at = stop;
        }
        Ok(())
    }

    fn note_refusal(&self, error: &WriteError) {
        if !matches!(error, WriteError::Removed) {
            self.metrics.refused_writes.add(1);
            *self.last_refusal.lock() = Some((clock::now(), error.to_string()));
        }
    }

    /// Tries again after making room, or on another disk.
    fn write_run(
        &self,
        version: &Held,
        blocks: Blocks,
        content: &Pieces,
    ) -> Result<(), WriteError> {
        let chunk = version.layout.chunk_of(blocks.start);
        let bytes = blocks.len() as u64 * u64::from(version.layout.slot);
        let mut failure = WriteError::NoRoom;
        for attempt in 0..3 {
            if version.is_removed() {
                return Err(WriteError::Removed);
            }
            let placed = version.placement.read().chunks.get(&chunk).copied();
            let Some(disk) = placed
                .filter(|&disk| self.disk(disk).is_writable())
                .or_else(|| self.emptiest_disk())
            else {
                break;
            };
            let _room = self.reserve(disk, bytes).ok_or(WriteError::NoRoom)?;
            let Err(error) = self.write_file(version, disk, &blocks, content.clone()) else {
                return Ok(());
            };
            match error.kind() {
                _ if is_out_of_resources(&error) => return Err(error.into()),
                io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded if attempt == 0 => {
                    let charged = self.catalog.lock().charged(disk);
                    self.evict_to(
                        disk,
                        charged.saturating_sub(bytes + EMERGENCY_BYTES.min(charged / 4).max(bytes)),
                    );
                }
                _ => self.disk(disk).note_write_error(&error),
            }
            failure = error.into();
        }
        Err(failure)
    }

    fn write_file(
        &self,
        version: &Held,
        disk: DiskNumber,
        blocks: &Blocks,
        mut content: Pieces,
    ) -> io::Result<()> {
        let layout = version.layout;
        let chunk = layout.chunk_of(blocks.start);
        let stored = layout.in_file(blocks, version.length());
        buffer::for_write(stored.end - stored.start, |slots| {
            version.cipher().ok_or(io::ErrorKind::InvalidData)?.seal(
                blocks.start,
                &mut content,
                slots,
            )?;
            let io = version.io.lock();
            // Another flight may have placed the chunk meanwhile, and a file may have been deleted.
            let placed = version
                .placement
                .read()
                .chunks
                .get(&chunk)
                .copied()
                .filter(|&disk| self.disk(disk).is_writable());
            let file = match placed.map(|_| self.chunk_file(version, chunk, Some(&io))) {
                Some(Ok(file)) if file.metadata()?.nlink() > 0 => file,
                Some(Err(error)) if is_out_of_resources(&error) => return Err(error),
                _ => {
                    self.drop_blocks(version, layout.chunk(chunk), &io);
                    let file = Arc::new(self.disk(disk).open_chunk(version.id, chunk, true)?);
                    self.open_files.insert((version.id, chunk), file.clone());
                    version.place(|placement| _ = placement.chunks.insert(chunk, disk));
                    file
                }
            };
            if let Err(error) = self.write_slots(version, chunk, &file, slots, stored.start) {
                // The next try must not write through a descriptor that was opened read-only.
                self.drop_blocks(version, blocks.clone(), &io);
                self.open_files.remove(&(version.id, chunk));
                return Err(error);
            }
            version.place(|placement| _ = placement.present.insert_range(blocks.clone()));
            self.account(version, blocks);
            Ok(())
        })
    }

    fn write_slots(
        &self,
        version: &Held,
        chunk: u32,
        file: &File,
        slots: &[u8],
        at: u64,
    ) -> io::Result<()> {
        let disk = version.placement.read().chunks.get(&chunk).map(|&disk| self.disk(disk));
        if version.role() == Role::Unsent {
            file.write_all_at(slots, at)?;
            platform::start_writing_out(file, at, slots.len());
            return Ok(());
        }
        let streaming = version.length() >= STREAM_LENGTH
            && slots.len() >= STREAM_WRITE
            && slots.len().is_multiple_of(buffer::PAGE);
        let Some(disk) = disk.filter(|_| streaming) else { return file.write_all_at(slots, at) };
        let (way, began) = (disk.pace.choose(), Instant::now());
        if way == Way::Buffered {
            file.write_all_at(slots, at)?;
        } else if platform::write_direct(&disk.chunk_path(version.id, chunk), slots, at).is_err() {
            disk.pace.record(way, 1, Duration::from_secs(1));
            return file.write_all_at(slots, at);
        }
        disk.pace.record(way, slots.len(), began.elapsed());
        Ok(())
    }

    /// Forgets blocks of one chunk and frees their space.
    pub(super) fn drop_blocks(&self, version: &Held, mut blocks: Blocks, io: &MutexGuard<()>) {
        let layout = version.layout;
        let chunk = layout.chunk_of(blocks.start);
        let Some(disk) = version.placement.read().chunks.get(&chunk).copied() else { return };
        version.place(|placement| _ = placement.present.remove_range(blocks.clone()));
        let others_remain =
            version.placement.read().present.range_cardinality(layout.chunk(chunk)) > 0;
        let punch = || {
            platform::punch_hole(
                &*self.chunk_file(version, chunk, Some(io))?,
                layout.in_file(&blocks, u64::MAX),
            )
        };
        if !others_remain || punch().is_err_and(|error| error.kind() == io::ErrorKind::Unsupported)
        {
            blocks = layout.chunk(chunk);
            version.place(|placement| {
                placement.present.remove_range(blocks.clone());
                placement.chunks.remove(&chunk);
            });
            self.delete_chunk(version.id, chunk, disk);
        }
        self.account(version, &blocks);
        self.kept_trouble.fetch_or(self.is_kept(version.id), Ordering::Relaxed);
    }

    pub(super) fn delete_chunk(&self, version: super::VersionId, chunk: u32, disk: DiskNumber) {
        self.open_files.remove(&(version, chunk));
        self.hot_bodies.remove(&version);
        if let Err(error) = files::remove(&self.disk(disk).chunk_path(version, chunk)) {
            self.disk(disk).note_write_error(&error);
        }
    }

    /// Tells the catalog and the index of a change to blocks of one chunk.
    pub(super) fn account(&self, version: &Held, blocks: &Blocks) {
        let (layout, now) = (version.layout, clock::now());
        let chunk = layout.chunk_of(blocks.start);
        let placement = version.placement.read();
        let disk = placement.chunks.get(&chunk).copied().unwrap_or_default();
        let mut catalog = self.catalog.lock();
        for region in layout.regions(blocks) {
            let bytes =
                layout.disk_bytes(&placement.present, layout.region(region), version.length());
            catalog.set_region(version.id, region, disk, bytes, now);
        }
        drop((catalog, placement));
        self.save_chunk_later(version, chunk);
    }
}
