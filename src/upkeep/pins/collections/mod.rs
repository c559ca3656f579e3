//! Collections: many answers under one pin. A walk makes one of a directory, a playlist or a
//! repository, and a `recorder` makes one of what a command read.
//!
//! A collection is one journal record, which is replaced whole. Until then the old one stands.

mod fetch;
mod holding;
mod inspect;
mod job;
mod kept;
mod listing;
mod record;
mod recorder;
mod replay;

use std::collections::BTreeMap;
use std::sync::Arc;

use http::StatusCode;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::pin::{Condition, PinInfo};
use super::table::{PinTable, unpinned};
use crate::cache::{Engine, Problem};
use crate::origin::Failure;
use crate::store::{JournalKind, NewRecord, Store};
use holding::Holding;
use kept::Kept;
use record::Collection;
pub use recorder::Recorder;
pub use replay::{Question, redirect};

const FOLDER: JournalKind = JournalKind::Collections;

pub struct Collections {
    engine: Arc<Engine>,
    table: Arc<PinTable>,
    all: Mutex<BTreeMap<String, Kept>>,
    loaded: OnceCell<()>,
    /// Held from reading a collection to saving its successor.
    changing: Mutex<()>,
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
            self.with(&collection.name, |kept| (kept.is_written, kept.refusals) = (true, 0));
            let changed: Vec<_> = paths
                .iter()
                .flat_map(|path| collection.documents_changed_by(path))
                .cloned()
                .collect();
            let is_news = !collection.is_outdated || !changed.is_empty();
            let outdate = move |old: Option<&Collection>| {
                let mut new = old.ok_or_else(unpinned)?.clone();
                new.answers.retain(|key, _| !changed.contains(key));
                Ok(Collection { is_outdated: true, is_pending: true, ..new })
            };
            if is_news && let Err(problem) = self.change(&collection.name, outdate).await {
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
        let describe = |(name, kept): (&String, &Kept)| kept.info(name);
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
