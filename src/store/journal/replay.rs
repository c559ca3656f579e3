//! Bringing back the versions that the journal names.

use std::collections::HashSet;
use std::io;

use bytes::Bytes;

use super::record::{JournalKind, JournalRecord, Snapshot};
use super::{Journal, Restored};
use crate::store::blocks::HOME;
use crate::store::index::{ChunkRecord, Records};
use crate::store::keys::VersionId;
use crate::store::object::{Need, VersionHandle};

impl Journal {
    /// Every version that a record names. None if some record cannot be read. It needs no index.
    pub fn named_versions(&self) -> Option<HashSet<VersionId>> {
        let mut named = HashSet::new();
        for folder in JournalKind::ALL {
            for name in self.files.names(folder).ok()? {
                let record = self.files.read(folder, &name).ok()?;
                named.extend(record.versions.iter().map(|version| version.id));
            }
        }
        Some(named)
    }

    /// Runs before anything can be evicted or cleaned up. Only pins need the index to be open.
    pub fn replay(&self, folder: JournalKind) {
        let names = self.files.tidy_and_list(folder).unwrap_or_else(|error| {
            self.record_fault(folder, "", error);
            Vec::new()
        });
        let mut restored = Vec::with_capacity(names.len());
        for name in names {
            let bytes = self.files.bytes_on_disk(folder, &name);
            self.space.change_disk_use(HOME, |used| used.journal_bytes += bytes);
            let record = self.files.read(folder, &name);
            match record.and_then(|record| self.replay_record(folder, &name, record)) {
                Ok(record) => restored.push(record),
                Err(error) => self.record_fault(folder, &name, error),
            }
        }
        self.restored.lock().insert(folder, restored);
    }

    fn replay_record(
        &self,
        folder: JournalKind,
        name: &str,
        record: JournalRecord,
    ) -> io::Result<Restored> {
        let mut restored =
            Restored { name: name.to_owned(), detail: record.detail, bytes: 0, is_reachable: true };
        for snapshot in record.versions {
            let version = match folder {
                JournalKind::Pins | JournalKind::Collections => self.restore_pinned(snapshot)?,
                JournalKind::Uploads => self.restore_unsent(snapshot)?,
            };
            restored.bytes += version.length();
            restored.is_reachable &= version.is_complete() && self.blocks.has_files(version.body());
        }
        Ok(restored)
    }

    fn restore_unsent(&self, snapshot: Snapshot) -> io::Result<VersionHandle> {
        let codec = self.index.codec();
        let Snapshot { id, record, chunks } = snapshot;
        let records = Records { id, version: codec.write_version(&record)?, chunks };
        codec.add_unsent_to_catalog(&records);
        Ok(self.unsent_version(Snapshot { id, record, chunks: records.chunks }))
    }

    /// The one that someone holds already, or else a new one.
    pub(super) fn unsent_version(
        &self,
        Snapshot { id, record, chunks }: Snapshot,
    ) -> VersionHandle {
        let entry = self.objects.unsent_entry(id.entry(), &record.name, &record.namespace);
        let version = entry.find(|version| version.id == id);
        let version = version
            .unwrap_or_else(|| entry.restore(self.index.codec().decode(id, record, &chunks)));
        version.mark_synced();
        version
    }

    fn restore_pinned(&self, snapshot: Snapshot) -> io::Result<VersionHandle> {
        let codec = self.index.codec();
        let Snapshot { id, record, chunks } = snapshot;
        let entry = self.index.entry_or_empty(id.entry(), &record.name, &record.namespace);
        let inline = record.body.clone();
        let records = Records { id, version: codec.write_version(&record)?, chunks };
        let version = entry.find(|version| version.id == id).unwrap_or_else(|| {
            codec.add_to_catalog(&records);
            let version = entry.restore(codec.decode(id, record, &records.chunks));
            self.objects.dirty().add_version(&version);
            for (chunk, _) in &records.chunks {
                self.objects.dirty().add_chunk(&version, *chunk);
            }
            version
        });
        self.catch_up(&version, inline, &records.chunks);
        version.mark_synced();
        self.objects.keep(&version, JournalKind::Pins.keeper(), true);
        Ok(version)
    }

    /// The index may have been a moment behind the journal when the process died. It may also have
    /// dropped blocks as damaged since, so those that it lacks must pass their tags.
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
            let lacking = &chunk.blocks - &body.placement().present;
            if !body.adopt(*number, disk, &chunk.blocks) {
                continue;
            }
            let (bodies, mut runs) = (self.objects.bodies(), lacking.iter());
            bodies.account(version, &version.layout.chunk(*number));
            while let Some(run) = runs.next_range() {
                // What cannot be checked now is left for a read to find.
                let _ = bodies.check_blocks(version, *run.start()..run.end() + 1, Need::Check);
            }
        }
    }
}
