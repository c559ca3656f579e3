//! The pins that exist: in memory, and in the store's journal.
//!
//! A change is made in memory at once. Whoever then waits for the disk saves everyone's changes in
//! one batch, so that many pins share their syncs.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::io;
use std::sync::Arc;

use http::StatusCode;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::pin::{Condition, Pin, PinInfo, Record};
use crate::cache::{Engine, Problem, is_hidden};
use crate::config::show_size;
use crate::origin::Failure;
use crate::store::{JournalKind, NewRecord, Store, UNKNOWN, VersionHandle, VersionId};

const FOLDER: JournalKind = JournalKind::Pins;
/// Each record of a batch holds a descriptor.
const BATCH: usize = 64;

#[derive(Default)]
struct State {
    /// By the name in the journal, which is the entry's id.
    pins: BTreeMap<String, Pin>,
    unsaved: BTreeSet<String>,
    /// What all records have been promised.
    bytes: u64,
    last_error: String,
    /// The versions that collections keep, each with how many do and the bytes promised for it.
    held: HashMap<VersionId, (usize, u64)>,
}

impl State {
    /// By a pin of its own.
    fn is_pinned(&self, id: VersionId) -> bool {
        let pin = self.pins.get(&hex::encode(id.entry().0));
        pin.is_some_and(|pin| pin.saved.iter().chain([&pin.record]).any(|own| own.names(id)))
    }

    fn set_record(&mut self, name: &str, record: Record) {
        let Some(pin) = self.pins.get_mut(name) else { return };
        self.bytes = self.bytes - pin.record.bytes + record.bytes;
        pin.record = record;
    }

    fn remove(&mut self, name: &str) -> Option<Pin> {
        self.unsaved.remove(name);
        self.pins.remove(name).inspect(|pin| self.bytes -= pin.record.bytes)
    }
}

pub struct PinTable {
    engine: Arc<Engine>,
    state: Mutex<State>,
    loaded: OnceCell<()>,
    /// Held to change which versions a pin keeps.
    keeping: Mutex<()>,
    /// Orders changes to the journal, so that an unpin cannot be overwritten by a job's last write.
    writing: Arc<tokio::sync::Mutex<()>>,
}

impl PinTable {
    pub fn new(engine: &Arc<Engine>) -> Self {
        Self {
            engine: engine.clone(),
            state: Mutex::default(),
            loaded: OnceCell::new(),
            keeping: Mutex::default(),
            writing: Arc::default(),
        }
    }

    pub async fn load(&self) {
        let load = || async {
            let store = &self.engine.store;
            store.ready().await;
            let mut state = self.state.lock();
            for restored in store.take_journal_records::<Record>(FOLDER) {
                let mut pin = Pin::new(restored.detail);
                pin.condition = match &pin.record {
                    record if !self.is_configured(&restored.name, record) => {
                        Condition::Unconfigured
                    }
                    Record { whole: Some(_), next: None, .. } if !restored.is_reachable => {
                        Condition::Damaged
                    }
                    _ => Condition::Whole,
                };
                state.bytes += pin.record.bytes;
                state.pins.insert(restored.name, pin);
            }
            for (name, cause) in store.unreadable_journal_records(FOLDER) {
                let mut pin =
                    Pin::new(Record { object: format!("pins/{name}"), ..Record::default() });
                pin.condition = Condition::Unreadable(cause);
                state.pins.insert(name, pin);
            }
        };
        self.loaded.get_or_init(load).await;
    }

    /// With another origin configured, the same path would be another object.
    fn is_configured(&self, name: &str, record: &Record) -> bool {
        self.engine.locate(&record.object).is_ok_and(|object| {
            self.engine.entry_name(&object) == name
                || self.engine.former_entry_name(&object) == name
        })
    }

    pub fn list(&self) -> Vec<PinInfo> {
        self.state.lock().pins.values().map(|pin| pin.info(&self.engine.store)).collect()
    }

    pub fn count_and_bytes(&self) -> (u64, u64) {
        let state = self.state.lock();
        (state.pins.len() as u64, state.bytes)
    }

    pub fn count_faulty(&self) -> usize {
        self.state.lock().pins.values().filter(|pin| pin.condition.fault().is_some()).count()
    }

    /// The versions that collections keep, and no pin of their own does.
    pub fn held_only(&self) -> HashSet<VersionId> {
        let state = self.state.lock();
        state.held.keys().copied().filter(|&id| !state.is_pinned(id)).collect()
    }

    pub fn is_held_only(&self, id: VersionId) -> bool {
        let state = self.state.lock();
        state.held.contains_key(&id) && !state.is_pinned(id)
    }

    /// The name of the first pin that passes the test.
    pub fn find(&self, test: impl Fn(&Pin) -> bool) -> Option<String> {
        self.state.lock().pins.iter().find(|(_, pin)| test(pin)).map(|(name, _)| name.clone())
    }

    /// For what is not journalled. None if there is no such pin.
    pub fn with_pin<T>(&self, name: &str, work: impl FnOnce(&mut Pin) -> T) -> Option<T> {
        self.state.lock().pins.get_mut(name).map(work)
    }

    pub fn doubt_all(&self) {
        for pin in self.state.lock().pins.values_mut() {
            pin.sound = false;
        }
    }

    pub fn due_for_check(&self) -> Vec<(String, Record)> {
        let state = self.state.lock();
        let can_be_mended = |pin: &Pin| {
            !matches!(pin.condition, Condition::Unconfigured | Condition::Unreadable(_))
        };
        let due = state.pins.iter().filter(|(_, pin)| pin.is_due_for_check() && can_be_mended(pin));
        due.map(|(name, pin)| (name.clone(), pin.record.clone())).collect()
    }

    /// It is durable after `save`. Until a job has it, `watch` leaves it alone.
    pub fn add(&self, name: &str, object: String) {
        let mut state = self.state.lock();
        let pin = state.pins.entry(name.to_owned()).or_default();
        pin.record.object = object;
        pin.sound |= pin.saved.is_none();
        if matches!(pin.condition, Condition::Unreadable(_)) {
            pin.condition = Condition::Unfinished;
        }
        state.unsaved.insert(name.to_owned());
    }

    pub async fn remove(self: &Arc<Self>, name: String) -> Result<Option<Pin>, Problem> {
        let (this, writing) = (self.clone(), self.writing.clone().lock_owned().await);
        let remove = move |store: &Store| -> io::Result<Option<Pin>> {
            let _writing = writing;
            store.remove_journal_record(FOLDER, &name)?;
            let _keeping = this.keeping.lock();
            let pin = this.state.lock().remove(&name);
            for record in pin.iter().flat_map(|pin| pin.saved.iter().chain([&pin.record])) {
                this.release(store, &name, record);
            }
            Ok(pin)
        };
        Ok(self.engine.on_disk(remove).await?.map_err(Failure::local)?)
    }

    /// Changes a pin's record and keeps the versions that it now names. It is durable after `save`.
    pub async fn amend(
        self: &Arc<Self>,
        name: &str,
        edit: impl FnOnce(&mut Record) + Send + 'static,
    ) -> Result<(), Problem> {
        let (this, name) = (self.clone(), name.to_owned());
        self.engine.on_disk(move |store| this.amend_on_disk(store, &name, edit)).await?
    }

    fn amend_on_disk(
        &self,
        store: &Store,
        name: &str,
        edit: impl FnOnce(&mut Record),
    ) -> Result<(), Problem> {
        let _keeping = self.keeping.lock();
        let old = self.with_pin(name, |pin| pin.record.clone()).ok_or_else(unpinned)?;
        let mut new = old.clone();
        edit(&mut new);
        let versions = of_known_length(new.versions(store));
        new.bytes = versions.iter().map(|version| store.disk_size(version.length())).sum();
        self.check_room(store, old.bytes, new.bytes)?;
        for version in new.versions(store) {
            store.keep(&version, FOLDER, true);
        }
        let mut state = self.state.lock();
        state.set_record(name, new);
        state.unsaved.insert(name.to_owned());
        drop(state);
        self.release(store, name, &old);
        Ok(())
    }

    fn check_room(&self, store: &Store, old: u64, new: u64) -> Result<(), Problem> {
        if new <= old {
            return Ok(());
        }
        let (_, pinned) = self.count_and_bytes();
        let others = pinned - old;
        let room = store.room_to_keep();
        if new + others <= room {
            return Ok(());
        }
        let [needs, left, room, others] =
            [new, room.saturating_sub(others), room, others].map(show_size);
        let detail = format!(
            "the pin needs {needs} and only {left} is left: pins may take {room} and others take {others}; raise max_size, or unpin something"
        );
        Err(Problem::new(StatusCode::INSUFFICIENT_STORAGE, detail))
    }

    /// Keeps a version for a collection, or with `is_new` false only promises it more bytes. It blocks.
    pub fn hold(
        &self,
        store: &Store,
        version: &VersionHandle,
        bytes: u64,
        is_new: bool,
    ) -> Result<(), Problem> {
        let _keeping = self.keeping.lock();
        let promised = self.state.lock().held.get(&version.id).map_or(0, |held| held.1);
        self.check_room(store, promised, bytes)?;
        store.keep(version, FOLDER, true);
        self.count_hold(version.id, bytes, is_new);
        Ok(())
    }

    /// For a version that is kept already.
    pub fn count_hold(&self, id: VersionId, bytes: u64, is_new: bool) {
        let state = &mut *self.state.lock();
        let (holders, promised) = state.held.entry(id).or_default();
        *holders += usize::from(is_new);
        state.bytes += bytes.saturating_sub(*promised);
        *promised = bytes.max(*promised);
    }

    /// Ends one hold. What was stored only for a collection goes with the last. It blocks.
    pub fn let_go(&self, store: &Store, id: VersionId) {
        let _keeping = self.keeping.lock();
        let mut state = self.state.lock();
        let Some((holders, promised)) = state.held.remove(&id) else { return };
        if holders > 1 {
            state.held.insert(id, (holders - 1, promised));
            return;
        }
        state.bytes -= promised;
        let is_pinned = state.is_pinned(id);
        drop(state);
        match store.version(id) {
            Ok(Some(version)) if is_hidden(&version.entry.name) => {
                store.keep(&version, FOLDER, false);
                store.remove(&version);
            }
            Ok(Some(version)) if !is_pinned => {
                store.keep(&version, FOLDER, false);
            }
            _ => {}
        }
    }

    /// Returns once a pin would survive a crash as it is now. If it cannot be saved, it is as it was before.
    pub async fn save(self: &Arc<Self>, name: &str) -> Result<(), Problem> {
        let wanted = self.with_pin(name, |pin| pin.record.clone());
        loop {
            let (this, writing) = (self.clone(), self.writing.clone().lock_owned().await);
            if !self.state.lock().unsaved.contains(name) {
                break;
            }
            let save = move |store: &Store| {
                let _writing = writing;
                this.save_batch(store);
            };
            self.engine.on_disk(save).await?;
        }
        let state = self.state.lock();
        match state.pins.get(name).zip(wanted) {
            Some((pin, wanted)) if !pin.was_rolled_back || pin.saved.as_ref() == Some(&wanted) => {
                Ok(())
            }
            _ if state.last_error.is_empty() => Err(unpinned()),
            _ => {
                let detail = format!("cannot record the pin: {}", state.last_error);
                Err(Problem::new(StatusCode::INSUFFICIENT_STORAGE, detail))
            }
        }
    }

    fn save_batch(&self, store: &Store) {
        let mut state = self.state.lock();
        let names: Vec<_> = std::iter::from_fn(|| state.unsaved.pop_first()).take(BATCH).collect();
        let record_of = |name: String| Some((state.pins.get(&name)?.record.clone(), name));
        let batch: Vec<_> = names.into_iter().filter_map(record_of).collect();
        drop(state);
        let versions: Vec<_> =
            batch.iter().map(|(record, _)| of_known_length(record.versions(store))).collect();
        let records: Vec<_> = batch
            .iter()
            .zip(&versions)
            .map(|((detail, name), versions)| NewRecord { name, detail, versions })
            .collect();
        let together = store.save_journal_records(FOLDER, &records);
        for record in &records {
            // One that cannot be saved must not take the others with it.
            let outcome = match together {
                Ok(()) => Ok(()),
                Err(_) => store.save_journal_records(FOLDER, std::slice::from_ref(record)),
            };
            self.conclude(store, record.name, record.detail, outcome);
        }
    }

    fn conclude(&self, store: &Store, name: &str, written: &Record, outcome: io::Result<()>) {
        let _keeping = self.keeping.lock();
        let mut state = self.state.lock();
        let Some(pin) = state.pins.get_mut(name) else { return };
        pin.was_rolled_back = outcome.is_err();
        let dropped = match outcome {
            Ok(()) => pin.saved.replace(written.clone()),
            Err(error) => {
                let (wanted, saved) = (pin.record.clone(), pin.saved.clone());
                match saved {
                    Some(saved) => state.set_record(name, saved),
                    None => drop(state.remove(name)),
                }
                state.last_error = error.to_string();
                Some(wanted)
            }
        };
        drop(state);
        if let Some(dropped) = dropped {
            self.release(store, name, &dropped);
        }
    }

    /// Lets go of those of a record's versions that the pin names neither in memory nor on disk.
    fn release(&self, store: &Store, name: &str, dropped: &Record) {
        let is_named =
            |pin: &mut Pin, id| pin.saved.iter().chain([&pin.record]).any(|own| own.names(id));
        for version in dropped.versions(store) {
            if self.with_pin(name, |pin| is_named(pin, version.id)) != Some(true)
                && !self.state.lock().held.contains_key(&version.id)
            {
                store.keep(&version, FOLDER, false);
            }
        }
    }
}

fn of_known_length(mut versions: Vec<VersionHandle>) -> Vec<VersionHandle> {
    versions.retain(|version| version.length() != UNKNOWN);
    versions
}

pub fn unpinned() -> Problem {
    Problem::new(StatusCode::CONFLICT, "the object was unpinned meanwhile")
}
