//! Who is reading a version and what was read lately. Hits note it here; the catalog hears in batches.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::catalog::WHOLE_RECORD;
use super::{Held, Store};
use crate::policy::range::Span;

#[derive(Default)]
pub(super) struct Uses {
    reads: Mutex<Reads>,
    leases: Mutex<Vec<Arc<Unread>>>,
}

#[derive(Default)]
struct Reads {
    regions: HashMap<u32, Read>,
    /// Regions read since the catalog last heard.
    news: Vec<u32>,
    /// Reads before this version was loaded are forgotten, so any read counts as a second one.
    loaded: bool,
}

#[derive(Clone, Default)]
pub(super) struct Read {
    /// Covers all that was read of the region. A scan in small steps never falls inside it.
    hull: Span,
    pub at: u64,
    pub repeated: bool,
    is_news: bool,
}

struct Unread {
    start: AtomicU64,
    end: u64,
}

impl Uses {
    pub fn mark_loaded(&self) {
        self.reads.lock().loaded = true;
    }

    pub fn take_news(&self) -> Vec<(u32, Read)> {
        let Reads { regions, news, .. } = &mut *self.reads.lock();
        let take = |region| {
            let read = regions.get_mut(&region)?;
            let taken = read.clone();
            (read.is_news, read.repeated) = (false, false);
            Some((region, taken))
        };
        news.drain(..).filter_map(take).collect()
    }

    /// A region that is fetched anew starts with no history.
    pub fn forget(&self, region: u32) {
        let mut reads = self.reads.lock();
        if reads.loaded {
            reads.regions.entry(region).or_default().hull = 0..0;
        } else if reads.regions.get(&region).is_some_and(|read| !read.is_news) {
            reads.regions.remove(&region);
        }
    }

    pub fn is_leased(&self) -> bool {
        !self.leases.lock().is_empty()
    }

    pub fn is_awaited(&self, span: &Span) -> bool {
        self.leases
            .lock()
            .iter()
            .any(|unread| unread.start.load(Relaxed).max(span.start) < unread.end.min(span.end))
    }
}

impl Store {
    /// Notes that a client got these bytes.
    pub fn note_read(&self, version: &Held, span: &Span, now: u64) {
        let layout = version.layout;
        let blockless = span.is_empty() || version.length() <= super::layout::MAX_INLINE;
        let regions = if blockless { 0..1 } else { layout.regions(&layout.blocks(span)) };
        let mut reads = version.uses.reads.lock();
        let was_quiet = reads.news.is_empty();
        for region in regions {
            let bounds = layout.span(&layout.region(region), u64::MAX);
            let (region, part) = match blockless {
                true => (WHOLE_RECORD, 0..1),
                false => (region, span.start.max(bounds.start)..span.end.min(bounds.end)),
            };
            let hull = if reads.loaded { 0..u64::MAX } else { 0..0 };
            let read = reads.regions.entry(region).or_insert(Read { hull, ..Read::default() });
            read.repeated |= part.start < read.hull.end && read.hull.start < part.end;
            read.hull = if read.hull.is_empty() {
                part
            } else {
                read.hull.start.min(part.start)..read.hull.end.max(part.end)
            };
            read.at = now;
            if !std::mem::replace(&mut read.is_news, true) {
                reads.news.push(region);
            }
        }
        drop(reads);
        if was_quiet {
            self.touched.lock().push(version.clone());
        }
    }

    /// Brings the catalog's order up to date with the reads so far.
    pub(super) fn absorb_reads(&self) {
        let touched = std::mem::take(&mut *self.touched.lock());
        for version in touched {
            for (region, read) in version.uses.take_news() {
                let worth_saving =
                    self.catalog.lock().touch(version.id, region, read.at, read.repeated);
                if worth_saving {
                    self.save_region_later(&version, region);
                }
            }
        }
    }
}

/// Keeps eviction away from the bytes that a reader has yet to read.
pub struct Lease {
    version: Held,
    unread: Arc<Unread>,
}

impl Held {
    pub fn lease(&self, span: Span) -> Lease {
        let unread = Arc::new(Unread { start: AtomicU64::new(span.start), end: span.end });
        self.uses.leases.lock().push(unread.clone());
        Lease { version: self.clone(), unread }
    }
}

impl Lease {
    pub fn advance(&self, to: u64) {
        self.unread.start.store(to, Relaxed);
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.version.uses.leases.lock().retain(|other| !Arc::ptr_eq(other, &self.unread));
    }
}
