//! Recent reads that the tier did not serve, by segment.

use std::num::NonZero;

use lru::LruCache;

use super::Key;
use crate::policy::range::Span;

/// About 7 MiB.
const MOST_SEGMENTS: NonZero<usize> = NonZero::<usize>::MIN.saturating_add(49_999);

/// The bytes between two of a segment's 128 marks.
const MARK_EVERY: u64 = 4096;

#[derive(Default)]
pub struct Reads {
    /// The marks that the latest pass has covered. Reads that share no byte share no mark.
    marks: u128,
    /// The last read, which may be too short to cover one.
    last: Span,
    /// There was a pass before that.
    pub is_repeated: bool,
    /// What [`History::missed`] stood at after the last read.
    missed: u64,
    /// The bytes decrypted for this segment's reads since the read numbered `tallied_from`.
    tally: u64,
    tallied_from: u64,
}

pub struct History {
    segments: LruCache<Key, Reads>,
    /// The bytes of all reads so far.
    missed: u64,
    /// A read is forgotten after this many bytes of others, as the tier could not have kept it that long.
    horizon: u64,
}

fn marks_of(span: &Span) -> u128 {
    let marks = span.start.div_ceil(MARK_EVERY)..span.end.div_ceil(MARK_EVERY);
    let count = (marks.end - marks.start).min(128) as u32;
    u128::MAX.checked_shr(128 - count).unwrap_or(0).rotate_left((marks.start % 128) as u32)
}

impl Reads {
    /// Whether a read repeats some of the latest pass, and so begins the next.
    fn is_repeated_by(&self, span: &Span) -> bool {
        self.marks & marks_of(span) != 0
            || (span.start < self.last.end && self.last.start < span.end)
    }

    /// The bytes decrypted for these reads while a rival, last read at `rival_read`, went unread.
    pub fn cost_since(&mut self, rival_read: u64) -> u64 {
        if rival_read >= self.tallied_from {
            self.tally = 0;
        }
        self.tally
    }
}

impl History {
    pub fn new(tier_bytes: u64) -> Self {
        Self { segments: LruCache::sparse(MOST_SEGMENTS), missed: 0, horizon: 2 * tier_bytes }
    }

    pub fn record(&mut self, key: Key, part: Span, decrypted: u64, read: u64) {
        self.missed += part.end - part.start;
        let reads = self.segments.get_or_insert_mut(key, Reads::default);
        if reads.is_repeated_by(&part) {
            (reads.marks, reads.is_repeated) = (0, true);
        }
        reads.marks |= marks_of(&part);
        reads.last = part;
        reads.missed = self.missed;
        if reads.tally == 0 {
            reads.tallied_from = read;
        }
        reads.tally += decrypted;
        let is_forgotten = |oldest: &Reads| self.missed - oldest.missed > self.horizon;
        while self.segments.peek_lru().is_some_and(|(_, oldest)| is_forgotten(oldest)) {
            self.segments.pop_lru();
        }
    }

    /// None unless a read of `span` would begin another pass.
    pub fn earlier_reads(&mut self, key: Key, span: &Span) -> Option<&mut Reads> {
        self.segments.peek_mut(&key).filter(|reads| reads.is_repeated_by(span))
    }

    pub fn forget(&mut self, key: Key) {
        self.segments.pop(&key);
    }
}
