//! The journal on disk: one sealed, synced file for each record.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::record::{JournalKind, JournalRecord};
use crate::store::files;
use crate::store::index::encode;
use crate::store::keys::Keys;

pub struct RecordFiles {
    keys: Arc<Keys>,
    home: PathBuf,
}

/// Binds a record to its place, so that it opens under no other name.
fn context(folder: JournalKind, name: &str) -> String {
    format!("{}/{name}", folder.name())
}

impl RecordFiles {
    pub fn new(keys: Arc<Keys>, home: &Path) -> Self {
        Self { keys, home: home.to_owned() }
    }

    fn folder(&self, folder: JournalKind) -> PathBuf {
        self.home.join(folder.name())
    }

    pub fn write(&self, folder: JournalKind, name: &str, record: &JournalRecord) -> io::Result<()> {
        let sealed = self.keys.seal_record(context(folder, name).as_bytes(), &encode(record)?)?;
        let dir = self.folder(folder);
        if !dir.is_dir() {
            files::create_dir(&dir)?;
            files::sync_parent(&dir)?;
        }
        // Twice over, so that one rotten bit does not cost what cannot be fetched again.
        files::replace(&dir.join(name), &sealed.repeat(2))
    }

    pub fn remove(&self, folder: JournalKind, name: &str) -> io::Result<()> {
        let path = self.folder(folder).join(name);
        if path.exists() {
            files::remove(&path).and_then(|()| files::sync_parent(&path))
        } else {
            Ok(())
        }
    }

    pub fn has_any(&self, folder: JournalKind) -> bool {
        fs::read_dir(self.folder(folder)).is_ok_and(|mut names| names.next().is_some())
    }

    /// Every file's folder, name and record, which is None where it is unreadable.
    pub fn read_all(&self) -> impl Iterator<Item = (JournalKind, String, Option<JournalRecord>)> {
        JournalKind::ALL.into_iter().flat_map(move |folder| {
            let names = files::list(&self.folder(folder))
                .filter_map(|file| file.file_name().into_string().ok());
            // A name with a dot is a write that never finished.
            names.filter(|name| !name.contains('.')).map(move |name| {
                let record = self.read(folder, &name);
                (folder, name, record)
            })
        })
    }

    fn read(&self, folder: JournalKind, name: &str) -> Option<JournalRecord> {
        let both = fs::read(self.folder(folder).join(name)).ok()?;
        let (first, second) = both.split_at(both.len() / 2);
        let open = |sealed| {
            let plain = self.keys.open_record(context(folder, name).as_bytes(), sealed)?;
            rmp_serde::from_slice(&plain).ok()
        };
        open(first).or_else(|| open(second))
    }
}
