//! The memory tier: decrypted bodies that are small but lie in blocks.

use bytes::Bytes;

use super::layout::MAX_INLINE;
use crate::store::keys::VersionId;
use crate::store::weighted::{WeightedCache, weighted};

const MAX_BODY: u64 = 128 << 10;
const TYPICAL_BODY: u64 = 32 << 10;
/// What keeping a body takes beside its bytes.
const OVERHEAD: u64 = 128;

pub struct MemoryTier(WeightedCache<VersionId, Bytes>);

impl MemoryTier {
    pub fn new(bytes: u64) -> Self {
        Self(weighted(bytes, TYPICAL_BODY))
    }

    /// Whether a body of this length belongs here. Shorter ones are in memory with their records.
    pub fn takes(length: u64) -> bool {
        length > MAX_INLINE && length <= MAX_BODY
    }

    pub fn get(&self, version: VersionId) -> Option<Bytes> {
        self.0.get(&version).map(|(body, _)| body)
    }

    pub fn insert(&self, version: VersionId, body: &[u8]) {
        self.0.insert(version, (Bytes::copy_from_slice(body), body.len() as u64 + OVERHEAD));
    }

    pub fn remove(&self, version: VersionId) {
        self.0.remove(&version);
    }
}
