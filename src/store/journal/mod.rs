//! What must outlive the index: pins and unsent writes.
//!
//! A journal record is a sealed, synced file that names versions to keep and holds enough of them to
//! restore their records. [`Journal`] owns those files, and replays them at start-up.

mod record;
mod record_files;
mod replay;
mod state_files;

use std::collections::{BTreeMap, HashSet};
use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use record::JournalKind;
use record::{JournalRecord, Snapshot};
use record_files::{RecordFiles, Staged};
pub use state_files::StateFiles;

use crate::store::blocks::{Blocks, HOME};
use crate::store::index::{Index, encode};
use crate::store::keys::{EntryId, Keys};
use crate::store::object::{Objects, Role, VersionHandle};
use crate::store::space::Space;

const PAGE: u64 = 4096;

/// A record as it was found at start-up. Its versions are in the catalog and kept.
pub struct Restored<T = Bytes> {
    pub name: String,
    pub detail: T,
    /// The lengths of its versions together.
    pub bytes: u64,
    /// Whether all of their blocks lie on disks that are there.
    pub is_reachable: bool,
}

/// A record to be saved.
pub struct NewRecord<'a, T> {
    pub name: &'a str,
    pub detail: &'a T,
    pub versions: &'a [VersionHandle],
}

/// The records that cannot be read, each with the cause. An empty name stands for the whole folder.
type Faults = BTreeMap<(JournalKind, String), String>;

pub struct Journal {
    blocks: Arc<Blocks>,
    space: Arc<Space>,
    objects: Arc<Objects>,
    index: Arc<Index>,
    files: RecordFiles,
    state_files: StateFiles,
    /// Replayed, and waiting for their owners.
    restored: Mutex<BTreeMap<JournalKind, Vec<Restored>>>,
    faults: Mutex<Faults>,
    writing_pins: Mutex<()>,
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
            faults: Mutex::default(),
            writing_pins: Mutex::default(),
            blocks,
            space,
            objects,
            index,
        }
    }

    pub fn state_files(&self) -> &StateFiles {
        &self.state_files
    }

    /// Returns when the records and the blocks of their versions would survive a power cut. All is
    /// written before anything is synced, so that many cost little more than one. After an error
    /// each record is either as it was or as it should be. `evict_to` makes room.
    pub fn save<T: Serialize>(
        &self,
        folder: JournalKind,
        records: &[NewRecord<T>],
        evict_to: impl Fn(u64),
    ) -> io::Result<()> {
        let _turn = self.turn(folder);
        let versions = || records.iter().flat_map(|record| record.versions);
        // A new file must fit. A changed one goes on, since only delivery frees its room.
        let must_fit = |record: &NewRecord<T>| record.versions.iter().any(|new| !new.is_synced());
        let (mut staged, mut room) = (Vec::new(), Vec::new());
        for record in records {
            let content = self.files.seal(folder, record.name, &self.describe(folder, record)?)?;
            let before = self.files.bytes_on_disk(folder, record.name);
            let growth = (content.len() as u64).next_multiple_of(PAGE).saturating_sub(before);
            if growth > 0 && (must_fit(record) || before == 0) {
                let full = || {
                    io::Error::new(io::ErrorKind::StorageFull, "the cache is full; raise max_size")
                };
                room.push(self.space.reserve(HOME, growth, &evict_to).ok_or_else(full)?);
            }
            staged.push(self.files.stage(folder, record.name, &content)?);
        }
        self.sync_blocks(versions())?;
        for (record, staged) in records.iter().zip(&staged) {
            self.change_file(folder, record.name, || Staged::install(staged))?;
        }
        self.files.sync(folder)
    }

    /// Saves that a pinned object has been written, or the loss of the index would bring its old bytes back.
    pub fn record_overwrite(&self, entry: EntryId) -> io::Result<()> {
        let (folder, name) = (JournalKind::Pins, &hex::encode(entry.0));
        let _turn = self.turn(folder);
        // A record that cannot be read brings nothing back.
        let Ok(mut record) = self.files.read(folder, name) else { return Ok(()) };
        for Snapshot { record, .. } in &mut record.versions {
            record.role = Role::Superseded;
            record.head.arrival.overwritten = true;
        }
        let staged = self.files.stage(folder, name, &self.files.seal(folder, name, &record)?)?;
        self.change_file(folder, name, || staged.install())?;
        self.files.sync(folder)
    }

    /// An upload's record has one writer. A pin's has two.
    fn turn(&self, folder: JournalKind) -> Option<MutexGuard<'_, ()>> {
        (folder == JournalKind::Pins).then(|| self.writing_pins.lock())
    }

    pub fn remove(&self, folder: JournalKind, name: &str) -> io::Result<()> {
        let _turn = self.turn(folder);
        self.change_file(folder, name, || self.files.remove(folder, name))
    }

    fn change_file(
        &self,
        folder: JournalKind,
        name: &str,
        change: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let before = self.files.bytes_on_disk(folder, name);
        let outcome = change();
        let after = self.files.bytes_on_disk(folder, name);
        self.space.change_disk_use(HOME, |used| {
            used.journal_bytes = (used.journal_bytes + after).saturating_sub(before);
        });
        if outcome.is_ok() && self.faults.lock().remove(&(folder, name.to_owned())).is_some() {
            self.index.state().request_scan();
        }
        outcome
    }

    /// False only where the folder is known to hold nothing.
    pub fn may_have_records(&self, folder: JournalKind) -> bool {
        self.files.may_have_any(folder)
    }

    pub fn close(&self) {
        for folder in JournalKind::ALL {
            self.files.unmark_if_empty(folder);
        }
    }

    /// The names of the records that cannot be read, each with the cause.
    pub fn unreadable(&self, folder: JournalKind) -> Vec<(String, String)> {
        let faults = self.faults.lock();
        let own = faults.iter().filter(|((kind, name), _)| *kind == folder && !name.is_empty());
        own.map(|((_, name), cause)| (name.clone(), cause.clone())).collect()
    }

    /// Why a whole folder cannot be read, and the cure.
    pub fn folder_faults(&self) -> Vec<String> {
        let describe = |((folder, _), cause): (&(JournalKind, String), &String)| {
            format!(
                "{} cannot be listed, so the {} in it are unknown: {cause}; mend it, or if it is gone for good make it anew, and restart",
                self.files.folder(*folder).display(),
                folder.name(),
            )
        };
        self.faults.lock().iter().filter(|((_, name), _)| name.is_empty()).map(describe).collect()
    }

    /// Whether any chunk file may belong to a record that cannot be read for now.
    pub fn has_faults(&self) -> bool {
        !self.faults.lock().is_empty()
    }

    fn record_fault(&self, folder: JournalKind, name: &str, cause: impl ToString) {
        let cause = cause.to_string();
        tracing::error!(folder = folder.name(), name, cause, "cannot read the journal");
        self.faults.lock().insert((folder, name.to_owned()), cause);
    }

    /// The records that start-up found in a folder.
    pub fn take_restored<T: DeserializeOwned>(
        &self,
        folder: JournalKind,
    ) -> impl Iterator<Item = Restored<T>> {
        let taken = self.restored.lock().remove(&folder).unwrap_or_default();
        taken.into_iter().filter_map(move |Restored { name, detail, bytes, is_reachable }| {
            let detail = rmp_serde::from_slice(&detail);
            let detail =
                detail.inspect_err(|error| self.record_fault(folder, &name, error)).ok()?;
            Some(Restored { name, detail, bytes, is_reachable })
        })
    }

    /// An upload's record, and its versions. Not to be called while that record is being changed.
    pub fn load_unsent<T: DeserializeOwned>(
        &self,
        name: &str,
    ) -> io::Result<(T, Vec<VersionHandle>)> {
        let JournalRecord { versions, detail } = self.files.read(JournalKind::Uploads, name)?;
        let detail = rmp_serde::from_slice(&detail).map_err(io::Error::other)?;
        let versions = versions.into_iter().map(|snapshot| self.unsent_version(snapshot));
        Ok((detail, versions.collect()))
    }

    fn describe<T: Serialize>(
        &self,
        folder: JournalKind,
        record: &NewRecord<T>,
    ) -> io::Result<JournalRecord> {
        // A write's blocks on a directory that is left out of the settings must stay on record.
        let is_short =
            |version: &VersionHandle| version.role() == Role::Unsent && !version.is_complete();
        let mut earlier = Vec::new();
        if record.versions.iter().any(is_short) {
            earlier = self.files.read(folder, record.name)?.versions;
        }
        let mut snapshot = |version: &VersionHandle| match earlier
            .iter()
            .position(|earlier| earlier.id == version.id)
        {
            Some(index) => Ok(earlier.swap_remove(index)),
            None => self.snapshot(version),
        };
        let versions = record.versions.iter().map(&mut snapshot).collect::<io::Result<_>>()?;
        Ok(JournalRecord { versions, detail: Bytes::copy_from_slice(&encode(record.detail)?) })
    }

    /// It comes before the sync, so that the record claims no block that was written after that.
    fn snapshot(&self, version: &VersionHandle) -> io::Result<Snapshot> {
        let codec = self.index.codec();
        let describe = |chunk| Some((chunk, codec.chunk_record(version, chunk)?));
        let chunks = version.body().chunks().into_keys().filter_map(describe).collect();
        let gone = || io::Error::other("the version has been removed");
        Ok(Snapshot {
            id: version.id,
            record: codec.version_record(version).ok_or_else(gone)?,
            chunks,
        })
    }

    fn sync_blocks<'a>(&self, versions: impl Iterator<Item = &'a VersionHandle>) -> io::Result<()> {
        // A write's blocks never change, and its disk may be away for now.
        let versions: Vec<_> = versions
            .filter(|version| version.role() != Role::Unsent || !version.is_synced())
            .collect();
        let chunks = || {
            versions.iter().flat_map(|version| {
                version.body().chunks().into_iter().map(move |(chunk, disk)| (version, chunk, disk))
            })
        };
        for (version, chunk, _) in chunks() {
            self.blocks.start_syncing_chunk(version.body(), chunk);
        }
        let mut dirs = HashSet::new();
        for (version, chunk, disk) in chunks() {
            self.blocks.sync_chunk(version.body(), chunk)?;
            let path = self.blocks.disk(disk).chunk_path(version.id, chunk);
            dirs.extend(path.ancestors().skip(1).take(2).map(PathBuf::from));
        }
        for dir in dirs {
            File::open(dir)?.sync_all()?;
        }
        for version in versions {
            version.mark_synced();
        }
        Ok(())
    }
}
