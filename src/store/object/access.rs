//! What was read of a version lately. Hits record it here; the catalog hears in batches.

use hashbrown::HashMap;
use parking_lot::Mutex;

use crate::policy::range::Span;
use crate::store::blocks::{Layout, MAX_INLINE};
use crate::store::space::WHOLE_RECORD;

#[derive(Default)]
pub struct AccessLog(Mutex<Reads>);

#[derive(Default)]
struct Reads {
    regions: HashMap<u32, Read>,
    /// Regions read since the catalog last heard.
    pending: Vec<u32>,
    /// Reads before this version was loaded are forgotten, so any read counts as a second one.
    loaded: bool,
}

#[derive(Clone, Default)]
pub struct Read {
    /// Covers all that was read of the region. A scan in small steps never falls inside it.
    hull: Span,
    pub at: u64,
    pub repeated: bool,
    is_pending: bool,
}

impl Reads {
    fn record(&mut self, region: u32, part: Span, now: u64) {
        let hull = if self.loaded { 0..u64::MAX } else { 0..0 };
        let read = self.regions.entry(region).or_insert(Read { hull, ..Read::default() });
        read.repeated |= part.start < read.hull.end && read.hull.start < part.end;
        read.hull = if read.hull.is_empty() {
            part
        } else {
            read.hull.start.min(part.start)..read.hull.end.max(part.end)
        };
        read.at = now;
        if !read.is_pending {
            read.is_pending = true;
            self.pending.push(region);
        }
    }
}

impl AccessLog {
    /// Records a read of a body of `length`. True if it is the first since `take_pending`.
    pub fn record(&self, layout: Layout, length: u64, span: &Span, now: u64) -> bool {
        let mut reads = self.0.lock();
        let is_first = reads.pending.is_empty();
        if span.is_empty() || length <= MAX_INLINE {
            reads.record(WHOLE_RECORD, 0..1, now);
            return is_first;
        }
        for region in layout.regions(&layout.blocks(span)) {
            let bounds = layout.span(&layout.region(region), u64::MAX);
            reads.record(region, span.start.max(bounds.start)..span.end.min(bounds.end), now);
        }
        is_first
    }

    pub fn mark_loaded(&self) {
        self.0.lock().loaded = true;
    }

    pub fn take_pending(&self) -> Vec<(u32, Read)> {
        let Reads { regions, pending, .. } = &mut *self.0.lock();
        let take = |region| {
            let read = regions.get_mut(&region)?;
            let taken = read.clone();
            read.is_pending = false;
            read.repeated = false;
            Some((region, taken))
        };
        pending.drain(..).filter_map(take).collect()
    }

    /// A region that is fetched anew starts with no history.
    pub fn forget(&self, region: u32) {
        let mut reads = self.0.lock();
        if reads.loaded {
            reads.regions.entry(region).or_default().hull = 0..0;
        } else if reads.regions.get(&region).is_some_and(|read| !read.is_pending) {
            reads.regions.remove(&region);
        }
    }
}
