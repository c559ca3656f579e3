//! The pins that exist: in memory, and in the store's journal.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use http::StatusCode;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::pin::{Pin, PinInfo, Record};
use crate::cache::{Engine, Problem};
use crate::config::show_size;
use crate::origin::Failure;
use crate::store::{JournalKind, Store, UNKNOWN, VersionHandle};

pub struct PinTable {
    engine: Arc<Engine>,
    /// By the name in the journal, which is the entry's id.
    pins: Mutex<BTreeMap<String, Pin>>,
    loaded: OnceCell<()>,
    /// Orders changes to the journal, so that an unpin cannot be overwritten by a job's last write.
    writing: Mutex<()>,
}

impl PinTable {
    pub fn new(engine: &Arc<Engine>) -> Self {
        Self {
            engine: engine.clone(),
            pins: Mutex::default(),
            loaded: OnceCell::new(),
            writing: Mutex::default(),
        }
    }

    pub async fn load(&self) {
        let load = || async {
            self.engine.store.ready().await;
            let saved = self.engine.store.take_journal_records::<Record>(JournalKind::Pins);
            let mut pins = self.pins.lock();
            for restored in saved {
                if let Some(record) = restored.detail {
                    pins.insert(restored.name, Pin::new(record));
                }
            }
        };
        self.loaded.get_or_init(load).await;
    }

    pub fn list(&self) -> Vec<PinInfo> {
        self.pins.lock().values().map(|pin| pin.info(&self.engine.store)).collect()
    }

    pub fn count_and_bytes(&self) -> (u64, u64) {
        let pins = self.pins.lock();
        (pins.len() as u64, pins.values().map(|pin| pin.record.bytes).sum())
    }

    /// The name of the first pin that passes the test.
    pub fn find(&self, test: impl Fn(&Pin) -> bool) -> Option<String> {
        self.pins.lock().iter().find(|(_, pin)| test(pin)).map(|(name, _)| name.clone())
    }

    /// For what is not journalled. None if there is no such pin.
    pub fn with_pin<T>(&self, name: &str, work: impl FnOnce(&mut Pin) -> T) -> Option<T> {
        self.pins.lock().get_mut(name).map(work)
    }

    pub fn doubt_all(&self) {
        for pin in self.pins.lock().values_mut() {
            pin.sound = false;
        }
    }

    pub fn due_for_check(&self) -> Vec<(String, Record)> {
        let pins = self.pins.lock();
        let due = pins.iter().filter(|(_, pin)| pin.is_due_for_check());
        due.map(|(name, pin)| (name.clone(), pin.record.clone())).collect()
    }

    /// Returns once the pin would survive a crash.
    pub async fn add(self: &Arc<Self>, name: &str, object: String) -> Result<(), Problem> {
        self.pins.lock().entry(name.to_owned()).or_default();
        self.amend(name, |record| record.object = object).await
    }

    pub async fn remove(self: &Arc<Self>, name: String) -> Result<Option<Pin>, Problem> {
        let this = self.clone();
        let remove = move |store: &Store| -> io::Result<Option<Pin>> {
            let _writing = this.writing.lock();
            store.remove_journal_record(JournalKind::Pins, &name)?;
            let pin = this.pins.lock().remove(&name);
            for version in pin.iter().flat_map(|pin| pin.record.versions(store)) {
                store.keep(&version, JournalKind::Pins, false);
            }
            Ok(pin)
        };
        Ok(self.engine.on_disk(remove).await?.map_err(Failure::local)?)
    }

    /// Changes a pin's record, keeps the versions that it now names, and lets go of the others.
    pub async fn amend(
        self: &Arc<Self>,
        name: &str,
        edit: impl FnOnce(&mut Record) + Send + 'static,
    ) -> Result<(), Problem> {
        let this = self.clone();
        let name = name.to_owned();
        self.engine.on_disk(move |store| this.amend_on_disk(store, &name, edit)).await?
    }

    fn amend_on_disk(
        &self,
        store: &Store,
        name: &str,
        edit: impl FnOnce(&mut Record),
    ) -> Result<(), Problem> {
        let _writing = self.writing.lock();
        let old = self.with_pin(name, |pin| pin.record.clone()).ok_or_else(unpinned)?;
        let mut new = old.clone();
        edit(&mut new);
        let versions = new.versions(store);
        new.bytes =
            of_known_length(&versions).map(|version| store.disk_size(version.length())).sum();
        self.check_room(store, &old, &new)?;
        for version in &versions {
            store.keep(version, JournalKind::Pins, true);
        }
        let journalled: Vec<_> = of_known_length(&versions).collect();
        if let Err(error) = store.save_journal_record(JournalKind::Pins, name, &new, &journalled) {
            self.adopt(store, name, old, &new);
            let detail = format!("cannot record the pin: {error}");
            return Err(Problem::new(StatusCode::INSUFFICIENT_STORAGE, detail));
        }
        self.adopt(store, name, new, &old);
        Ok(())
    }

    fn check_room(&self, store: &Store, old: &Record, new: &Record) -> Result<(), Problem> {
        if new.bytes <= old.bytes {
            return Ok(());
        }
        let (_, pinned) = self.count_and_bytes();
        let others = pinned - old.bytes;
        let room = store.room_to_keep();
        if new.bytes + others <= room {
            return Ok(());
        }
        let [needs, left, room, others] =
            [new.bytes, room.saturating_sub(others), room, others].map(show_size);
        let detail = format!(
            "the pin needs {needs} and only {left} is left: pins may take {room} and others take {others}; raise max_size, or unpin something"
        );
        Err(Problem::new(StatusCode::INSUFFICIENT_STORAGE, detail))
    }

    /// Makes `standing` the pin's record, and lets go of the versions that only `dropped` names.
    fn adopt(&self, store: &Store, name: &str, standing: Record, dropped: &Record) {
        for version in dropped.versions(store) {
            if !standing.names(version.id) {
                store.keep(&version, JournalKind::Pins, false);
            }
        }
        // A new pin has no object until its first record is saved.
        if standing.object.is_empty() {
            self.pins.lock().remove(name);
        } else {
            self.with_pin(name, |pin| pin.record = standing);
        }
    }
}

fn of_known_length(versions: &[VersionHandle]) -> impl Iterator<Item = &VersionHandle> {
    versions.iter().filter(|version| version.length() != UNKNOWN)
}

pub fn unpinned() -> Problem {
    Problem::new(StatusCode::CONFLICT, "the object was unpinned meanwhile")
}
