//! What the index holds. With named fields, this is how the journal and format 1 write it down.
//! `docs/storage-format.md` describes it.

use bytes::Bytes;
use roaring::RoaringBitmap;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::policy::head::Head;
use crate::policy::validator::Validator;
use crate::policy::vary::Selector;
use crate::store::blocks::Layout;
use crate::store::keys::{Key, VersionId};
use crate::store::object::{Integrity, Role};
use crate::store::space::Recency;

#[derive(Serialize, Deserialize)]
pub struct VersionRecord {
    pub format: u32,
    /// The path and query under which the proxy serves it.
    pub name: String,
    pub namespace: String,
    pub length: u64,
    pub layout: Layout,
    #[serde(with = "key_bytes")]
    pub key: Key,
    pub selector: Selector,
    pub validator: Option<Validator>,
    pub head: Head,
    #[serde(default)]
    pub role: Role,
    #[serde(default)]
    pub checksums: Integrity,
    /// A body too small to deserve a file.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub body: Option<Bytes>,
    /// Only for a version with no blocks; otherwise each region has its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub used: Option<Recency>,
}

/// The part of a `VersionRecord` that the catalog needs, which is much quicker to decode.
#[derive(Deserialize)]
pub struct VersionSummary<'a> {
    pub name: &'a str,
    pub namespace: &'a str,
    pub length: u64,
    pub layout: Layout,
    #[serde(default)]
    pub used: Option<Recency>,
}

/// One record a chunk keeps every value small, however large the object.
#[derive(Serialize, Deserialize)]
pub struct ChunkRecord {
    /// The UUID of the storage directory.
    #[serde(with = "serde_bytes")]
    pub directory: [u8; 16],
    pub blocks: RoaringBitmap,
    pub regions: Vec<(u32, Recency)>,
}

/// A version as read from the index, with its own record opened but not yet decoded.
pub struct Records {
    pub id: VersionId,
    pub version: Zeroizing<Vec<u8>>,
    pub chunks: Vec<(u32, ChunkRecord)>,
}

/// Begins a value that holds a chunk's record and then its version's. MessagePack never uses it.
const JOINED: u8 = 0xc1;

/// One value for a version and its only chunk, which halves sled's work for a small file.
pub fn join(chunk: &[u8], version: &[u8]) -> Zeroizing<Vec<u8>> {
    Zeroizing::new([&[JOINED], chunk, version].concat())
}

pub fn is_joined(value: &[u8]) -> bool {
    value.first() == Some(&JOINED)
}

impl Records {
    pub fn new(id: VersionId, mut value: Zeroizing<Vec<u8>>) -> Option<Self> {
        let mut chunks = Vec::new();
        if let Some(mut rest) = value.strip_prefix(&[JOINED]) {
            chunks.push((0, rmp_serde::from_read(&mut rest).ok()?));
            let used = value.len() - rest.len();
            value.drain(..used);
        }
        Some(Self { id, version: value, chunks })
    }
}

pub fn encode(record: &impl Serialize) -> std::io::Result<Zeroizing<Vec<u8>>> {
    rmp_serde::to_vec_named(record).map(Zeroizing::new).map_err(std::io::Error::other)
}

mod key_bytes {
    use serde::{Deserializer, Serializer};

    use crate::store::keys::Key;

    pub fn serialize<S: Serializer>(key: &Key, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&**key)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Key, D::Error> {
        serde_bytes::deserialize(deserializer).map(Key::new)
    }
}
