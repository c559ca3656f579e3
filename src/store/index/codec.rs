//! From versions in memory to their records, and back.

use std::sync::Arc;

use roaring::RoaringBitmap;

use super::record::{ChunkRecord, Records, VersionRecord, VersionSummary};
use crate::store::blocks::{Blocks, HOME, UNKNOWN};
use crate::store::keys::FORMAT;
use crate::store::object::{Description, Version, VersionHandle};
use crate::store::space::{Listing, Recency, Region, Space, Tier, WHOLE_RECORD, counted_bytes};

const NEVER_USED: Recency = Recency { at: 0, tier: Tier::Once };

pub struct Codec {
    blocks: Arc<Blocks>,
    space: Arc<Space>,
}

impl Codec {
    pub(super) fn new(blocks: Arc<Blocks>, space: Arc<Space>) -> Self {
        Self { blocks, space }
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

    /// `record` is the decoded `records.version`. Chunks on retired directories are left out.
    pub fn decode(&self, record: VersionRecord, records: &Records) -> Version {
        let description = Description {
            selector: record.selector,
            validator: record.validator,
            head: record.head,
            length: record.length,
            integrity: record.checksums,
        };
        let version =
            Version::loaded(records.id, record.layout, record.key, description, record.role);
        if let Some(body) = record.body
            && body.len() as u64 == record.length
        {
            version.body().set_inline(body);
        }
        for (number, chunk) in &records.chunks {
            if let Some(disk) = self.blocks.disk_with(chunk.directory) {
                version.body().adopt(*number, disk, &chunk.blocks);
            }
        }
        version
    }

    /// Puts a version in the catalog, leaving out chunks on directories that have been retired.
    pub fn add_to_catalog(&self, records: &Records) {
        let Ok(summary) = rmp_serde::from_slice::<VersionSummary>(&records.version) else { return };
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
        let record_bytes = counted_bytes(records.version.len(), length);
        self.space.insert(Listing {
            id: records.id,
            name,
            namespace,
            length,
            record_bytes,
            regions,
            keeper: None,
        });
    }
}
