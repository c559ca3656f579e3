//! From versions in memory to their records, and back.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use roaring::RoaringBitmap;
use zeroize::Zeroizing;

use super::compact;
use super::record::{self, ChunkRecord, Records, VersionRecord, VersionSummary};
use crate::store::blocks::{Blocks, HOME, Layout, MAX_INLINE, UNKNOWN};
use crate::store::keys::{FORMAT, VersionId};
use crate::store::object::{Description, Version, VersionHandle};
use crate::store::space::{
    Keeper, Listing, Recency, Region, Space, Tier, WHOLE_RECORD, counted_bytes,
};

const NEVER_USED: Recency = Recency { at: 0, tier: Tier::Once };

pub struct Codec {
    blocks: Arc<Blocks>,
    space: Arc<Space>,
    layout: Layout,
    /// False while the manifest says format 1, as when the disk was too full to change it.
    is_compact: bool,
    has_met_format_1: AtomicBool,
}

impl Codec {
    pub(super) fn new(blocks: Arc<Blocks>, space: Arc<Space>, format: u32) -> Self {
        let (layout, has_met_format_1) = (blocks.layout(), AtomicBool::new(false));
        Self { blocks, space, layout, is_compact: format > 1, has_met_format_1 }
    }

    pub fn write_version(&self, record: &VersionRecord) -> io::Result<Zeroizing<Vec<u8>>> {
        if self.is_compact { compact::encode(record) } else { record::encode(record) }
    }

    /// Whether a version's only chunk is recorded with it.
    pub fn joins_records(&self, version: &Version) -> bool {
        let region = version.layout.offset(version.layout.region_blocks);
        self.is_compact && (MAX_INLINE + 1..=region).contains(&version.length())
    }

    /// By position, which format 1 reads too.
    pub fn write_chunk(&self, record: &ChunkRecord) -> io::Result<Vec<u8>> {
        rmp_serde::to_vec(record).map_err(io::Error::other)
    }

    pub fn read_version(&self, plain: &[u8]) -> Option<VersionRecord> {
        match plain.first() {
            Some(&compact::FIRST_BYTE) => compact::decode(plain, self.layout),
            _ => rmp_serde::from_slice(plain).ok(),
        }
    }

    pub fn read_summary<'a>(&self, plain: &'a [u8]) -> Option<VersionSummary<'a>> {
        match plain.first() {
            Some(&compact::FIRST_BYTE) => compact::summary(plain, self.layout),
            _ => rmp_serde::from_slice(plain).ok(),
        }
    }

    /// A version's record of format 1 in today's form. None for any other.
    pub fn upgraded(&self, plain: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let is_old = self.is_compact
            && plain.first() != Some(&compact::FIRST_BYTE)
            && !record::is_joined(plain);
        compact::encode(&is_old.then(|| self.read_version(plain))??).ok()
    }

    /// Whether the index has been seen to hold records of format 1 since the last call.
    pub fn take_upgrade_due(&self) -> bool {
        self.has_met_format_1.swap(false, Relaxed)
    }

    /// None while the length is unknown, since such a body cannot be resumed after a restart.
    pub fn version_record(&self, version: &VersionHandle) -> Option<VersionRecord> {
        let first = self.space.first_region(version.id)?;
        if version.length() == UNKNOWN {
            return None;
        }
        Some(VersionRecord {
            format: FORMAT,
            name: version.entry.name.to_string(),
            namespace: version.entry.namespace.to_string(),
            length: version.length(),
            layout: version.layout,
            key: version.body().key().clone(),
            selector: version.selector().clone(),
            validator: version.validator().cloned(),
            head: (**version.head.load()).clone(),
            role: version.role(),
            checksums: version.integrity(),
            body: version.body().inline().cloned(),
            used: (first.number == WHOLE_RECORD).then(|| first.used()),
        })
    }

    /// None where the chunk has no file, or the version has been removed.
    pub fn chunk_record(&self, version: &VersionHandle, chunk: u32) -> Option<ChunkRecord> {
        let range = version.layout.chunk(chunk);
        let placement = version.body().placement();
        let directory = self.blocks.disk(*placement.chunks.get(&chunk)?).uuid;
        let mut blocks: RoaringBitmap = placement.present.range(range.clone()).collect();
        blocks.optimize();
        let regions = self.space.recencies(version.id, version.layout.regions(&range))?;
        Some(ChunkRecord { directory, blocks, regions })
    }

    /// Chunks on retired directories are left out.
    pub fn decode(
        &self,
        id: VersionId,
        record: VersionRecord,
        chunks: &[(u32, ChunkRecord)],
    ) -> Version {
        let description = Description {
            selector: record.selector,
            validator: record.validator,
            head: record.head,
            length: record.length,
            integrity: record.checksums,
        };
        let version = Version::loaded(id, record.layout, record.key, description, record.role);
        if let Some(body) = record.body
            && body.len() as u64 == record.length
        {
            version.body().set_inline(body);
        }
        for (number, chunk) in chunks {
            if let Some(disk) = self.blocks.disk_with(chunk.directory) {
                version.body().adopt(*number, disk, &chunk.blocks);
            }
        }
        version
    }

    /// Puts a version in the catalog, leaving out chunks on directories that have been retired.
    pub fn add_to_catalog(&self, records: &Records) {
        // It is counted as it will be, or a cache from before would be evicted for its index's sake.
        let upgraded = self.upgraded(&records.version);
        self.has_met_format_1.fetch_or(upgraded.is_some(), Relaxed);
        let size = upgraded.map_or(records.version.len(), |upgraded| upgraded.len());
        self.list(records, size, None);
    }

    /// The same for the body of a write, which takes no room in the index.
    pub fn add_unsent_to_catalog(&self, records: &Records) {
        self.list(records, 0, Some(Keeper::Upload));
    }

    fn list(&self, records: &Records, record_size: usize, keeper: Option<Keeper>) {
        let Some(summary) = self.read_summary(&records.version) else { return };
        let VersionSummary { name, namespace, length, layout, used } = summary;
        let mut regions = Vec::new();
        for (_, chunk) in &records.chunks {
            let Some(disk) = self.blocks.disk_with(chunk.directory) else { continue };
            for &(number, used) in &chunk.regions {
                let bytes = layout.disk_bytes(&chunk.blocks, layout.region(number), length);
                if bytes > 0 {
                    regions.push(Region::new(number, disk, bytes, used));
                }
            }
        }
        if regions.is_empty() {
            regions.push(Region::new(WHOLE_RECORD, HOME, 0, used.unwrap_or(NEVER_USED)));
        }
        let record_bytes = if keeper.is_some() { 0 } else { counted_bytes(record_size, length) };
        self.space.insert(Listing {
            id: records.id,
            name,
            namespace,
            length,
            record_bytes,
            regions,
            keeper,
        });
    }
}
