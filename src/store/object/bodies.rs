//! Reading, writing and dropping a version's blocks, with the catalog and the index kept in step.
//! Blocks that turn out to be damaged are dropped, so that they are fetched again.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::dirty::DirtyQueue;
use super::entry::VersionHandle;
use super::version::{Role, Version};
use crate::clock;
use crate::metrics::Metrics;
use crate::policy::range::Span;
use crate::store::blocks::{
    BlockRange, Blocks, DiskNumber, Flush, IoGuard, Pieces, Wait, is_out_of_resources,
};
use crate::store::space::Space;

/// Damage seldom comes alone, so this many blocks after a bad one are checked and mended with it.
const CHECK_AHEAD: u32 = 256;

/// Why blocks are read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    /// Someone waits for them, so those on a disk that has gone are dropped and fetched again.
    Content,
    /// Those stay, as the disk may come back.
    Check,
}

pub struct Bodies {
    blocks: Arc<Blocks>,
    space: Arc<Space>,
    dirty: Arc<DirtyQueue>,
    metrics: Arc<Metrics>,
}

impl Bodies {
    pub(super) fn new(
        blocks: Arc<Blocks>,
        space: Arc<Space>,
        dirty: Arc<DirtyQueue>,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self { blocks, space, dirty, metrics }
    }

    /// A start of `span`, or None if its first block is absent or has just been found damaged.
    pub fn read(
        &self,
        version: &VersionHandle,
        span: &Span,
        need: Need,
    ) -> io::Result<Option<Bytes>> {
        let body = version.body();
        if body.inline().is_some() {
            return Ok(self.blocks.read_now(body, span));
        }
        for checked in [false, true] {
            let Some(blocks) = body.readable(span) else { break };
            let error = match self.blocks.read(body, &blocks, span) {
                Ok(bytes) => return Ok(Some(bytes)),
                Err(error) => error,
            };
            if is_out_of_resources(&error) {
                return Err(error);
            }
            // It cannot be fetched again, and the disk may recover, so nothing is dropped.
            if version.role() == Role::Unsent {
                let message = format!("an unsent write cannot be read from its disk: {error}");
                return Err(io::Error::new(error.kind(), message));
            }
            if need == Need::Check && self.blocks.has_lost_disk(body, blocks.start) {
                break;
            }
            if checked {
                self.drop_blocks(version, blocks, &body.lock_io());
            } else {
                self.check_blocks(version, blocks.start..blocks.end + CHECK_AHEAD, need)?;
            }
        }
        Ok(None)
    }

    /// A start of `span`, from blocks that enter memory for it. A removed version's never do.
    pub fn promote(&self, version: &Version, span: &Span, wait: Wait) -> Option<Bytes> {
        if version.is_removed() {
            return None;
        }
        let piece = self.blocks.promote(version.body(), span, wait)?;
        if version.is_removed() {
            self.forget(version);
        }
        Some(piece)
    }

    /// Drops a version's blocks from memory.
    pub(super) fn forget(&self, version: &Version) {
        self.blocks.forget(version.body());
    }

    /// Checks the tags of those of `blocks` that lie in the first one's chunk, and drops the
    /// blocks that fail. Returns how many did.
    pub fn check_blocks(
        &self,
        version: &VersionHandle,
        blocks: BlockRange,
        need: Need,
    ) -> io::Result<u64> {
        let chunk = version.layout.chunk_of(blocks.start);
        // Under the lock, a failure cannot be just an eviction or a write in progress.
        let io = version.body().lock_io();
        let damaged = self.blocks.find_damaged(version.body(), blocks, &io)?;
        let is_away = |&block| self.blocks.has_lost_disk(version.body(), block);
        if need == Need::Check && damaged.first().is_some_and(is_away) {
            return Ok(0);
        }
        for run in damaged.chunk_by(|a, b| a + 1 == *b) {
            self.drop_blocks(version, run[0]..run[0] + run.len() as u32, &io);
        }
        if !damaged.is_empty() {
            self.metrics.repaired_blocks.add(damaged.len() as u64);
            tracing::warn!(version = %version.id, chunk, blocks = damaged.len(), "dropped damaged or missing blocks");
        }
        Ok(damaged.len() as u64)
    }

    /// Stores blocks of one chunk, in a new file on `disk` if the chunk has none. Room must be reserved.
    pub fn write(
        &self,
        version: &VersionHandle,
        disk: DiskNumber,
        blocks: &BlockRange,
        content: Pieces,
    ) -> io::Result<()> {
        let body = version.body();
        let chunk = version.layout.chunk_of(blocks.start);
        body.seal(blocks, content, |slots| {
            let io = body.lock_io();
            // Another flight may have placed the chunk meanwhile, and a file may have been deleted.
            let file = match self.blocks.open_for_writing(body, chunk, &io)? {
                Some(file) => file,
                None => {
                    self.drop_blocks(version, version.layout.chunk(chunk), &io);
                    self.blocks.create_chunk(body, chunk, disk, &io)?
                }
            };
            let flush = if version.role() == Role::Unsent { Flush::Soon } else { Flush::Whenever };
            if let Err(error) = self.blocks.write(body, blocks, &file, slots, flush, &io) {
                // The next try must not write through a descriptor that was opened read-only.
                self.drop_blocks(version, blocks.clone(), &io);
                self.blocks.close_chunk(version.id, chunk);
                return Err(error);
            }
            self.account(version, blocks);
            Ok(())
        })
    }

    /// Drops a region, unless a reader has yet to read some of it. True if it went.
    pub fn evict_region(&self, version: &VersionHandle, region: u32) -> bool {
        let blocks = version.layout.region(region);
        let io = version.body().lock_io();
        if version.readers.is_awaited(&version.layout.span(&blocks, u64::MAX)) {
            return false;
        }
        self.drop_blocks(version, blocks, &io);
        version.accesses.forget(region);
        true
    }

    /// Forgets the blocks that lie on absent disks, so that they are fetched to the others.
    pub fn drop_unreachable_blocks(&self, version: &VersionHandle) {
        let io = version.body().lock_io();
        for (chunk, disk) in version.body().chunks() {
            if !self.blocks.disk(disk).is_present() {
                self.drop_blocks(version, version.layout.chunk(chunk), &io);
            }
        }
    }

    fn drop_blocks(&self, version: &VersionHandle, blocks: BlockRange, io: &IoGuard) {
        let Some(dropped) = self.blocks.remove(version.body(), blocks, io) else { return };
        self.account(version, &dropped);
        if self.space.is_kept(version.id) {
            self.space.request_repair();
        }
    }

    /// Tells the catalog and the index of a change to blocks of one chunk.
    pub fn account(&self, version: &VersionHandle, blocks: &BlockRange) {
        let layout = version.layout;
        let chunk = layout.chunk_of(blocks.start);
        let placement = version.body().placement();
        let disk = placement.chunks.get(&chunk).copied().unwrap_or_default();
        let size =
            |region| layout.disk_bytes(&placement.present, layout.region(region), version.length());
        let sizes = layout.regions(blocks).map(|region| (region, size(region)));
        self.space.set_regions(version.id, disk, sizes, clock::now());
        drop(placement);
        self.dirty.add_chunk(version, chunk);
    }
}
