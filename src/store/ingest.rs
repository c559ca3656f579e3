//! Taking in a version's bytes: choosing a disk, reserving room, evicting for it, and trying again.

use std::io;

use bytes::Buf;
use parking_lot::Mutex;

use super::blocks::{BlockRange, Blocks, DiskNumber, MAX_INLINE, Pieces, is_out_of_resources};
use super::evictor::Evictor;
use super::object::{Objects, VersionHandle};
use super::space::Space;
use crate::clock;
use crate::metrics::Metrics;
use crate::policy::range::Span;

/// What is freed at once when a file system turns out to be full.
const EMERGENCY_BYTES: u64 = 16 << 20;

/// Milliseconds without a refusal after which a write that succeeds shows that the trouble is over.
const RECOVERED_AFTER: u64 = 1000;

/// Milliseconds for which a write that found no room counts against health.
const REFUSAL_MEMORY: u64 = 30_000;

#[derive(Debug, thiserror::Error)]
pub enum WriteError {
    #[error("no storage directory has room")]
    NoRoom,
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// When a write last found no room, and why.
#[derive(Default)]
pub struct LastRefusal(Mutex<Option<(u64, String)>>);

impl LastRefusal {
    fn record(&self, error: &WriteError) {
        *self.0.lock() = Some((clock::now(), error.to_string()));
    }

    fn record_success(&self) {
        self.0.lock().take_if(|(at, _)| clock::now() > *at + RECOVERED_AFTER);
    }

    /// The cause, while it still counts against health.
    pub fn recent(&self) -> Option<String> {
        let (at, cause) = self.0.lock().clone()?;
        (clock::now() < at + REFUSAL_MEMORY).then_some(cause)
    }
}

/// Whether a version's body lies in its record, so that writing it touches no disk.
pub fn writes_inline(version: &VersionHandle) -> bool {
    version.length() <= MAX_INLINE
}

pub struct Ingest<'a> {
    pub blocks: &'a Blocks,
    pub space: &'a Space,
    pub objects: &'a Objects,
    pub evictor: Evictor<'a>,
    pub last_refusal: &'a LastRefusal,
    pub metrics: &'a Metrics,
}

impl Ingest<'_> {
    /// Stores whole blocks from `first` on, skipping those that are present.
    pub fn write(
        &self,
        version: &VersionHandle,
        first: u32,
        mut content: Pieces,
    ) -> Result<(), WriteError> {
        if writes_inline(version) {
            if first == 0 && content.remaining() as u64 == version.length() {
                self.objects.set_inline(version, content);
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
                self.write_and_count(version, start..stop, &run)?;
            }
            at = stop;
        }
        Ok(())
    }

    fn write_and_count(
        &self,
        version: &VersionHandle,
        span: Span,
        content: &Pieces,
    ) -> Result<(), WriteError> {
        if let Err(error) = self.write_run(version, version.layout.blocks(&span), content) {
            self.metrics.refused_writes.add(1);
            self.last_refusal.record(&error);
            return Err(error);
        }
        self.last_refusal.record_success();
        self.metrics.written_bytes.add(span.end - span.start);
        if version.is_complete() {
            self.objects.verifier().verify_later(version);
        }
        Ok(())
    }

    /// Tries again after making room, or on another disk.
    fn write_run(
        &self,
        version: &VersionHandle,
        blocks: BlockRange,
        content: &Pieces,
    ) -> Result<(), WriteError> {
        let chunk = version.layout.chunk_of(blocks.start);
        let bytes = blocks.len() as u64 * u64::from(version.layout.slot);
        let mut failure = WriteError::NoRoom;
        for attempt in 0..3 {
            let Some(disk) = self.choose_disk(version, chunk) else {
                break;
            };
            let evict_to = |target| self.evictor.evict_to(disk, target);
            let room = self.space.reserve(disk, bytes, evict_to).ok_or(WriteError::NoRoom)?;
            let Err(error) = self.objects.bodies().write(version, disk, &blocks, content.clone())
            else {
                // The catalog does not list a removed version, so its room stays reserved.
                if version.add_to_footprint(disk, bytes) {
                    room.keep();
                }
                return Ok(());
            };
            match error.kind() {
                _ if is_out_of_resources(&error) => return Err(error.into()),
                io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded if attempt == 0 => {
                    self.evict_for_full_disk(disk, bytes);
                }
                _ => self.blocks.disk(disk).record_write_error(&error),
            }
            failure = error.into();
        }
        Err(failure)
    }

    /// The chunk's own disk while that takes writes, or else the emptiest.
    fn choose_disk(&self, version: &VersionHandle, chunk: u32) -> Option<DiskNumber> {
        let placed = version.body().disk_of(chunk);
        placed
            .filter(|&disk| self.blocks.disk(disk).is_writable())
            .or_else(|| self.space.emptiest_disk())
    }

    /// The file system is full though the catalog had room.
    fn evict_for_full_disk(&self, disk: DiskNumber, bytes: u64) {
        let charged = self.space.charged(disk);
        let spare = EMERGENCY_BYTES.min(charged / 4).max(bytes);
        self.evictor.evict_to(disk, charged.saturating_sub(bytes + spare));
    }
}
