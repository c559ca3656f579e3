//! A reader's claim on the bytes that it has yet to read.

use std::sync::Arc;

use super::entry::VersionHandle;
use super::readers::Unread;
use crate::policy::range::Span;

/// Keeps eviction away from the bytes that a reader has yet to read.
pub struct Lease {
    version: VersionHandle,
    unread: Arc<Unread>,
}

impl VersionHandle {
    pub fn lease(&self, span: Span) -> Lease {
        Lease { version: self.clone(), unread: self.readers.add(span) }
    }
}

impl Lease {
    /// Moves the claim to `span`.
    pub fn hold(&self, span: Span) {
        self.unread.set(span);
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.version.readers.remove(&self.unread);
    }
}
