//! The memory tier: decrypted blocks that responses share without copying.
//!
//! Its unit is a segment, a run of blocks large enough for one efficient write to a socket. The
//! [`History`] of reads decides which segments enter, and the least recently used ones make way.
//! A segment counts against the limit until the last response that holds it has been sent.

mod buffer;
mod history;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::layout::{BlockRange, Layout};
use crate::policy::range::Span;
use crate::store::keys::VersionId;
pub use buffer::{Buffer, Room};
use history::History;

/// Half a mebibyte. Chunks are whole numbers of segments.
const SEGMENT_BLOCKS: u32 = 32;
/// Seconds without a read after which memory is given back.
pub const IDLE_SECONDS: u32 = 120;
/// Segments that make way for one. More than that shows that responses are holding them.
const MOST_DISPLACED: usize = 128;
/// To displace another, a segment's misses must have cost this many times its size: once for
/// decrypting it whole, and once for reading the other from the disk again.
const PRICE_OF_A_PLACE: u64 = 2;

/// A version, and the number of a segment in it.
type Key = (VersionId, u32);

struct Segment {
    /// The offset of its first byte in the version.
    start: u64,
    bytes: Bytes,
    /// By [`State::reads`].
    last_read: u64,
    /// By [`State::seconds`].
    last_second: u32,
}

struct State {
    segments: LruCache<Key, Segment>,
    history: History,
    /// The capacity, or less while the machine is short of memory.
    limit: u64,
    /// Counts reads, to tell which of two came first.
    reads: u64,
    seconds: u32,
}

pub struct MemoryTier {
    capacity: u64,
    state: Mutex<State>,
    /// What all buffers take, in the tier or not.
    held: Arc<AtomicU64>,
}

/// The blocks of the segment that a block lies in.
pub fn segment_around(block: u32) -> BlockRange {
    let first = block - block % SEGMENT_BLOCKS;
    first..first.saturating_add(SEGMENT_BLOCKS)
}

fn key(version: VersionId, layout: Layout, offset: u64) -> Key {
    (version, layout.block_at(offset) / SEGMENT_BLOCKS)
}

impl Segment {
    fn cut(&self, span: &Span) -> Option<Bytes> {
        let end = span.end.min(self.start + self.bytes.len() as u64);
        let within = span.start.checked_sub(self.start).filter(|_| span.start < end)?;
        Some(self.bytes.slice(within as usize..(end - self.start) as usize))
    }
}

impl MemoryTier {
    pub fn new(capacity: u64) -> Self {
        let state = State {
            segments: LruCache::unbounded(),
            history: History::new(capacity),
            limit: capacity,
            reads: 0,
            seconds: 0,
        };
        Self { capacity, state: Mutex::new(state), held: Arc::default() }
    }

    pub fn held_bytes(&self) -> u64 {
        self.held.load(Relaxed)
    }

    /// A start of `span`.
    pub fn get(&self, version: VersionId, layout: Layout, span: &Span) -> Option<Bytes> {
        let State { segments, reads, seconds, .. } = &mut *self.state.lock();
        let segment = segments.get_mut(&key(version, layout, span.start))?;
        *reads += 1;
        (segment.last_read, segment.last_second) = (*reads, *seconds);
        segment.cut(span)
    }

    /// Records a read that the tier did not serve.
    pub fn record_miss(&self, version: VersionId, layout: Layout, span: &Span) {
        let State { history, reads, .. } = &mut *self.state.lock();
        let mut at = span.start;
        while at < span.end {
            let end = layout.offset(segment_around(layout.block_at(at)).end).min(span.end);
            *reads += 1;
            let decrypted = layout.ceil(end) - layout.offset(layout.block_at(at));
            history.record(key(version, layout, at), at..end, decrypted, *reads);
            at = end;
        }
    }

    /// Room for a segment of `size` bytes, if a read that starts at `offset` earns it a place.
    ///
    /// While there is room, a second read of the same bytes does. After that it takes a third, and
    /// only what went unread while the misses ran up [`PRICE_OF_A_PLACE`] makes way. So a loop over
    /// more than fits keeps a part of it, and random reads do not churn the tier.
    pub fn admit(
        &self,
        version: VersionId,
        layout: Layout,
        span: &Span,
        size: usize,
    ) -> Option<Room> {
        let State { segments, history, limit, .. } = &mut *self.state.lock();
        let end = layout.offset(segment_around(layout.block_at(span.start)).end).min(span.end);
        let earlier =
            history.earlier_reads(key(version, layout, span.start), &(span.start..end))?;
        let (needed, mut displaced) = (Buffer::cost(size), 0);
        while self.held_bytes() + needed > *limit {
            let (_, oldest) = segments.peek_lru()?;
            let is_paid = earlier.cost_since(oldest.last_read) >= PRICE_OF_A_PLACE * size as u64;
            if !is_paid || !earlier.is_repeated || needed > *limit || displaced == MOST_DISPLACED {
                return None;
            }
            segments.pop_lru();
            displaced += 1;
        }
        Some(Room::new(&self.held, size))
    }

    /// Keeps a filled buffer whose first byte is at `start`, and returns the start of `span` from it.
    pub fn insert(
        &self,
        version: VersionId,
        layout: Layout,
        start: u64,
        buffer: Buffer,
        span: &Span,
    ) -> Option<Bytes> {
        let (key, bytes) = (key(version, layout, start), Bytes::from_owner(buffer));
        let mut state = self.state.lock();
        let segment = Segment { start, bytes, last_read: state.reads, last_second: state.seconds };
        let piece = segment.cut(span);
        state.history.forget(key);
        state.segments.put(key, segment);
        piece
    }

    /// Drops the segments that hold any of these blocks.
    pub fn remove(&self, version: VersionId, blocks: &BlockRange) {
        let numbers = blocks.start / SEGMENT_BLOCKS..blocks.end.div_ceil(SEGMENT_BLOCKS);
        let mut state = self.state.lock();
        if !state.segments.is_empty() {
            let removed: Vec<_> =
                numbers.filter_map(|number| state.segments.pop(&(version, number))).collect();
            // Unmapping is slow, and no reader should wait for it.
            drop(state);
            drop(removed);
        }
    }

    /// A second has passed. `spare` is what the machine can still give, or must get back if negative.
    pub fn tick(&self, spare: i64) {
        let mut state = self.state.lock();
        state.seconds += 1;
        state.limit = self.held_bytes().saturating_add_signed(spare).min(self.capacity);
        drop(state);
        while let Some(segment) = self.take_surplus() {
            drop(segment);
        }
    }

    fn take_surplus(&self) -> Option<(Key, Segment)> {
        let mut state = self.state.lock();
        let idle_for = state.seconds - state.segments.peek_lru()?.1.last_second;
        let is_surplus = idle_for > IDLE_SECONDS || self.held_bytes() > state.limit;
        if is_surplus { state.segments.pop_lru() } else { None }
    }
}

#[cfg(test)]
mod tests;
