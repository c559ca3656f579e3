//! What the journal holds for one path. `docs/storage-format.md` describes it.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, header};
use serde::{Deserialize, Serialize};

use super::extents::Extents;
use crate::origin::Failure;
use crate::policy::range::Span;
use crate::policy::{date, fields, validator};
use crate::store::JournalKind;

pub const FOLDER: JournalKind = JournalKind::Uploads;

/// Names the ETag that a delivered version had while it was queued.
pub const LOCAL_ETAG: HeaderName = HeaderName::from_static("rangecache-local-etag");

/// Attempts that are remembered.
const MAX_ATTEMPTS: usize = 16;

pub fn new_etag() -> Result<String, Failure> {
    Ok(format!("\"local-{}\"", hex::encode(crate::store::random::<12>().map_err(Failure::local)?)))
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum JournalEntry {
    Write(Box<Record>),
    Parts(Parts),
}

/// All unsent writes to one path, folded into the state that they come to.
#[derive(Clone, Serialize, Deserialize)]
pub struct Record {
    pub object: String,
    /// Changes with each write.
    pub etag: String,
    pub first_accepted: u64,
    pub last_accepted: u64,
    /// None after a DELETE.
    pub content: Option<Content>,
    /// What the origin should hold now.
    pub replaces: Remote,
    /// What has been sent, and so may be at the origin although no answer said so.
    pub attempts: Vec<Attempt>,
    pub parked: Option<String>,
    /// Tries that the origin may have had whole, and has neither answered nor shown. It may yet carry them out.
    #[serde(default)]
    pub unanswered: u32,
    /// It has been delivered, and is kept until then in case an earlier try lands on top of it.
    #[serde(default)]
    pub watched_until: Option<u64>,
    /// The client allowed it only where nothing exists.
    #[serde(default)]
    pub create_only: bool,
    /// The version that was patched, once an overwrite has freed the write from it.
    #[serde(default)]
    pub patched: Option<Identity>,
    /// It follows an unsent DELETE of what may be a collection, which a PUT would not remove.
    #[serde(default)]
    pub deletes_first: bool,
}

impl Record {
    /// The attempt that sent this very state, if one has begun.
    pub fn own_attempt(&self) -> Option<&Attempt> {
        self.attempts.iter().find(|attempt| attempt.write == self.etag)
    }

    /// Puts it last, in place of any of the same write.
    pub fn remember(&mut self, attempt: Attempt) {
        self.attempts.retain(|earlier| earlier.write != attempt.write);
        self.attempts.drain(..self.attempts.len().saturating_sub(MAX_ATTEMPTS - 1));
        self.attempts.push(attempt);
    }

    /// Whether it removes whatever lies below its path.
    pub fn deletes(&self) -> bool {
        self.watched_until.is_none() && (self.content.is_none() || self.deletes_first)
    }

    /// One try has been answered, or has been seen to have landed.
    pub fn count_answer(&mut self) {
        self.unanswered = self.unanswered.saturating_sub(1);
    }

    /// The version that its ranges were written into.
    pub fn base(&self) -> Remote {
        match (&self.replaces, &self.patched) {
            (Remote::Any, Some(patched)) => Remote::Present(patched.clone()),
            (replaces, _) => replaces.clone(),
        }
    }

    /// Whether some of its bytes are those of the version that it replaces.
    pub fn has_gaps(&self) -> bool {
        self.content.as_ref().is_some_and(|content| !content.gaps().is_empty())
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Content {
    pub length: u64,
    /// Gaps are filled from the version that the write replaces.
    pub extents: Extents,
    pub headers: Vec<(String, Bytes)>,
    /// It began as a PATCH, and so keeps the tags and permissions of the object that it replaces.
    #[serde(default)]
    pub is_patch: bool,
}

impl Content {
    /// Keeps the headers that describe a representation.
    pub fn headers_from(headers: &HeaderMap) -> Vec<(String, Bytes)> {
        let describes = |name: &str| {
            ["x-amz-meta-", "x-amz-server-side-encryption"]
                .iter()
                .any(|start| name.starts_with(start))
                || matches!(
                    name,
                    "content-type"
                        | "content-encoding"
                        | "content-language"
                        | "content-disposition"
                        | "cache-control"
                        | "expires"
                        | "x-amz-storage-class"
                        | "x-amz-website-redirect-location"
                )
        };
        headers
            .iter()
            .filter(|(name, _)| describes(name.as_str()))
            .map(|(name, value)| (name.to_string(), Bytes::copy_from_slice(value.as_bytes())))
            .collect()
    }

    pub fn header_map(&self) -> HeaderMap {
        let parse = |(name, value): &(String, Bytes)| {
            Some((name.parse::<HeaderName>().ok()?, HeaderValue::from_bytes(value).ok()?))
        };
        self.headers.iter().filter_map(parse).collect()
    }

    /// Whether a version of this length has all the bytes that were not written.
    pub fn is_filled_by(&self, length: u64) -> bool {
        self.gaps().last().is_none_or(|gap| gap.end <= length)
    }

    pub fn gaps(&self) -> Vec<Span> {
        self.extents.gaps(&(0..self.length))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Remote {
    /// The origin has not been seen since before the write.
    Unknown,
    /// An operator said to overwrite whatever is there.
    Any,
    Absent,
    Present(Identity),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    pub etag: Option<String>,
    /// Seconds since 1970.
    pub modified: Option<u64>,
    pub length: Option<u64>,
}

impl Identity {
    pub fn of(headers: &HeaderMap, length: Option<u64>) -> Self {
        Self {
            etag: fields::text(headers, header::ETAG).map(str::to_owned),
            modified: date::of_header(headers, header::LAST_MODIFIED),
            length,
        }
    }

    /// Goes by what both know.
    pub fn is_same(&self, other: &Self) -> bool {
        let agree = |ours: Option<u64>, theirs: Option<u64>| {
            ours.zip(theirs).is_none_or(|(ours, theirs)| ours == theirs)
        };
        agree(self.length, other.length)
            && match self.etag.as_deref().zip(other.etag.as_deref()) {
                Some((ours, theirs)) => validator::opaque(ours) == validator::opaque(theirs),
                None => agree(self.modified, other.modified),
            }
    }
}

impl Remote {
    /// The headers that make a write depend on this state.
    pub fn conditions(&self) -> HeaderMap {
        let condition = match self {
            Self::Absent => Some((header::IF_NONE_MATCH, "*".to_owned())),
            Self::Present(Identity { etag: Some(etag), .. }) if !validator::is_weak(etag) => {
                Some((header::IF_MATCH, etag.clone()))
            }
            Self::Present(identity) => {
                identity.modified.map(|at| (header::IF_UNMODIFIED_SINCE, date::format(at)))
            }
            Self::Unknown | Self::Any => None,
        };
        condition.and_then(|(name, value)| Some((name, value.parse().ok()?))).into_iter().collect()
    }
}

/// Enough to tell whether what the origin holds came from here.
#[derive(Clone, Serialize, Deserialize)]
pub struct Attempt {
    /// The `Record::etag` that was sent.
    pub write: String,
    /// None for a DELETE.
    pub length: Option<u64>,
    pub spans: Vec<Span>,
    /// Of the bytes in `spans`.
    pub sha256: Bytes,
    /// Of a whole object: digests of its first 1, 2, 4, … bytes, by which a cut-off copy is known.
    #[serde(default)]
    pub starts: Vec<u64>,
    /// No try of it can have left the origin's copy cut short.
    #[serde(default)]
    pub is_harmless: bool,
}

impl Attempt {
    /// The DELETE that goes before a write.
    pub fn deletion() -> Self {
        Self {
            write: String::new(),
            length: None,
            spans: Vec::new(),
            sha256: Bytes::new(),
            starts: Vec::new(),
            is_harmless: true,
        }
    }
}

/// An S3 multipart upload. It is journalled apart, since it must outlast its write to be aborted.
#[derive(Clone, Serialize, Deserialize)]
pub struct Parts {
    pub object: String,
    pub write: String,
    pub upload_id: String,
    pub etags: Vec<String>,
}
