//! Collections: many answers under one pin. A walk makes one of a directory, a playlist or a
//! repository, and a `recorder` makes one of what a command read.
//!
//! A collection is one journal record, which is replaced whole. Until then the old one stands.

mod fetch;
mod holding;
mod record;
mod recorder;
mod replay;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::StatusCode;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::pin::{Condition, Pin, PinInfo, percent_of};
use super::table::{PinTable, unpinned};
use crate::cache::{Engine, Located, Problem};
use crate::origin::Failure;
use crate::store::{JournalKind, NewRecord, Role, Store, Version, VersionHandle};
use crate::upkeep::jobs::{Job, JobKind, JobPermit, Jobs};
use crate::upkeep::walk::Selection;
use holding::Holding;
use record::Collection;
pub use recorder::Recorder;
pub use replay::{Question, redirect};

const FOLDER: JournalKind = JournalKind::Collections;
const RETRY_AFTER: Duration = Duration::from_secs(60);

#[derive(Default)]
struct Kept {
    collection: Arc<Collection>,
    /// Its file's name.
    file: String,
    job: Option<Arc<Job>>,
    condition: Condition,
    /// Nothing can have changed since it was last looked at.
    is_sound: bool,
    failure: Option<(Instant, String)>,
    /// Something in it has been written since its last walk began.
    is_written: bool,
    /// When it was last walked because a file had changed at the origin.
    refreshed_at: Option<Instant>,
}

pub struct Collections {
    engine: Arc<Engine>,
    table: Arc<PinTable>,
    all: Mutex<BTreeMap<String, Kept>>,
    loaded: OnceCell<()>,
    /// Held from reading a collection to saving its successor.
    changing: Mutex<()>,
}

impl Kept {
    fn is_fetching(&self) -> bool {
        self.job.as_ref().is_some_and(|job| !job.is_over())
    }

    fn is_due(&self) -> bool {
        let has_rested = |since: Option<Instant>| since.is_none_or(|at| at.elapsed() > RETRY_AFTER);
        let is_wanting = self.collection.is_pending
            || self.is_written
            || self.condition == Condition::Damaged
            || (self.condition == Condition::Superseded && has_rested(self.refreshed_at));
        is_wanting && has_rested(self.failure.as_ref().map(|(at, _)| *at))
    }

    fn fault(&self) -> Option<String> {
        match self.condition {
            Condition::Damaged if self.collection.selection.is_none() => Some("some of its bytes are damaged or on an absent directory; run its command with --pin again".into()),
            _ => self.condition.fault(),
        }
    }
}

impl Collections {
    pub(super) fn new(engine: &Arc<Engine>, table: &Arc<PinTable>) -> Arc<Self> {
        let this = Arc::new(Self {
            engine: engine.clone(),
            table: table.clone(),
            all: Mutex::default(),
            loaded: OnceCell::new(),
            changing: Mutex::default(),
        });
        let weak = Arc::downgrade(&this);
        let _ = engine.write_watcher.set(Box::new(move |paths| {
            let this = weak.upgrade();
            Box::pin(async move {
                if let Some(this) = this {
                    this.note_write(paths).await;
                }
            })
        }));
        this
    }

    /// Has the collections that a write touches walked again.
    async fn note_write(self: Arc<Self>, paths: Vec<String>) {
        self.load().await;
        for collection in
            self.snapshot().iter().filter(|one| paths.iter().any(|path| one.covers(path)))
        {
            self.with(&collection.name, |kept| kept.is_written = true);
            let outdate = |old: Option<&Collection>| {
                Ok(Collection {
                    is_outdated: true,
                    is_pending: true,
                    ..old.ok_or_else(unpinned)?.clone()
                })
            };
            if !collection.is_outdated
                && let Err(problem) = self.change(&collection.name, outdate).await
            {
                tracing::warn!(
                    error = problem.detail,
                    "cannot note that a collection has been written to"
                );
            }
        }
    }

    pub(super) async fn load(&self) {
        let load = || async {
            let store = &self.engine.store;
            store.ready().await;
            let mut all = self.all.lock();
            for restored in store.take_journal_records::<Collection>(FOLDER) {
                for id in restored.detail.version_ids() {
                    self.table.count_hold(id, store.catalog_summary(id).disk_bytes, true);
                }
                all.insert(
                    restored.detail.name.clone(),
                    Kept {
                        collection: Arc::new(restored.detail),
                        file: restored.name,
                        ..Kept::default()
                    },
                );
            }
            for (file, cause) in store.unreadable_journal_records(FOLDER) {
                all.insert(
                    format!("collections/{file}"),
                    Kept {
                        file,
                        condition: Condition::Unreadable(cause),
                        is_sound: true,
                        ..Kept::default()
                    },
                );
            }
        };
        self.loaded.get_or_init(load).await;
    }

    pub(super) fn is_known_empty(&self) -> bool {
        self.loaded.initialized() && self.count() == 0
    }

    pub(super) fn count(&self) -> u64 {
        self.all.lock().len() as u64
    }

    pub(super) fn count_faulty(&self) -> usize {
        self.all.lock().values().filter_map(Kept::fault).count()
    }

    pub fn list(&self) -> Vec<PinInfo> {
        let describe = |(name, kept): (&String, &Kept)| PinInfo {
            object: name.clone(),
            available: kept.collection.saved_at > 0
                && !kept.collection.is_outdated
                && kept.fault().is_none(),
            fetching: kept.is_fetching(),
            bytes: kept.collection.bytes(),
            error: kept
                .fault()
                .into_iter()
                .chain(kept.failure.clone().map(|(_, cause)| cause))
                .reduce(|a, b| a + "; " + &b),
            objects: Some(kept.collection.answers.len() as u64),
            percent: percent_of(kept.job.as_ref()),
        };
        self.all.lock().iter().map(describe).collect()
    }

    /// The newest first.
    fn snapshot(&self) -> Vec<Arc<Collection>> {
        let mut all: Vec<_> =
            self.all.lock().values().map(|kept| kept.collection.clone()).collect();
        all.sort_by_key(|collection| std::cmp::Reverse(collection.saved_at));
        all
    }

    /// The name of a collection that holds an object.
    pub fn holder_of(&self, object: &str) -> Option<String> {
        let key = record::key(object);
        self.snapshot()
            .iter()
            .find(|collection| collection.answers.contains_key(&key))
            .map(|collection| collection.name.clone())
    }

    pub fn has(&self, name: &str) -> bool {
        self.all.lock().contains_key(name)
    }

    fn with<T>(&self, name: &str, work: impl FnOnce(&mut Kept) -> T) -> Option<T> {
        self.all.lock().get_mut(name).map(work)
    }

    /// Saves what `edit` makes of a collection. Whatever it adds must be held meanwhile.
    async fn change(
        self: &Arc<Self>,
        name: &str,
        edit: impl FnOnce(Option<&Collection>) -> Result<Collection, Problem> + Send + 'static,
    ) -> Result<(), Problem> {
        let (this, name) = (self.clone(), name.to_owned());
        let change = move |store: &Store| {
            let _changing = this.changing.lock();
            let old = this.with(&name, |kept| kept.collection.clone());
            let new = Collection { name: name.clone(), ..edit(old.as_deref())? };
            let (ids, file) = (new.version_ids(), store.state_file_name("pin", &name));
            let versions: Vec<_> = ids.iter().filter_map(|id| store.version(*id).ok()?).collect();
            store
                .save_journal_records(
                    FOLDER,
                    &[NewRecord { name: &file, detail: &new, versions: &versions }],
                )
                .map_err(|error| {
                    Problem::new(
                        StatusCode::INSUFFICIENT_STORAGE,
                        format!("cannot record the pin: {error}"),
                    )
                })?;
            ids.into_iter().for_each(|id| this.table.count_hold(id, 0, true));
            let mut all = this.all.lock();
            all.remove(&format!("collections/{file}"));
            let kept = all.entry(name).or_default();
            (kept.collection, kept.file, kept.is_sound) = (Arc::new(new), file, false);
            drop(all);
            old.iter()
                .flat_map(|old| old.version_ids())
                .for_each(|id| this.table.let_go(store, id));
            Ok(())
        };
        self.engine.on_disk(change).await?
    }

    /// False if there is none.
    pub(super) async fn remove(self: &Arc<Self>, name: &str) -> Result<bool, Problem> {
        let Some(kept) = self.forget(name).await? else { return Ok(false) };
        if let Some(job) = kept.job {
            job.cancel().await;
        }
        Ok(true)
    }

    async fn forget(self: &Arc<Self>, name: &str) -> Result<Option<Kept>, Problem> {
        let (this, name) = (self.clone(), name.to_owned());
        let forget = move |store: &Store| {
            let _changing = this.changing.lock();
            let Some(file) = this.with(&name, |kept| kept.file.clone()) else { return Ok(None) };
            store.remove_journal_record(FOLDER, &file).map_err(Failure::local)?;
            let kept = this.all.lock().remove(&name);
            kept.iter()
                .flat_map(|kept| kept.collection.version_ids())
                .for_each(|id| this.table.let_go(store, id));
            Ok(kept)
        };
        self.engine.on_disk(forget).await?
    }

    /// Returns once the wish would survive a crash. A collection of that name is brought up to date.
    pub async fn pin(
        self: &Arc<Self>,
        root: Located,
        selection: Selection,
        permit: JobPermit,
    ) -> Result<Arc<Job>, Problem> {
        let given = root.name();
        // With a final slash or without, it is one directory.
        let other = given.strip_suffix('/').map_or(format!("{given}/"), str::to_owned);
        let name = if self.has(&other) { other } else { given };
        if let Some(job) = self.with(&name, |kept| kept.job.clone()).flatten() {
            job.cancel().await;
        }
        let selection = Selection { root: root.target.to_string(), ..selection };
        let wish = |old: Option<&Collection>| {
            Ok(Collection {
                selection: Some(selection),
                former_selection: old
                    .and_then(|old| old.former_selection.clone().or(old.selection.clone())),
                is_pending: true,
                ..old.cloned().unwrap_or_default()
            })
        };
        self.change(&name, wish).await?;
        self.start(name, permit).ok_or_else(unpinned)
    }

    /// Joins the job that is under way, if there is one.
    fn start(self: &Arc<Self>, name: String, permit: JobPermit) -> Option<Arc<Job>> {
        self.with(&name.clone(), |kept| {
            if !kept.is_fetching() {
                let (this, selection) = (self.clone(), kept.collection.selection.clone()?);
                kept.job = Some(
                    permit.start(JobKind::Pin, name.clone(), |job| this.run(name, selection, job)),
                );
            }
            kept.job.clone()
        })?
    }

    async fn run(
        self: Arc<Self>,
        name: String,
        selection: Selection,
        job: Arc<Job>,
    ) -> Result<(), Problem> {
        let holding = Holding::new(&self.engine, &self.table);
        let save = async {
            self.with(&name, |kept| kept.is_written = false);
            let whole = fetch::collection(&holding, selection, &job).await?;
            let is_outdated = self.with(&name, |kept| kept.is_written) == Some(true);
            let whole = Collection { is_outdated, is_pending: is_outdated, ..whole };
            self.change(&name, |old| old.map(|_| whole).ok_or_else(unpinned)).await
        };
        let outcome = save.await;
        self.engine.on_disk(move |store| holding.release(store)).await?;
        self.with(&name, |kept| {
            kept.failure =
                outcome.as_ref().err().map(|problem| (Instant::now(), problem.detail.clone()))
        });
        let Err(mut problem) = outcome else {
            self.with(&name, |kept| kept.condition = Condition::Whole);
            return self.absorb_pin_of_root(&name).await;
        };
        if problem.status.is_client_error() || problem.status == StatusCode::INSUFFICIENT_STORAGE {
            self.give_up(&name).await?;
            // It is as whole as it was.
            self.with(&name, |kept| {
                kept.failure
                    .take_if(|_| kept.condition == Condition::Whole && !kept.collection.is_outdated)
            });
        } else {
            problem.detail += "; the pin stays, and is tried again until it is whole or unpinned";
        }
        Err(problem)
    }

    /// People pin a playlist or a folder, are told to add `--recursive`, and do.
    async fn absorb_pin_of_root(&self, name: &str) -> Result<(), Problem> {
        let Some(collection) = self.with(name, |kept| kept.collection.clone()) else {
            return Ok(());
        };
        let is_root = |pin: &Pin| {
            let object = &pin.record.object;
            object.trim_end_matches('/') == name.trim_end_matches('/')
                && !pin.is_fetching()
                && collection.answers.contains_key(&record::key(object))
        };
        if let Some(single) = self.table.find(is_root) {
            self.table.remove(single).await?;
        }
        Ok(())
    }

    /// One that was never whole is taken back. Any other stays as it was.
    async fn give_up(self: &Arc<Self>, name: &str) -> Result<(), Problem> {
        match self.with(name, |kept| kept.collection.saved_at) {
            None => Ok(()),
            Some(0) => self.forget(name).await.map(drop),
            Some(_) => {
                self.change(name, |old| {
                    let mut old = old.ok_or_else(unpinned)?.clone();
                    let selection = old.former_selection.take().or(old.selection);
                    Ok(Collection { is_pending: false, selection, ..old })
                })
                .await
            }
        }
    }

    pub(super) async fn cancel(self: &Arc<Self>, job: &Arc<Job>) -> Result<(), Problem> {
        let is_its = self
            .with(&job.object, |kept| kept.job.as_ref().is_some_and(|own| Arc::ptr_eq(own, job)));
        if is_its == Some(true) { self.give_up(&job.object).await } else { Ok(()) }
    }

    pub(super) fn doubt_all(&self) {
        for kept in self
            .all
            .lock()
            .values_mut()
            .filter(|kept| !matches!(kept.condition, Condition::Unreadable(_)))
        {
            kept.is_sound = false;
        }
    }

    /// Looks at those that may be damaged, and walks again those that are not whole.
    pub(super) async fn check(self: &Arc<Self>, jobs: &Arc<Jobs>) {
        for collection in self.snapshot() {
            let name = collection.name.clone();
            if self.with(&name, |kept| {
                !kept.is_fetching() && !std::mem::replace(&mut kept.is_sound, true)
            }) == Some(true)
            {
                let condition = self.engine.on_disk(move |store| condition(store, &collection));
                let condition = condition.await.unwrap_or_default();
                self.with(&name, |kept| kept.condition = condition);
            }
            if !self.engine.config.offline
                && self.with(&name, |kept| kept.is_due()) == Some(true)
                && let Ok(permit) = jobs.permit("pins")
            {
                self.with(&name, |kept| {
                    if kept.condition == Condition::Superseded {
                        kept.refreshed_at = Some(Instant::now());
                    }
                });
                self.start(name, permit);
            }
        }
    }

    /// For what a command reads from now on. It is added to any recording of that name.
    pub fn recorder(self: &Arc<Self>, name: &str) -> Result<Arc<Recorder>, Problem> {
        if name.is_empty()
            || name.len() > 256
            || name.starts_with('/')
            || name.contains(char::is_control)
            || name.contains("://")
        {
            return Err(Problem::new(
                StatusCode::BAD_REQUEST,
                "give the pin a name of up to 256 bytes that is neither a path nor a URL",
            ));
        }
        Ok(Recorder::new(self, name, Holding::new(&self.engine, &self.table)))
    }
}

/// It blocks.
fn condition(store: &Store, collection: &Collection) -> Condition {
    let mut condition = Condition::Whole;
    for answer in collection.answers.values().flatten() {
        let Some(id) = answer.version else { continue };
        let holds_all = |version: &VersionHandle| {
            recorder::stored_bytes(version) >= answer.held_bytes && store.has_files(version)
        };
        let Some(version) = store.version(id).ok().flatten().filter(holds_all) else {
            return Condition::Damaged;
        };
        if collection.selection.is_some() && has_changed(&version) {
            condition = Condition::Superseded;
        }
    }
    condition
}

/// A 404 may be a passing fault, and with no validator every answer looks new.
fn has_changed(version: &VersionHandle) -> bool {
    let is_successor = |other: &Version| {
        other.role() == Role::Current
            && other.validator().is_some()
            && other.head.load().status.is_success()
    };
    version.role() == Role::Superseded && version.entry.find(is_successor).is_some()
}
