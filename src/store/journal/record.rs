//! What a journal file holds. `docs/storage-format.md` describes it.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::store::index::{ChunkRecord, VersionRecord};
use crate::store::keys::VersionId;
use crate::store::space::Keeper;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum JournalKind {
    Pins,
    Uploads,
    Collections,
}

impl JournalKind {
    pub(super) const ALL: [Self; 3] = [Self::Pins, Self::Uploads, Self::Collections];

    pub(in crate::store) fn keeper(self) -> Keeper {
        match self {
            Self::Pins | Self::Collections => Keeper::Pin,
            Self::Uploads => Keeper::Upload,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Pins => "pins",
            Self::Uploads => "uploads",
            Self::Collections => "collections",
        }
    }
}

/// Enough of a version to restore its records in the index.
#[derive(Serialize, Deserialize)]
pub struct Snapshot {
    pub id: VersionId,
    pub record: VersionRecord,
    pub chunks: Vec<(u32, ChunkRecord)>,
}

#[derive(Serialize, Deserialize)]
pub struct JournalRecord {
    pub versions: Vec<Snapshot>,
    /// The owner's own record.
    pub detail: Bytes,
}
