//! Pins: objects that stay available offline.
//!
//! A pin is a note in the store from the moment it is accepted. A job then fetches the object whole
//! and rewrites the note to name that version. The keeper starts the job again whenever the version
//! is missing, damaged or superseded.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use utoipa::ToSchema;

use super::jobs::{Job, JobKind, Jobs, Ticket};
use super::prefetch;
use crate::cache::{Engine, Located, Problem, Purpose};
use crate::config::show_size;
use crate::origin::Failure;
use crate::store::{Folder, Held, Role, UNKNOWN, VersionId};

const LOOK_EVERY: Duration = Duration::from_millis(500);
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(300);

/// The pin's part of its note.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Record {
    object: String,
    /// The version that was last fetched to its end.
    whole: Option<VersionId>,
    /// The one being fetched.
    next: Option<VersionId>,
    /// What these two take when whole.
    bytes: u64,
}

#[derive(Default)]
struct Pin {
    record: Record,
    job: Option<Arc<Job>>,
    /// Nothing is known to be wrong with it.
    sound: bool,
    failures: u32,
    retry_at: Option<Instant>,
    error: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct PinInfo {
    pub object: String,
    /// A whole version is on disk, though the origin may have a newer one.
    pub available: bool,
    pub fetching: bool,
    pub bytes: u64,
    pub error: Option<String>,
}

pub struct Pins {
    engine: Arc<Engine>,
    jobs: Arc<Jobs>,
    /// By the name of the note, which is the entry's id.
    pins: Mutex<BTreeMap<String, Pin>>,
    loaded: tokio::sync::OnceCell<()>,
    /// Orders changes to notes, so that an unpin cannot be overwritten by a job's last write.
    writing: Mutex<()>,
}

impl Pins {
    pub fn new(engine: &Arc<Engine>, jobs: &Arc<Jobs>) -> Arc<Self> {
        Arc::new(Self {
            engine: engine.clone(),
            jobs: jobs.clone(),
            pins: Mutex::default(),
            loaded: Default::default(),
            writing: Mutex::default(),
        })
    }

    async fn load(&self) {
        let load = || async {
            self.engine.store.ready().await;
            let notes = self.engine.store.take_notes::<Record>(Folder::Pins).into_iter();
            self.pins.lock().extend(notes.filter_map(|note| {
                Some((note.name, Pin { record: note.detail?, ..Pin::default() }))
            }));
        };
        self.loaded.get_or_init(load).await;
    }

    pub async fn list(&self) -> Vec<PinInfo> {
        self.load().await;
        let describe = |pin: &Pin| PinInfo {
            object: pin.record.object.clone(),
            available: pin.record.whole.is_some_and(|id| self.engine.store.is_kept(id)),
            fetching: pin.job.as_ref().is_some_and(|job| !job.is_over()),
            bytes: pin.record.bytes,
            error: pin.error.clone(),
        };
        self.pins.lock().values().map(describe).collect()
    }

    pub fn count_and_bytes(&self) -> (u64, u64) {
        let pins = self.pins.lock();
        (pins.len() as u64, pins.values().map(|pin| pin.record.bytes).sum())
    }

    async fn name_of(&self, object: &Located) -> Result<String, Problem> {
        self.load().await;
        Ok(hex::encode(self.engine.entry(&object.origin, object.target.as_str()).await?.id.0))
    }

    /// Returns once the pin would survive a crash.
    pub async fn pin(
        self: &Arc<Self>,
        object: Located,
        ticket: Ticket,
    ) -> Result<Arc<Job>, Problem> {
        let name = self.name_of(&object).await?;
        self.pins.lock().entry(name.clone()).or_default();
        let target = object.target.to_string();
        self.change(&name, |record| record.object = target).await?;
        self.start(name, object, ticket).ok_or_else(unpinned)
    }

    /// False if it was not pinned. The bytes stay as ordinary cached ones.
    pub async fn unpin(self: &Arc<Self>, object: &Located) -> Result<bool, Problem> {
        let name = self.name_of(object).await?;
        self.remove(name).await
    }

    /// Also removes a pin whose namespace is no longer configured.
    pub async fn unpin_named(self: &Arc<Self>, object: &str) -> Result<bool, Problem> {
        self.load().await;
        let name = self
            .pins
            .lock()
            .iter()
            .find(|(_, pin)| pin.record.object == object)
            .map(|(name, _)| name.clone());
        match name {
            Some(name) => self.remove(name).await,
            None => Ok(false),
        }
    }

    /// Cancelling a pin that was never whole takes it back, or the keeper would only start it again.
    pub async fn cancel(self: &Arc<Self>, job: &Arc<Job>) -> Result<(), Problem> {
        let is_its_first = |pin: &Pin| {
            pin.record.whole.is_none() && pin.job.as_ref().is_some_and(|own| Arc::ptr_eq(own, job))
        };
        let name = self
            .pins
            .lock()
            .iter()
            .find(|(_, pin)| is_its_first(pin))
            .map(|(name, _)| name.clone());
        match name {
            Some(name) => self.remove(name).await.map(drop),
            None => Ok(()),
        }
    }

    async fn remove(self: &Arc<Self>, name: String) -> Result<bool, Problem> {
        let removed = self.forget(name).await?;
        if let Some(job) = removed.as_ref().and_then(|pin| pin.job.as_ref()) {
            job.cancel().await;
        }
        Ok(removed.is_some())
    }

    async fn forget(self: &Arc<Self>, name: String) -> Result<Option<Pin>, Problem> {
        let this = self.clone();
        let forget = move |store: &crate::store::Store| {
            let _writing = this.writing.lock();
            store.remove_note(Folder::Pins, &name)?;
            let pin = this.pins.lock().remove(&name);
            for version in pin.iter().flat_map(|pin| this.versions(&pin.record)) {
                store.keep(&version, Folder::Pins, false);
            }
            std::io::Result::Ok(pin)
        };
        Ok(self.engine.on_disk(forget).await?.map_err(Failure::local)?)
    }

    fn versions(&self, record: &Record) -> Vec<Held> {
        [record.whole, record.next]
            .into_iter()
            .flatten()
            .filter_map(|id| self.engine.store.version(id).ok().flatten())
            .collect()
    }

    /// Changes a pin's note, keeps the versions that it now names, and lets go of the others.
    async fn change(
        self: &Arc<Self>,
        name: &str,
        edit: impl FnOnce(&mut Record) + Send + 'static,
    ) -> Result<(), Problem> {
        let (this, name) = (self.clone(), name.to_owned());
        let change = move |store: &crate::store::Store| {
            let _writing = this.writing.lock();
            let old =
                this.pins.lock().get(&name).map(|pin| pin.record.clone()).ok_or_else(unpinned)?;
            let mut record = old.clone();
            edit(&mut record);
            let versions = this.versions(&record);
            record.bytes = versions
                .iter()
                .filter(|version| version.length() != UNKNOWN)
                .map(|version| store.disk_size(version.length()))
                .sum();
            let others = this.count_and_bytes().1 - old.bytes;
            if record.bytes > old.bytes && record.bytes + others > store.room_to_keep() {
                return Err(does_not_fit(record.bytes, others, store.room_to_keep()));
            }
            versions.iter().for_each(|version| _ = store.keep(version, Folder::Pins, true));
            let known: Vec<_> =
                versions.iter().filter(|version| version.length() != UNKNOWN).collect();
            let saved = store.save_note(Folder::Pins, &name, &record, &known);
            let (stands, falls) = if saved.is_ok() { (&record, &old) } else { (&old, &record) };
            for version in this
                .versions(falls)
                .iter()
                .filter(|version| ![stands.whole, stands.next].contains(&Some(version.id)))
            {
                store.keep(version, Folder::Pins, false);
            }
            if stands.object.is_empty() {
                this.pins.lock().remove(&name);
            } else if let Some(pin) = this.pins.lock().get_mut(&name) {
                pin.record = stands.clone();
            }
            saved.map_err(|error| {
                Problem::new(
                    StatusCode::INSUFFICIENT_STORAGE,
                    format!("cannot record the pin: {error}"),
                )
            })
        };
        self.engine.on_disk(change).await?
    }

    /// Joins the job that is under way, if there is one.
    fn start(self: &Arc<Self>, name: String, object: Located, ticket: Ticket) -> Option<Arc<Job>> {
        let mut pins = self.pins.lock();
        let pin = pins.get_mut(&name)?;
        if pin.job.as_ref().is_none_or(|job| job.is_over()) {
            let this = self.clone();
            pin.sound = false;
            pin.job =
                Some(ticket.start(JobKind::Pin, pin.record.object.clone(), |job| async move {
                    this.run(name, &object, &job).await
                }));
        }
        pin.job.clone()
    }

    async fn run(
        self: &Arc<Self>,
        name: String,
        object: &Located,
        job: &Job,
    ) -> Result<(), Problem> {
        let Err(mut problem) = self.fetch(&name, object, job).await else {
            self.pins
                .lock()
                .entry(name)
                .and_modify(|pin| (pin.failures, pin.retry_at, pin.error) = (0, None, None));
            return Ok(());
        };
        let hopeless =
            problem.status.is_client_error() || problem.status == StatusCode::INSUFFICIENT_STORAGE;
        let never_whole = self.pins.lock().get(&name).is_some_and(|pin| pin.record.whole.is_none());
        if hopeless && never_whole {
            self.forget(name).await?;
        } else if let Some(pin) = self.pins.lock().get_mut(&name) {
            tracing::warn!(cause = problem.detail, "a pin could not be fetched");
            pin.retry_at = Some(
                Instant::now() + (FIRST_RETRY * (1 << pin.failures.min(10))).min(LONGEST_RETRY),
            );
            (pin.failures, pin.error) = (pin.failures + 1, Some(problem.detail.clone()));
            problem.detail += "; the pin stays, and is tried again until it is whole or unpinned";
        }
        Err(problem)
    }

    async fn fetch(
        self: &Arc<Self>,
        name: &str,
        object: &Located,
        job: &Job,
    ) -> Result<(), Problem> {
        let ask = object.ask(None, Purpose::Pin, HeaderMap::new());
        for _ in 0..prefetch::RESTARTS {
            let obtained = prefetch::obtain(&self.engine, &ask).await?;
            let (version, id) = (obtained.version(), obtained.version().id);
            // A seat keeps the first response alive while the note is written.
            let _seat = obtained.reader(0..version.length());
            self.change(name, move |record| {
                record.next = Some(id).filter(|_| record.whole != Some(id))
            })
            .await?;
            let held = version.clone();
            self.engine.on_disk(move |store| store.drop_unreachable_blocks(&held)).await?;
            match prefetch::fill(&obtained, 0..version.length(), job).await {
                Err(Failure::Changed) => continue,
                filled => filled?,
            }
            // Blocks from before a crash were never synced, so only reading them shows that they are there.
            self.engine.read_through(version, Vec::new()).await?;
            if version.is_complete() && !version.is_removed() {
                return self
                    .change(name, move |record| (record.whole, record.next) = (Some(id), None))
                    .await;
            }
        }
        Err(Problem::new(
            StatusCode::BAD_GATEWAY,
            "the object keeps changing, or failing its checksum",
        ))
    }

    /// Starts again each pin that is not whole and current.
    pub async fn keep(self: Arc<Self>) {
        self.load().await;
        loop {
            let suspect = self.engine.store.take_kept_trouble();
            let due = |pin: &Pin| {
                !pin.sound
                    && pin.job.as_ref().is_none_or(|job| job.is_over())
                    && pin.retry_at.is_none_or(|at| at <= Instant::now())
            };
            self.pins.lock().values_mut().for_each(|pin| pin.sound &= !suspect);
            let unsure: Vec<_> = self
                .pins
                .lock()
                .iter()
                .filter(|(_, pin)| due(pin))
                .map(|(name, pin)| (name.clone(), pin.record.clone()))
                .collect();
            for (name, record) in unsure {
                self.look_after(name, record).await;
            }
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }

    async fn look_after(self: &Arc<Self>, name: String, record: Record) {
        let is_sound = move |store: &crate::store::Store| {
            let version = record
                .whole
                .filter(|_| record.next.is_none())
                .and_then(|id| store.version(id).ok().flatten());
            version.is_some_and(|version| {
                version.is_complete()
                    && version.role() == Role::Current
                    && store.is_within_reach(&version)
            })
        };
        if self.engine.on_disk(is_sound).await.unwrap_or(true) {
            self.pins.lock().entry(name).and_modify(|pin| pin.sound = true);
            return;
        }
        // With another origin configured, the same path would be another object.
        let Ok(object) = self.engine.locate(&record.object) else { return };
        if !self.engine.config.offline
            && self.name_of(&object).await.is_ok_and(|current| current == name)
            && let Some(ticket) =
                self.jobs.tickets("pins", 1).ok().and_then(|mut tickets| tickets.pop())
        {
            self.start(name, object, ticket);
        }
    }
}

fn unpinned() -> Problem {
    Problem::new(StatusCode::CONFLICT, "the object was unpinned meanwhile")
}

fn does_not_fit(needed: u64, others: u64, room: u64) -> Problem {
    let (needs, has) = (show_size(needed), show_size(room.saturating_sub(others)));
    let detail = format!(
        "the pin needs {needs} and only {has} is left: pins may take {} and others take {}; raise max_size, or unpin something",
        show_size(room),
        show_size(others)
    );
    Problem::new(StatusCode::INSUFFICIENT_STORAGE, detail)
}
