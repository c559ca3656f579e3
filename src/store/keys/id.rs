//! Names that say nothing of what they name.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A URL in a namespace, with all its variants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct EntryId(pub [u8; 16]);

/// One representation. It starts with its entry's id, so an entry's records lie together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct VersionId(#[serde(with = "serde_bytes")] pub [u8; 24]);

impl VersionId {
    pub fn new(entry: EntryId, own: &[u8]) -> Self {
        let mut bytes = entry.0.iter().chain(own);
        Self(std::array::from_fn(|_| bytes.next().copied().unwrap_or(0)))
    }

    pub fn parse(text: &str) -> Option<Self> {
        hex::decode(text).ok()?.try_into().ok().map(Self)
    }

    pub fn entry(self) -> EntryId {
        EntryId(std::array::from_fn(|index| self.0[index]))
    }
}

impl fmt::Display for VersionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut digits = [0; 48];
        hex::encode_to_slice(self.0, &mut digits).map_err(|_| fmt::Error)?;
        f.write_str(str::from_utf8(&digits).map_err(|_| fmt::Error)?)
    }
}
