//! The arithmetic between bytes, blocks, regions and chunks.

use std::ops::Range;

use roaring::RoaringBitmap;
use serde::{Deserialize, Serialize};

use crate::policy::range::Span;

pub const NONCE: usize = 12;
pub const TAG: usize = 16;
const PAGE: u64 = 4096;

/// Small enough that a seek fetches and decrypts little more than it needs, and large enough that
/// AES-GCM runs at full speed.
const SLOT: u32 = 16 << 10;

/// Bodies up to this size are sealed inside their index record.
pub const MAX_INLINE: u64 = 4096;

pub type BlockRange = Range<u32>;

/// A version's geometry, recorded with it so that defaults can change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    /// Bytes of nonce, ciphertext and tag.
    pub slot: u32,
    /// A region is the unit of eviction.
    pub region_blocks: u32,
    /// A chunk is one file, and the unit of placement on a disk.
    pub chunk_blocks: u32,
}

impl Layout {
    /// A few thousand regions to a cache make eviction precise and its bookkeeping small.
    pub fn for_capacity(bytes: u64) -> Self {
        let region = 1 << (bytes / 2048).clamp(256 << 10, 16 << 20).ilog2();
        let region_blocks = region / SLOT;
        Self { slot: SLOT, region_blocks, chunk_blocks: 16 * region_blocks }
    }

    /// Bytes of content in a block.
    pub fn payload(self) -> u64 {
        u64::from(self.slot) - (NONCE + TAG) as u64
    }

    /// Blocks are numbered in 32 bits, and whole chunks must be too.
    pub fn max_length(self) -> u64 {
        self.offset(u32::MAX - 2 * self.chunk_blocks)
    }

    pub fn offset(self, block: u32) -> u64 {
        u64::from(block) * self.payload()
    }

    pub fn block_at(self, offset: u64) -> u32 {
        u32::try_from(offset / self.payload()).unwrap_or(u32::MAX)
    }

    pub fn floor(self, offset: u64) -> u64 {
        offset - offset % self.payload()
    }

    pub fn ceil(self, offset: u64) -> u64 {
        offset.checked_next_multiple_of(self.payload()).unwrap_or(u64::MAX)
    }

    /// The blocks that a span touches.
    pub fn blocks(self, span: &Span) -> BlockRange {
        let first = self.block_at(span.start);
        first..if span.is_empty() { first } else { self.block_at(span.end - 1).saturating_add(1) }
    }

    pub fn span(self, blocks: &BlockRange, length: u64) -> Span {
        self.offset(blocks.start).min(length)..self.offset(blocks.end).min(length)
    }

    pub fn chunk_of(self, block: u32) -> u32 {
        block / self.chunk_blocks
    }

    pub fn chunk(self, chunk: u32) -> BlockRange {
        chunk * self.chunk_blocks..(chunk + 1) * self.chunk_blocks
    }

    pub fn region(self, region: u32) -> BlockRange {
        region * self.region_blocks..(region + 1) * self.region_blocks
    }

    pub fn regions(self, blocks: &BlockRange) -> Range<u32> {
        blocks.start / self.region_blocks..blocks.end.div_ceil(self.region_blocks)
    }

    /// Where blocks of one chunk lie in its file. The last block of a version is shorter than a slot.
    pub fn in_file(self, blocks: &BlockRange, length: u64) -> Span {
        let start = u64::from(blocks.start % self.chunk_blocks) * u64::from(self.slot);
        let content = self.span(blocks, length);
        let count = (content.end - content.start).div_ceil(self.payload());
        start..start + (content.end - content.start) + count * (NONCE + TAG) as u64
    }

    /// What a whole version of this length takes, with its records in the index and the journal.
    pub fn disk_size(self, length: u64) -> u64 {
        if length <= MAX_INLINE {
            // As the index is charged for it, and twice in the journal.
            return 7 * length + 2 * PAGE;
        }
        let slots = length.div_ceil(self.payload()).saturating_mul(self.slot.into());
        slots.min(length.saturating_add(length / 512 + PAGE)).saturating_add(2 * PAGE)
    }

    /// The pages that those of `blocks` that are present take on disk.
    pub fn disk_bytes(self, present: &RoaringBitmap, blocks: BlockRange, length: u64) -> u64 {
        let whole = present.range_cardinality(blocks.clone()) * u64::from(self.slot);
        let last = self.block_at(length);
        if length.is_multiple_of(self.payload())
            || !blocks.contains(&last)
            || !present.contains(last)
        {
            return whole;
        }
        whole - u64::from(self.slot)
            + (length % self.payload() + (NONCE + TAG) as u64).next_multiple_of(PAGE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LAYOUT: Layout = Layout { slot: SLOT, region_blocks: 2, chunk_blocks: 4 };
    const BLOCK: u64 = 16_356;

    #[test]
    fn a_span_touches_only_the_blocks_that_hold_its_bytes() {
        assert_eq!(LAYOUT.blocks(&(0..BLOCK)), 0..1);
        assert_eq!(LAYOUT.blocks(&(BLOCK - 1..BLOCK + 1)), 0..2);
        assert_eq!(LAYOUT.blocks(&(BLOCK + 5..BLOCK + 5)), 1..1);
        assert_eq!(LAYOUT.blocks(&(1 << 40..u64::MAX)), 67_223_748..u32::MAX);
    }

    #[test]
    fn the_last_block_takes_only_what_it_needs() {
        let length = 5 * BLOCK + 100;
        assert_eq!(LAYOUT.in_file(&(4..6), length), 0..16_384 + 128);
        assert_eq!(LAYOUT.in_file(&(1..3), length), 16_384..3 * 16_384);
        assert_eq!(LAYOUT.disk_bytes(&(0..6).collect(), 4..8, length), 16_384 + 4096);
        assert_eq!(LAYOUT.disk_bytes(&(0..5).collect(), 4..8, length), 16_384);
    }

    #[test]
    fn regions_grow_with_the_cache_between_bounds() {
        let region = |bytes| Layout::for_capacity(bytes).region_blocks * SLOT;
        assert_eq!([32 << 20, 10 << 30, 1 << 50].map(region), [256 << 10, 4 << 20, 16 << 20]);
    }
}
