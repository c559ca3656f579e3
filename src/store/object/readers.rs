//! Who is reading a version, and which bytes each has yet to read.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::policy::range::Span;

pub struct Unread {
    start: AtomicU64,
    end: AtomicU64,
}

impl Unread {
    pub fn set(&self, span: Span) {
        self.end.store(span.end, Relaxed);
        self.start.store(span.start, Relaxed);
    }
}

#[derive(Default)]
pub struct Readers(Mutex<Vec<Arc<Unread>>>);

impl Readers {
    pub fn add(&self, span: Span) -> Arc<Unread> {
        let unread =
            Arc::new(Unread { start: AtomicU64::new(span.start), end: AtomicU64::new(span.end) });
        self.0.lock().push(unread.clone());
        unread
    }

    pub fn remove(&self, unread: &Arc<Unread>) {
        self.0.lock().retain(|other| !Arc::ptr_eq(other, unread));
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }

    pub fn is_awaited(&self, span: &Span) -> bool {
        self.0.lock().iter().any(|unread| {
            unread.start.load(Relaxed).max(span.start) < unread.end.load(Relaxed).min(span.end)
        })
    }
}
