//! The queue on disk: for each path, an entry for its state and one for its multipart upload.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use super::pending::Pending;
use super::quota::Quota;
use super::record::{FOLDER, JournalEntry, Parts};
use crate::cache::{Engine, Located};
use crate::metrics::Counter;
use crate::origin::Failure;
use crate::store::Store;

const PARTS_SUFFIX: &str = "-parts";

/// What an earlier run left for one path.
pub struct Saved {
    pub object: String,
    pub pending: Option<Pending>,
    pub parts: Option<Parts>,
}

pub struct Journal {
    engine: Arc<Engine>,
    quota: Arc<Quota>,
    unreadable: Counter,
}

impl Journal {
    pub fn new(engine: &Arc<Engine>, quota: &Arc<Quota>) -> Self {
        Self { engine: engine.clone(), quota: quota.clone(), unreadable: Counter::default() }
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    pub fn has_entries(&self) -> bool {
        self.engine.store.has_journal_records(FOLDER)
    }

    pub fn unreadable_entries(&self) -> u64 {
        self.unreadable.get()
    }

    /// The name of an object's entry. It depends on the origin as well as the path.
    pub fn name_of(&self, located: &Located) -> String {
        let namespace = &located.origin.namespace;
        let identity = namespace.identity(located.target.as_str());
        hex::encode(self.engine.store.entry_id(namespace.label(), &identity).0)
    }

    /// What start-up found, by name. Only the first call returns anything.
    pub fn load(&self) -> BTreeMap<String, Saved> {
        let mut paths = BTreeMap::new();
        for restored in self.engine.store.take_journal_records::<JournalEntry>(FOLDER) {
            let Some(entry) = restored.detail else {
                self.unreadable.add(1);
                continue;
            };
            let object = match &entry {
                JournalEntry::Write(record) => record.object.clone(),
                JournalEntry::Parts(parts) => parts.object.clone(),
            };
            let name = restored.name.trim_end_matches(PARTS_SUFFIX).to_owned();
            let saved = paths.entry(name).or_insert(Saved { object, pending: None, parts: None });
            match entry {
                JournalEntry::Parts(parts) => saved.parts = Some(parts),
                JournalEntry::Write(record) => {
                    let pending = Pending { record: *record, blobs: restored.versions };
                    self.quota.count_restored(pending.dirty_bytes());
                    saved.pending = Some(pending);
                }
            }
        }
        paths
    }

    /// Puts `new` in the place of `old`, waiting for the disk. Whichever state does not stand gives
    /// up its blobs, after `on_saved` has run.
    pub fn replace(
        &self,
        name: &str,
        old: Option<&Pending>,
        new: Option<&Pending>,
        on_saved: impl FnOnce(),
    ) -> io::Result<()> {
        let Err(error) = self.write(name, new) else {
            on_saved();
            self.release_blobs(old, new);
            return Ok(());
        };
        // The new entry may be in place although saving it failed. Unless the old one is known to
        // be back, the blobs of both must stay.
        if error.kind() == io::ErrorKind::StorageFull || self.write(name, old).is_ok() {
            self.release_blobs(new, old);
        }
        Err(error)
    }

    fn write(&self, name: &str, pending: Option<&Pending>) -> io::Result<()> {
        let store = &self.engine.store;
        let Some(Pending { record, blobs }) = pending else {
            return store.remove_journal_record(FOLDER, name);
        };
        let entry = JournalEntry::Write(Box::new(record.clone()));
        store.save_journal_record(FOLDER, name, &entry, &blobs.iter().collect::<Vec<_>>())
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
                store.save_journal_record(FOLDER, &name, &JournalEntry::Parts(parts), &[])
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
