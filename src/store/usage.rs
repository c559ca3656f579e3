//! What the store holds and how it is doing, for people to look at.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::blocks::{Blocks, DiskNumber, HOME, show_uuid};
use super::files;
use super::index::{Index, Phase};
use super::ingest::LastRefusal;
use super::journal::Journal;
use super::object::VersionHandle;
use super::space::{Space, index_charge};
use crate::config::show_size;

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct DirectoryUsage {
    pub path: String,
    pub uuid: String,
    /// `ok`, `absent` or `unwritable`.
    pub state: String,
    /// Blocks, and the index where it lies.
    pub used_bytes: u64,
    pub index_bytes: u64,
    /// The journal, folders, small files, and chunks that only an unreadable journal can name.
    #[serde(default)]
    pub other_bytes: u64,
    /// The configured size.
    pub size_bytes: u64,
    /// The size, or less where the floor of free space comes first.
    pub limit_bytes: u64,
    /// Free on the file system.
    pub free_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct NamespaceUsage {
    pub prefix: String,
    /// 0 for a namespace that is no longer configured.
    pub weight: u64,
    pub objects: u64,
    /// Blocks, and its share of the index.
    pub used_bytes: u64,
}

/// A directory's usage as counted, beside what a walk of its files finds.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct MeasuredUsage {
    pub path: String,
    pub counted_bytes: u64,
    pub disk_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ChunkInfo {
    pub number: u32,
    pub directory: String,
    pub blocks: u64,
    pub disk_bytes: u64,
}

pub struct Reporter<'a> {
    pub blocks: &'a Blocks,
    pub space: &'a Space,
    pub index: &'a Index,
    pub journal: &'a Journal,
    pub last_refusal: &'a LastRefusal,
}

impl Reporter<'_> {
    pub fn directories(&self) -> Vec<DirectoryUsage> {
        let usage = |number| {
            let disk = self.blocks.disk(number);
            let (_, limits) = self.space.usage(number);
            let blocks = self.space.disk_use(number);
            let index_bytes = if number == HOME { self.index.bytes_on_disk() } else { 0 };
            let state = if disk.is_writable() {
                "ok"
            } else if disk.is_present() {
                "unwritable"
            } else {
                "absent"
            };
            DirectoryUsage {
                path: disk.config.path.display().to_string(),
                uuid: show_uuid(disk.uuid),
                state: state.into(),
                used_bytes: blocks.block_bytes + blocks.transient_bytes + index_bytes,
                index_bytes,
                other_bytes: blocks.other_bytes(),
                size_bytes: limits.size,
                limit_bytes: limits.limit,
                free_bytes: limits.free,
            }
        };
        self.blocks.disk_numbers().map(usage).collect()
    }

    pub fn namespaces(&self) -> Vec<NamespaceUsage> {
        let index = u128::from(self.index.bytes_on_disk());
        let namespaces = self.space.namespaces();
        let records: u64 = namespaces.iter().map(|namespace| namespace.record_bytes).sum();
        let records = u128::from(records.max(1));
        let usage = namespaces
            .iter()
            .filter(|namespace| namespace.weight > 0 || namespace.versions > 0)
            .map(|namespace| {
                let share = (index * u128::from(namespace.record_bytes) / records) as u64;
                NamespaceUsage {
                    prefix: namespace.label.clone(),
                    weight: namespace.weight,
                    objects: namespace.versions,
                    used_bytes: namespace.block_bytes
                        + share.min(index_charge(namespace.record_bytes)),
                }
            });
        usage.collect()
    }

    /// Walks every file, so it takes a while.
    pub fn measure(&self) -> Vec<MeasuredUsage> {
        let measure = |(usage, disk): (DirectoryUsage, DiskNumber)| MeasuredUsage {
            path: usage.path,
            counted_bytes: usage.used_bytes + usage.other_bytes,
            disk_bytes: files::bytes_on_disk(&self.blocks.disk(disk).config.path),
        };
        self.directories().into_iter().zip(self.blocks.disk_numbers()).map(measure).collect()
    }

    pub fn chunks(&self, version: &VersionHandle) -> Vec<ChunkInfo> {
        let layout = version.layout;
        let placement = version.body().placement();
        let describe = |(&number, &disk)| ChunkInfo {
            number,
            directory: self.blocks.disk(disk).config.path.display().to_string(),
            blocks: placement.present.range_cardinality(layout.chunk(number)),
            disk_bytes: layout.disk_bytes(
                &placement.present,
                layout.chunk(number),
                version.length(),
            ),
        };
        placement.chunks.iter().map(describe).collect()
    }

    /// Why the store is not doing its whole job; empty when it is.
    pub fn health_problems(&self) -> Vec<String> {
        let mut troubles: Vec<_> =
            self.blocks.disk_numbers().filter_map(|disk| self.disk_trouble(disk)).collect();
        if self.index.state().phase() == Phase::Unavailable {
            troubles.push("the index does not open, so nothing is cached; the log says why".into());
        }
        troubles.extend(self.journal.folder_faults());
        if let Some(fault) = self.index.fault() {
            troubles.push(format!("the index cannot be written: {fault}"));
        }
        if let Some(cause) = self.last_refusal.recent() {
            troubles.push(format!("responses are being streamed without being cached: {cause}"));
        }
        troubles
    }

    fn disk_trouble(&self, number: DiskNumber) -> Option<String> {
        let disk = self.blocks.disk(number);
        let path = disk.config.path.display();
        if !disk.is_present() {
            return Some(format!(
                "{path} is absent, so its blocks are fetched again; mount it, or if the disk is new, make {path}/chunks and restart"
            ));
        }
        if let Some(fault) = disk.fault() {
            return Some(format!("{path} takes no writes: {fault}"));
        }
        let (charged, limits) = self.space.usage(number);
        if charged >= limits.limit && limits.limit < limits.size {
            let free = show_size(limits.free);
            return Some(format!(
                "{path} has no room: its file system has {free} free; free some, or lower min_free"
            ));
        }
        None
    }
}
