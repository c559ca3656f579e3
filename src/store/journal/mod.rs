//! What must outlive the index: pins and unsent writes.
//!
//! A journal record is a sealed, synced file that names versions to keep and holds enough of them to
//! restore their records. [`Journal`] owns those files, and replays them at start-up.

mod record;
mod record_files;
mod state_files;

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use record::JournalKind;
use record::{JournalRecord, Snapshot};
use record_files::RecordFiles;
pub use state_files::StateFiles;

use crate::store::blocks::{Blocks, parse_chunk_name};
use crate::store::files;
use crate::store::index::{ChunkRecord, Index, Records, encode};
use crate::store::keys::{Keys, VersionId};
use crate::store::object::{Objects, Role, VersionHandle};
use crate::store::space::Space;

/// A record as it was found at start-up. Its versions are in the catalog and kept.
pub struct Restored<T = Bytes> {
    folder: JournalKind,
    pub name: String,
    /// None where the record is unreadable.
    pub detail: Option<T>,
    /// Those that live in no index, and so only as long as they are held.
    pub versions: Vec<VersionHandle>,
}

pub struct Journal {
    blocks: Arc<Blocks>,
    space: Arc<Space>,
    objects: Arc<Objects>,
    index: Arc<Index>,
    files: RecordFiles,
    state_files: StateFiles,
    /// Replayed, and waiting for their owners.
    restored: Mutex<Vec<Restored>>,
}

impl Journal {
    pub fn new(
        keys: Arc<Keys>,
        blocks: Arc<Blocks>,
        space: Arc<Space>,
        objects: Arc<Objects>,
        index: Arc<Index>,
    ) -> Self {
        Self {
            files: RecordFiles::new(keys.clone(), blocks.home()),
            state_files: StateFiles::new(keys, blocks.home()),
            restored: Mutex::default(),
            blocks,
            space,
            objects,
            index,
        }
    }

    pub fn state_files(&self) -> &StateFiles {
        &self.state_files
    }

    /// Returns when the record and the blocks of its versions would survive a power cut.
    pub fn save(
        &self,
        folder: JournalKind,
        name: &str,
        detail: &impl Serialize,
        versions: &[&VersionHandle],
    ) -> io::Result<()> {
        let versions =
            versions.iter().map(|version| self.snapshot(version)).collect::<io::Result<_>>()?;
        let detail = Bytes::copy_from_slice(&encode(detail)?);
        self.files.write(folder, name, &JournalRecord { versions, detail })
    }

    pub fn remove(&self, folder: JournalKind, name: &str) -> io::Result<()> {
        self.files.remove(folder, name)
    }

    pub fn has_records(&self, folder: JournalKind) -> bool {
        self.files.has_any(folder)
    }

    /// The records that start-up found in a folder.
    pub fn take_restored<T: DeserializeOwned>(&self, folder: JournalKind) -> Vec<Restored<T>> {
        let taken: Vec<_> =
            self.restored.lock().extract_if(.., |record| record.folder == folder).collect();
        let decode = |Restored { folder, name, detail, versions }: Restored| Restored {
            folder,
            name,
            detail: detail.and_then(|detail| rmp_serde::from_slice(&detail).ok()),
            versions,
        };
        taken.into_iter().map(decode).collect()
    }

    /// Syncs a version's files, and describes what they hold.
    fn snapshot(&self, version: &VersionHandle) -> io::Result<Snapshot> {
        let codec = self.index.codec();
        let mut chunks = Vec::new();
        let mut dirs = HashSet::new();
        // What a record has named before is synced, and its disk may be away for now.
        let is_synced = version.role() == Role::Unsent && version.is_synced();
        for (chunk, disk) in version.body().chunks() {
            // Described first, so that the record claims no block that was written after the sync.
            if let Some(record) = codec.chunk_record(version, chunk) {
                chunks.push((chunk, record));
            }
            if is_synced {
                continue;
            }
            self.blocks.sync_chunk(version.body(), chunk)?;
            let path = self.blocks.disk(disk).chunk_path(version.id, chunk);
            dirs.extend(path.ancestors().skip(1).take(2).map(PathBuf::from));
        }
        for dir in dirs {
            File::open(dir)?.sync_all()?;
        }
        version.mark_synced();
        let gone = || io::Error::other("the version has been removed");
        let record = codec.version_record(version).ok_or_else(gone)?;
        Ok(Snapshot { id: version.id, record, chunks })
    }

    /// Every version that a record names or may name. It needs no index.
    pub fn named_versions(&self) -> HashSet<VersionId> {
        let mut named = HashSet::new();
        for (folder, name, record) in self.files.read_all() {
            match record {
                Some(record) => named.extend(record.versions.iter().map(|version| version.id)),
                None => named.extend(self.perhaps_named(folder, &name)),
            }
        }
        named
    }

    /// What an unreadable upload record may name: it is called after its entry, as chunk files are.
    /// The record may be readable again at the next start, so these must stay.
    fn perhaps_named(&self, folder: JournalKind, name: &str) -> Vec<VersionId> {
        if folder != JournalKind::Uploads {
            return Vec::new();
        }
        let Some(shard) = name.get(..2) else { return Vec::new() };
        self.blocks
            .disk_numbers()
            .flat_map(|disk| files::list(&self.blocks.disk(disk).chunks_dir().join(shard)))
            .filter_map(|file| Some(parse_chunk_name(&file.file_name())?.0))
            .filter(|id| id.to_string().starts_with(name))
            .collect()
    }

    /// Runs before anything can be evicted or cleaned up.
    pub fn replay(&self) {
        for (folder, name, record) in self.files.read_all() {
            let restored = self.replay_record(folder, name, record);
            self.restored.lock().push(restored);
        }
    }

    fn replay_record(
        &self,
        folder: JournalKind,
        name: String,
        record: Option<JournalRecord>,
    ) -> Restored {
        let Some(record) = record else {
            tracing::error!(
                folder = folder.name(),
                name,
                "a journal record is damaged or unreadable"
            );
            for id in self.perhaps_named(folder, &name) {
                self.space.spare(id);
            }
            return Restored { folder, name, detail: None, versions: Vec::new() };
        };
        let mut versions = Vec::new();
        for snapshot in record.versions {
            match self.restore(folder, snapshot) {
                Ok(version) if folder == JournalKind::Uploads => versions.push(version),
                Ok(_) => {}
                Err(error) => {
                    tracing::error!(%error, folder = folder.name(), name, "cannot restore a version")
                }
            }
        }
        Restored { folder, name, detail: Some(record.detail), versions }
    }

    fn restore(&self, folder: JournalKind, snapshot: Snapshot) -> io::Result<VersionHandle> {
        let Snapshot { id, record, chunks } = snapshot;
        let entry = self.index.entry_or_empty(id.entry(), &record.name, &record.namespace);
        let inline = record.body.clone();
        let records = Records { id, version: encode(&record)?, chunks };
        let version = entry.find(|version| version.id == id).unwrap_or_else(|| {
            self.index.codec().add_to_catalog(&records);
            let version = entry.restore(self.index.codec().decode(record, &records));
            self.objects.dirty().add_version(&version);
            for (chunk, _) in &records.chunks {
                self.objects.dirty().add_chunk(&version, *chunk);
            }
            version
        });
        self.catch_up(&version, inline, &records.chunks);
        version.mark_synced();
        self.objects.keep(&version, folder.keeper(), true);
        Ok(version)
    }

    /// The index may have been a moment behind the journal when the process died.
    fn catch_up(
        &self,
        version: &VersionHandle,
        inline: Option<Bytes>,
        chunks: &[(u32, ChunkRecord)],
    ) {
        let body = version.body();
        if let Some(content) = inline
            && body.inline().is_none()
        {
            body.set_inline(content);
            self.objects.dirty().add_version(version);
        }
        for (number, chunk) in chunks {
            let Some(disk) = self.blocks.disk_with(chunk.directory) else { continue };
            if body.adopt(*number, disk, &chunk.blocks) {
                self.objects.bodies().account(version, &version.layout.chunk(*number));
            }
        }
    }
}
