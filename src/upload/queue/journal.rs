//! The queue on disk: for each path, an entry for its state and one for its multipart upload.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use super::pending::{Pending, Summary};
use super::quota::Quota;
use super::record::{FOLDER, JournalEntry, Parts};
use crate::cache::Engine;
use crate::origin::Failure;
use crate::store::{NewRecord, Store};

const PARTS_SUFFIX: &str = "-parts";

/// What an earlier run left for one path.
pub struct Saved {
    pub object: String,
    pub summary: Option<Summary>,
    pub is_reachable: bool,
    pub parts: Option<Box<Parts>>,
}

pub struct Journal {
    engine: Arc<Engine>,
    quota: Arc<Quota>,
}

impl Journal {
    pub fn new(engine: &Arc<Engine>, quota: &Arc<Quota>) -> Self {
        Self { engine: engine.clone(), quota: quota.clone() }
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    /// What start-up found, by name. Only the first call returns anything.
    pub fn restore(&self) -> BTreeMap<String, Saved> {
        let mut paths = BTreeMap::new();
        for restored in self.engine.store.take_journal_records::<JournalEntry>(FOLDER) {
            let object = match &restored.detail {
                JournalEntry::Write(record) => record.object.clone(),
                JournalEntry::Parts(parts) => parts.object.clone(),
            };
            let name = restored.name.trim_end_matches(PARTS_SUFFIX).to_owned();
            let empty = Saved { object, summary: None, is_reachable: true, parts: None };
            let saved = paths.entry(name).or_insert(empty);
            match restored.detail {
                JournalEntry::Parts(parts) => saved.parts = Some(Box::new(parts)),
                JournalEntry::Write(record) => {
                    self.quota.count_restored(restored.bytes);
                    saved.summary = Some(Summary::of(&record, restored.bytes));
                    saved.is_reachable = restored.is_reachable;
                }
            }
        }
        paths
    }

    /// It waits for the disk.
    pub fn read(&self, name: &str) -> io::Result<Pending> {
        match self.engine.store.load_unsent(name)? {
            (JournalEntry::Write(record), blobs) => Ok(Pending { record: *record, blobs }),
            (JournalEntry::Parts(_), _) => Err(io::ErrorKind::InvalidData.into()),
        }
    }

    /// For a state that was replaced unread. Its blobs stay until the next start.
    pub fn write_off(&self, summary: &Summary) {
        self.quota.uncount(summary.dirty_bytes);
    }

    /// Puts `new` in the place of `old`, waiting for the disk. Whichever state does not stand gives
    /// up its blobs, after `on_saved` has run. `old` is None where it cannot be read.
    pub fn replace(
        &self,
        name: &str,
        old: Option<Option<&Pending>>,
        new: Option<&Pending>,
        on_saved: impl FnOnce(),
    ) -> io::Result<()> {
        let Err(error) = self.write(name, new) else {
            on_saved();
            self.release_blobs(old.flatten(), new);
            return Ok(());
        };
        // The new entry may be in place although saving it failed. Unless the old one is known to
        // be back, the blobs of both must stay.
        if error.kind() == io::ErrorKind::StorageFull
            || old.is_some_and(|old| self.write(name, old).is_ok())
        {
            self.release_blobs(new, old.flatten());
        }
        Err(error)
    }

    fn write(&self, name: &str, pending: Option<&Pending>) -> io::Result<()> {
        let store = &self.engine.store;
        let Some(Pending { record, blobs }) = pending else {
            return store.remove_journal_record(FOLDER, name);
        };
        let entry = JournalEntry::Write(Box::new(record.clone()));
        store.save_journal_records(FOLDER, &[NewRecord { name, detail: &entry, versions: blobs }])
    }

    fn release_blobs(&self, dropped: Option<&Pending>, standing: Option<&Pending>) {
        let Some(dropped) = dropped else { return };
        for blob in &dropped.blobs {
            if !standing.is_some_and(|standing| standing.holds(blob)) {
                self.quota.release(blob, blob.length());
            }
        }
    }

    pub async fn save_parts(&self, name: &str, parts: Option<Parts>) -> Result<(), Failure> {
        let name = format!("{name}{PARTS_SUFFIX}");
        let save = move |store: &Store| match parts {
            Some(parts) => {
                let detail = &JournalEntry::Parts(parts);
                store.save_journal_records(
                    FOLDER,
                    &[NewRecord { name: &name, detail, versions: &[] }],
                )
            }
            None => store.remove_journal_record(FOLDER, &name),
        };
        // On a full disk the upload must go on, as only that frees space. A restart then begins it anew.
        if let Err(error) = self.engine.on_disk(save).await? {
            tracing::warn!(%error, "cannot record an upload's parts");
        }
        Ok(())
    }
}
