//! The state that a path's unsent writes come to.

use super::record::{Record, Remote};
use crate::store::VersionHandle;

/// Once committed it never changes, so a reader or an upload that holds one sees one state throughout.
#[derive(Clone)]
pub struct Pending {
    pub record: Record,
    /// The stored writes that the extents point into.
    pub blobs: Vec<VersionHandle>,
}

/// What stays in memory of a pending state. The rest is read from the journal when it is needed.
pub struct Summary {
    pub etag: Box<str>,
    pub first_accepted: u64,
    pub last_accepted: u64,
    /// None after a DELETE.
    pub length: Option<u64>,
    pub content_type: Option<Box<str>>,
    pub dirty_bytes: u64,
    pub has_gaps: bool,
    /// The origin has not been seen since before the write.
    pub is_blind: bool,
    pub is_watched: bool,
    pub deletes: bool,
    pub parked: Option<Box<str>>,
}

impl Summary {
    pub fn of(record: &Record, dirty_bytes: u64) -> Self {
        let headers = record.content.iter().flat_map(|content| &content.headers);
        let mut types = headers.filter(|(name, _)| name == "content-type");
        Self {
            etag: record.etag.as_str().into(),
            first_accepted: record.first_accepted,
            last_accepted: record.last_accepted,
            length: record.content.as_ref().map(|content| content.length),
            content_type: types.next().map(|(_, value)| String::from_utf8_lossy(value).into()),
            dirty_bytes,
            has_gaps: record.has_gaps(),
            is_blind: record.replaces == Remote::Unknown,
            is_watched: record.watched_until.is_some(),
            deletes: record.deletes(),
            parked: record.parked.as_deref().map(Into::into),
        }
    }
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
