//! What the store holds and how it is doing, for people to look at.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::catalog::INDEX_FACTOR;
use super::disk::{HOME, show_uuid};
use super::startup::Phase;
use super::{Store, files};
use crate::clock;
use crate::config::show_size;

/// Milliseconds for which a write that found no room counts against health.
const REFUSAL_MEMORY: u64 = 30_000;

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct DirectoryUsage {
    pub path: String,
    pub uuid: String,
    /// `ok`, `absent` or `unwritable`.
    pub state: String,
    /// Blocks, and the index where it lies.
    pub used_bytes: u64,
    pub index_bytes: u64,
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

impl Store {
    pub fn directories(&self) -> Vec<DirectoryUsage> {
        let usage = |number| {
            let (disk, (_, limits)) = (self.disk(number), self.space(number));
            let blocks = self.catalog.lock().disks[usize::from(number)];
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
                size_bytes: limits.size,
                limit_bytes: limits.limit,
                free_bytes: limits.free,
            }
        };
        self.disk_numbers().map(usage).collect()
    }

    pub fn namespaces(&self) -> Vec<NamespaceUsage> {
        let index = u128::from(self.index.bytes_on_disk());
        let catalog = self.catalog.lock();
        let records = u128::from(catalog.record_bytes().max(1));
        let usage = catalog
            .namespaces
            .iter()
            .filter(|namespace| namespace.weight > 0 || namespace.versions > 0)
            .map(|namespace| {
                let share = (index * u128::from(namespace.record_bytes) / records) as u64;
                NamespaceUsage {
                    prefix: namespace.label.clone(),
                    weight: namespace.weight,
                    objects: namespace.versions,
                    used_bytes: namespace.block_bytes
                        + share.min(INDEX_FACTOR * namespace.record_bytes),
                }
            });
        usage.collect()
    }

    /// Walks every file, so it takes a while.
    pub fn measure(&self) -> Vec<MeasuredUsage> {
        let measure = |(usage, disk): (DirectoryUsage, &super::Disk)| MeasuredUsage {
            path: usage.path,
            counted_bytes: usage.used_bytes,
            disk_bytes: files::bytes_on_disk(&disk.config.path),
        };
        self.directories().into_iter().zip(&self.disks).map(measure).collect()
    }

    /// Why the store is not doing its whole job; empty when it is.
    pub fn troubles(&self) -> Vec<String> {
        let mut troubles = Vec::new();
        for number in self.disk_numbers() {
            let (disk, (charged, limits)) = (self.disk(number), self.space(number));
            let path = disk.config.path.display();
            match disk.fault() {
                _ if !disk.is_present() => troubles
                    .push(format!("{path} is absent, so its blocks are fetched again; mount it, or if the disk is new, make {path}/chunks and restart")),
                Some(fault) => troubles.push(format!("{path} takes no writes: {fault}")),
                None if charged >= limits.limit && limits.limit < limits.size => {
                    troubles.push(format!("{path} has no room: its file system has {} free; free some, or lower min_free", show_size(limits.free)));
                }
                None => {}
            }
        }
        if *self.phase.borrow() == Phase::Unavailable {
            troubles.push("the index does not open, so nothing is cached".into());
        }
        troubles.extend(
            self.index.fault().map(|fault| format!("the index cannot be written: {fault}")),
        );
        if let Some((at, cause)) = &*self.last_refusal.lock()
            && clock::now() < at + REFUSAL_MEMORY
        {
            troubles.push(format!("responses are being streamed without being cached: {cause}"));
        }
        troubles
    }
}
