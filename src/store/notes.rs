//! What must outlive the index. A note is a sealed, fsynced file that names versions to keep and
//! holds enough of them to restore their records.

use std::collections::HashSet;
use std::fs;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::disk::{HOME, parse_chunk_name};
use super::record::{self, ChunkRecord, Records, VersionRecord};
use super::version::Role;
use super::{Held, Store, VersionId, files};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Folder {
    Pins,
    Uploads,
}

impl Folder {
    const ALL: [Self; 2] = [Self::Pins, Self::Uploads];

    pub(super) fn bit(self) -> u8 {
        1 << self as u8
    }

    fn name(self) -> &'static str {
        match self {
            Self::Pins => "pins",
            Self::Uploads => "uploads",
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Snapshot {
    id: VersionId,
    record: VersionRecord,
    chunks: Vec<(u32, ChunkRecord)>,
}

#[derive(Serialize, Deserialize)]
struct Note {
    versions: Vec<Snapshot>,
    /// The owner's own record.
    detail: Bytes,
}

/// A note as it was found at start-up. Its versions are in the catalog and kept.
pub struct Restored<T = Bytes> {
    folder: Folder,
    pub name: String,
    /// None where the note is unreadable.
    pub detail: Option<T>,
    /// Those that live in no index, and so only as long as they are held.
    pub versions: Vec<Held>,
}

impl Store {
    fn folder(&self, folder: Folder) -> PathBuf {
        self.disk(HOME).config.path.join(folder.name())
    }

    /// Returns when the note and the blocks of its versions would survive a power cut.
    pub fn save_note(
        &self,
        folder: Folder,
        name: &str,
        detail: &impl Serialize,
        versions: &[&Held],
    ) -> io::Result<()> {
        let versions =
            versions.iter().map(|version| self.snapshot(version)).collect::<io::Result<_>>()?;
        let plain = record::encode(&Note {
            versions,
            detail: Bytes::copy_from_slice(&record::encode(detail)?),
        })?;
        let sealed =
            self.keys.seal_record(format!("{}/{name}", folder.name()).as_bytes(), &plain)?;
        let dir = self.folder(folder);
        if !dir.is_dir() {
            files::create_dir(&dir).and_then(|()| files::sync_parent(&dir))?;
        }
        // Twice over, so that one rotten bit does not cost what cannot be fetched again.
        files::replace(&dir.join(name), &sealed.repeat(2))
    }

    pub fn remove_note(&self, folder: Folder, name: &str) -> io::Result<()> {
        let path = self.folder(folder).join(name);
        if path.exists() {
            files::remove(&path).and_then(|()| files::sync_parent(&path))
        } else {
            Ok(())
        }
    }

    pub fn has_notes(&self, folder: Folder) -> bool {
        fs::read_dir(self.folder(folder)).is_ok_and(|mut notes| notes.next().is_some())
    }

    /// The notes that start-up found in a folder.
    pub fn take_notes<T: DeserializeOwned>(&self, folder: Folder) -> Vec<Restored<T>> {
        let taken: Vec<_> =
            self.restored.lock().extract_if(.., |note| note.folder == folder).collect();
        let decode = |Restored { folder, name, detail, versions }: Restored| Restored {
            folder,
            name,
            detail: detail.and_then(|detail| rmp_serde::from_slice(&detail).ok()),
            versions,
        };
        taken.into_iter().map(decode).collect()
    }

    /// Syncs a version's files, and describes what they hold.
    fn snapshot(&self, version: &Held) -> io::Result<Snapshot> {
        let gone = || io::Error::other("the version has been removed");
        let placed = version.placement.read().chunks.clone();
        let mut chunks = Vec::new();
        let mut dirs = HashSet::new();
        // What a note has named before is synced, and its disk may be away for now.
        let is_synced = version.role() == Role::Unsent && version.synced.load(Relaxed);
        for (&chunk, &disk) in &placed {
            // Described first, so that the note claims no block that was written after the sync.
            chunks.extend(self.chunk_record(version, chunk).map(|record| (chunk, record)));
            if is_synced {
                continue;
            }
            self.chunk_file(version, chunk, None)?.sync_data()?;
            dirs.extend(
                self.disk(disk)
                    .chunk_path(version.id, chunk)
                    .ancestors()
                    .skip(1)
                    .take(2)
                    .map(PathBuf::from),
            );
        }
        dirs.iter().try_for_each(|dir| fs::File::open(dir)?.sync_all())?;
        version.synced.store(true, Relaxed);
        Ok(Snapshot {
            id: version.id,
            record: self.version_record(version).ok_or_else(gone)?,
            chunks,
        })
    }

    fn read_notes(&self) -> impl Iterator<Item = (Folder, String, Option<Note>)> {
        let files = Folder::ALL.into_iter().flat_map(|folder| {
            fs::read_dir(self.folder(folder))
                .into_iter()
                .flatten()
                .flatten()
                .map(move |file| (folder, file))
        });
        files.filter_map(|(folder, file)| {
            // A name with a dot is a write that never finished.
            let name = file.file_name().into_string().ok().filter(|name| !name.contains('.'))?;
            let both = fs::read(file.path()).unwrap_or_default();
            let (first, second) = both.split_at(both.len() / 2);
            let open = |sealed| {
                rmp_serde::from_slice(
                    &self
                        .keys
                        .open_record(format!("{}/{name}", folder.name()).as_bytes(), sealed)?,
                )
                .ok()
            };
            let note = open(first).or_else(|| open(second));
            Some((folder, name, note))
        })
    }

    pub(super) fn noted_versions(&self) -> HashSet<VersionId> {
        let named = |(folder, name, note): (_, String, Option<Note>)| match note {
            Some(note) => note.versions.iter().map(|version| version.id).collect(),
            None => self.perhaps_noted(folder, &name),
        };
        self.read_notes().flat_map(named).collect()
    }

    /// What an unreadable upload note may name: it is called after its entry, as chunk files are.
    /// The note may be readable again at the next start, so these must stay.
    fn perhaps_noted(&self, folder: Folder, name: &str) -> Vec<VersionId> {
        let shard = name.get(..2).filter(|_| folder == Folder::Uploads);
        self.disk_numbers()
            .filter_map(|disk| fs::read_dir(self.disk(disk).chunks_dir().join(shard?)).ok())
            .flat_map(Iterator::flatten)
            .filter_map(|file| Some(parse_chunk_name(&file.file_name())?.0))
            .filter(|id| id.to_string().starts_with(name))
            .collect()
    }

    /// Runs before anything can be evicted or cleaned up.
    pub(super) fn restore_notes(&self) {
        for (folder, name, note) in self.read_notes() {
            let (versions, detail) =
                note.map_or((Vec::new(), None), |note| (note.versions, Some(note.detail)));
            if detail.is_none() {
                tracing::error!(folder = folder.name(), name, "a note is damaged or unreadable");
                let spared = self.perhaps_noted(folder, &name);
                self.catalog.lock().lingering.extend(spared);
            }
            let restore = |snapshot| {
                self.restore(folder, snapshot).inspect_err(|error| tracing::error!(%error, folder = folder.name(), name, "cannot restore a version")).ok()
            };
            let versions = versions
                .into_iter()
                .filter_map(restore)
                .filter(|_| folder == Folder::Uploads)
                .collect();
            self.restored.lock().push(Restored { folder, name, detail, versions });
        }
    }

    fn restore(&self, folder: Folder, snapshot: Snapshot) -> io::Result<Held> {
        let Snapshot { id, record, chunks } = snapshot;
        let entry = self.entry_or_empty(id.entry(), &record.name, &record.namespace);
        let records = Records { id, version: record::encode(&record)?, chunks };
        let version = entry.find(|version| version.id == id).unwrap_or_else(|| {
            self.list(&records);
            let version = Arc::new(self.revive(record, &records));
            entry.versions.write().list.insert(0, version.clone());
            let version = Held { entry: entry.clone(), version };
            self.save_version_later(&version);
            records.chunks.iter().for_each(|(chunk, _)| self.save_chunk_later(&version, *chunk));
            version
        });
        self.adopt_noted_blocks(&version, records);
        version.synced.store(true, Relaxed);
        self.keep(&version, folder, true);
        Ok(version)
    }

    /// The index may have been a moment behind the note when the process died.
    fn adopt_noted_blocks(&self, version: &Held, records: Records) {
        let noted = rmp_serde::from_slice::<VersionRecord>(&records.version).ok();
        if let Some(body) =
            noted.and_then(|record| record.body).filter(|_| version.inline.get().is_none())
        {
            version.inline.get_or_init(|| body);
            version.place(|_| {});
            self.save_version_later(version);
        }
        for (number, chunk) in records.chunks {
            let Some(disk) = self.disk_with(chunk.directory) else { continue };
            let mut grew = false;
            version.place(|placement| {
                if *placement.chunks.entry(number).or_insert(disk) == disk
                    && !chunk.blocks.is_subset(&placement.present)
                {
                    placement.present |= &chunk.blocks;
                    grew = true;
                }
            });
            if grew {
                self.account(version, &version.layout.chunk(number));
            }
        }
    }

    /// A kept version is never evicted, and stays, superseded, where another would be removed.
    /// False if it is too late for that.
    pub fn keep(&self, version: &Held, keeper: Folder, kept: bool) -> bool {
        // Under the locks of eviction and removal, so that neither is half-way through this version.
        let turn = self.evicting.lock();
        let versions = version.entry.versions.write();
        let listed = self.catalog.lock().set_kept(version.id, keeper, kept);
        drop((versions, turn));
        if !kept && version.role() != Role::Current {
            self.remove(version);
        }
        listed
    }

    /// Whether any kept version has lost blocks or been superseded since the last call.
    pub fn take_kept_trouble(&self) -> bool {
        self.kept_trouble.swap(false, Relaxed)
    }

    /// Forgets the blocks that lie on absent disks, so that they are fetched to the others.
    pub fn drop_unreachable_blocks(&self, version: &Held) {
        let (io, chunks) = (version.io.lock(), version.placement.read().chunks.clone());
        for (chunk, _) in chunks.into_iter().filter(|&(_, disk)| !self.disk(disk).is_present()) {
            self.drop_blocks(version, version.layout.chunk(chunk), &io);
        }
    }

    pub fn is_kept(&self, id: VersionId) -> bool {
        self.catalog.lock().get(id).is_some_and(|item| item.keepers != 0)
    }
}
