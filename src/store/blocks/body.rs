//! One version's bytes: their length and key, and which of their blocks lie on which disk.

use std::collections::BTreeMap;
use std::io;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use bytes::{Buf, Bytes};
use parking_lot::{Mutex, MutexGuard, RwLock, RwLockReadGuard};
use roaring::RoaringBitmap;

use super::buffer;
use super::cipher::BlockCipher;
use super::disk::DiskNumber;
use super::layout::{BlockRange, Layout};
use super::pieces::Pieces;
use crate::policy::range::Span;
use crate::store::keys::{Key, VersionId};

/// The length of a body that is still arriving with none stated.
pub const UNKNOWN: u64 = u64::MAX;

/// Blocks read at once. Their slots are still in the core's own cache when they are opened.
const DECRYPT_STEP: u32 = 9;

/// The disk of each chunk that has a file.
pub type Chunks = BTreeMap<u32, DiskNumber>;

/// Shows that a body's `io` lock is held.
pub type IoGuard<'a> = MutexGuard<'a, ()>;

#[derive(Default)]
pub struct Placement {
    pub present: RoaringBitmap,
    pub chunks: Chunks,
}

pub struct Body {
    pub(super) id: VersionId,
    pub(super) layout: Layout,
    key: Key,
    cipher: OnceLock<Option<BlockCipher>>,
    length: AtomicU64,
    /// All of a body that is too small to deserve a file.
    inline: OnceLock<Bytes>,
    placement: RwLock<Placement>,
    complete: AtomicBool,
    /// Held while files are opened or changed, so that the bitmap and the files agree.
    io: Mutex<()>,
}

impl Body {
    pub fn new(id: VersionId, layout: Layout, key: Key, length: u64) -> Self {
        Self {
            id,
            layout,
            key,
            cipher: OnceLock::new(),
            length: AtomicU64::new(length),
            inline: OnceLock::new(),
            placement: RwLock::default(),
            complete: AtomicBool::new(length == 0),
            io: Mutex::default(),
        }
    }

    pub fn key(&self) -> &Key {
        &self.key
    }

    /// `UNKNOWN` until the body has ended, where the origin stated none.
    pub fn length(&self) -> u64 {
        self.length.load(Ordering::Acquire)
    }

    /// False if the length was known already.
    pub fn set_length(&self, length: u64) -> bool {
        let was_unknown = self
            .length
            .compare_exchange(UNKNOWN, length, Ordering::AcqRel, Ordering::Acquire)
            .is_ok();
        if was_unknown {
            self.update_complete(&self.placement.write());
        }
        was_unknown
    }

    pub fn inline(&self) -> Option<&Bytes> {
        self.inline.get()
    }

    /// The first content that it is given stays.
    pub fn set_inline(&self, content: Bytes) {
        self.inline.get_or_init(|| content);
        self.update_complete(&self.placement.write());
    }

    pub fn lock_io(&self) -> IoGuard<'_> {
        self.io.lock()
    }

    pub fn placement(&self) -> RwLockReadGuard<'_, Placement> {
        self.placement.read()
    }

    pub fn chunks(&self) -> Chunks {
        self.placement.read().chunks.clone()
    }

    pub fn has_chunks(&self) -> bool {
        !self.placement.read().chunks.is_empty()
    }

    pub fn disk_of(&self, chunk: u32) -> Option<DiskNumber> {
        self.placement.read().chunks.get(&chunk).copied()
    }

    pub fn take_chunks(&mut self) -> Chunks {
        std::mem::take(&mut self.placement.get_mut().chunks)
    }

    /// Takes in the blocks that a record lists, unless the chunk now lies elsewhere. True if any was new.
    pub fn adopt(&self, chunk: u32, disk: DiskNumber, blocks: &RoaringBitmap) -> bool {
        let mut placement = self.placement.write();
        let placed = *placement.chunks.entry(chunk).or_insert(disk);
        let grows = placed == disk && !blocks.is_subset(&placement.present);
        if grows {
            placement.present |= blocks;
        }
        self.update_complete(&placement);
        grows
    }

    pub(super) fn add_chunk(&self, chunk: u32, disk: DiskNumber) {
        self.placement.write().chunks.insert(chunk, disk);
    }

    pub(super) fn remove_chunk(&self, chunk: u32) {
        let mut placement = self.placement.write();
        placement.present.remove_range(self.layout.chunk(chunk));
        placement.chunks.remove(&chunk);
        self.update_complete(&placement);
    }

    pub(super) fn add_blocks(&self, blocks: BlockRange) {
        let mut placement = self.placement.write();
        placement.present.insert_range(blocks);
        self.update_complete(&placement);
    }

    pub(super) fn remove_blocks(&self, blocks: BlockRange) {
        let mut placement = self.placement.write();
        placement.present.remove_range(blocks);
        self.update_complete(&placement);
    }

    /// Keeps the quick answer of `is_complete` in step. The placement is locked for writing.
    fn update_complete(&self, placement: &Placement) {
        let blocks = self.length().div_ceil(self.layout.payload());
        let complete = self.inline.get().is_some() || placement.present.len() == blocks;
        self.complete.store(complete, Ordering::Release);
    }

    pub fn is_complete(&self) -> bool {
        self.complete.load(Ordering::Acquire)
    }

    /// The first byte of `span` whose block is absent.
    pub fn first_missing(&self, span: &Span) -> Option<u64> {
        let span = span.start..span.end.min(self.length());
        if self.is_complete() || span.is_empty() {
            return None;
        }
        let blocks = self.layout.blocks(&span);
        let present = &self.placement.read().present;
        if present.contains_range(blocks.clone()) {
            return None;
        }
        let (mut held, mut lacking) = (blocks.start, blocks.end);
        while lacking - held > 1 {
            let middle = held + (lacking - held) / 2;
            if present.contains_range(held..middle) { held = middle } else { lacking = middle }
        }
        Some(self.layout.offset(held).max(span.start))
    }

    /// The first byte of `span` whose block is present.
    pub fn first_present(&self, span: &Span) -> Option<u64> {
        if self.is_complete() {
            return (!span.is_empty()).then_some(span.start);
        }
        let block = self.placement.read().present.range(self.layout.blocks(span)).next()?;
        Some(self.layout.offset(block).max(span.start))
    }

    /// The cached bytes, in order.
    pub fn cached_spans(&self) -> Vec<Span> {
        let length = self.length();
        if self.is_complete() {
            return (length > 0).then_some(0..length).into_iter().collect();
        }
        let placement = self.placement.read();
        let mut blocks = placement.present.iter();
        std::iter::from_fn(|| blocks.next_range())
            .map(|run| self.layout.span(&(*run.start()..run.end() + 1), length))
            .collect()
    }

    /// A start of `span` in blocks that are present and lie in one file.
    pub fn readable(&self, span: &Span) -> Option<BlockRange> {
        let blocks =
            self.layout.blocks(&(span.start..self.first_missing(span).unwrap_or(span.end)));
        let chunk = self.layout.chunk(self.layout.chunk_of(blocks.start));
        (!blocks.is_empty()).then(|| blocks.start..blocks.end.min(chunk.end))
    }

    /// The present blocks that adjoin `block` within `bounds`, if it is present and the length is known.
    pub(super) fn run_around(&self, block: u32, bounds: BlockRange) -> Option<BlockRange> {
        let present = &self.placement.read().present;
        let is_absent = |other: &u32| !present.contains(*other);
        if self.length() == UNKNOWN || is_absent(&block) {
            return None;
        }
        if present.contains_range(bounds.clone()) {
            return Some(bounds);
        }
        let start = (bounds.start..block).rfind(is_absent).map_or(bounds.start, |gap| gap + 1);
        Some(start..(block..bounds.end).find(is_absent).unwrap_or(bounds.end))
    }

    fn cipher(&self) -> Option<&BlockCipher> {
        self.cipher.get_or_init(|| BlockCipher::new(&self.key, self.id, self.layout)).as_ref()
    }

    /// Encrypts blocks of one chunk, and lends their slots to `write`.
    pub fn seal(
        &self,
        blocks: &BlockRange,
        mut content: Pieces,
        write: impl FnOnce(&[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let stored = self.layout.in_file(blocks, self.length());
        buffer::for_write(stored.end - stored.start, |slots| {
            let cipher = self.cipher().ok_or(io::ErrorKind::InvalidData)?;
            cipher.seal(blocks.start, &mut content, slots)?;
            write(slots)
        })
    }

    /// Decrypts blocks of one chunk, whose slots `read` fetches from an offset in its file.
    pub(super) fn decrypt(
        &self,
        blocks: &BlockRange,
        read: impl Fn(&mut [u8], u64) -> io::Result<()>,
    ) -> io::Result<buffer::Plain> {
        let plain = self.layout.span(blocks, self.length());
        let mut content = buffer::Plain::new((plain.end - plain.start) as usize);
        self.decrypt_into(blocks, content.as_mut(), read).map(|()| content)
    }

    pub(super) fn decrypt_into(
        &self,
        blocks: &BlockRange,
        content: &mut [u8],
        read: impl Fn(&mut [u8], u64) -> io::Result<()>,
    ) -> io::Result<()> {
        let (cipher, length) = (self.cipher().ok_or(io::ErrorKind::InvalidData)?, self.length());
        let parts = content.chunks_mut((self.layout.offset(DECRYPT_STEP)) as usize);
        for (first, part) in blocks.clone().step_by(DECRYPT_STEP as usize).zip(parts) {
            let stored =
                self.layout.in_file(&(first..blocks.end.min(first + DECRYPT_STEP)), length);
            buffer::for_read(stored.end - stored.start, |slots| {
                read(slots, stored.start)?;
                cipher
                    .open(first, slots, part)
                    .map_err(|_| io::Error::from(io::ErrorKind::InvalidData))
            })?;
        }
        Ok(())
    }

    /// The part of decrypted `blocks` that lies in `span`.
    pub(super) fn cut(&self, blocks: &BlockRange, content: buffer::Plain, span: &Span) -> Bytes {
        let first = self.layout.offset(blocks.start);
        let end = ((span.end - first) as usize).min(content.as_ref().len());
        let mut bytes = Bytes::from_owner(content);
        bytes.truncate(end);
        bytes.advance((span.start - first) as usize);
        bytes
    }
}
