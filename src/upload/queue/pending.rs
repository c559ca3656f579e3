//! The state that a path's unsent writes come to.

use super::record::Record;
use crate::store::VersionHandle;

/// Once committed it never changes, so a reader or an upload that holds one sees one state throughout.
#[derive(Clone)]
pub struct Pending {
    pub record: Record,
    /// The stored writes that the extents point into.
    pub blobs: Vec<VersionHandle>,
}

impl Pending {
    pub fn dirty_bytes(&self) -> u64 {
        self.blobs.iter().map(|blob| blob.length()).sum()
    }

    pub fn holds(&self, blob: &VersionHandle) -> bool {
        self.blobs.iter().any(|own| own.id == blob.id)
    }

    pub fn drop_unused_blobs(&mut self) {
        let extents = self.record.content.as_ref().map_or(&[][..], |content| &content.extents.0);
        self.blobs.retain(|blob| extents.iter().any(|extent| extent.blob == blob.id));
    }

    /// The one stored write that is the whole object, as after a plain PUT.
    pub fn whole_blob(&self) -> Option<VersionHandle> {
        let content = self.record.content.as_ref()?;
        match (&content.extents.0[..], &self.blobs[..]) {
            ([extent], [blob])
                if extent.span == (0..content.length) && extent.in_blob() == (0..blob.length()) =>
            {
                Some(blob.clone())
            }
            _ => None,
        }
    }
}
