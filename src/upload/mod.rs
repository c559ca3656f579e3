//! Write-back: writes are accepted onto the disk and delivered to the origin later.
//!
//! A path has one `Slot`, with one journal note and one task. Each write is folded into the slot's
//! `Pending` state, which readers see at once and the task delivers. Since only the newest state is
//! ever sent, and only one upload of a path runs at a time, writes cannot overtake each other.

mod accept;
mod barrier;
mod compose;
mod conflict;
mod courier;
mod deliver;
mod extents;
mod judge;
mod multipart;
mod read;
mod receive;
mod record;
mod settle;
mod slot;
mod steer;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use http::{Method, StatusCode, header};
use parking_lot::RwLock;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use tokio::sync::{OnceCell, Semaphore};

use crate::cache::{Ask, Engine, Located, Problem, Response};
use crate::metrics::Counter;
use crate::origin::{Origin, Upload};
use crate::policy::path;
use crate::policy::scope::Action;
use crate::store::Folder;
use record::Note;
use slot::{Pending, Slot};
pub use steer::{UploadInfo, UploadState, UploadStats};

pub struct Uploads {
    engine: Arc<Engine>,
    /// Beside each of the engine's origins, one with connections and time-outs of its own.
    couriers: Vec<Arc<Origin>>,
    /// False where no namespace writes back and nothing was queued, so that reads skip all this.
    active: bool,
    /// By `key_of`, so that two spellings of one path keep their order.
    slots: RwLock<BTreeMap<String, Arc<Slot>>>,
    loaded: OnceCell<()>,
    workers: Semaphore,
    /// Stored for writes that are queued or still arriving.
    dirty_bytes: AtomicU64,
    unreadable_notes: Counter,
    pub accepted: Counter,
    pub delivered: Counter,
    pub failures: Counter,
}

/// One spelling for all of a path's. An encoded slash stays one, as some origins tell it from a plain one.
fn key_of(path: &str) -> String {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'%').add(b'/');
    let respell = |segment| {
        percent_encode(&percent_decode_str(segment).collect::<Vec<_>>(), ESCAPED).to_string()
    };
    path.split('/').map(respell).collect::<Vec<_>>().join("/")
}

impl Uploads {
    pub fn new(engine: &Arc<Engine>) -> Arc<Self> {
        let config = &engine.config;
        Arc::new(Self {
            couriers: engine
                .origins
                .iter()
                .map(|origin| Arc::new(origin.for_uploads(config.upload_connect_timeout)))
                .collect(),
            active: config.namespaces.iter().any(|namespace| namespace.write_back)
                || engine.store.has_notes(Folder::Uploads),
            slots: RwLock::default(),
            loaded: OnceCell::new(),
            workers: Semaphore::new(config.upload_workers),
            dirty_bytes: AtomicU64::new(0),
            unreadable_notes: Counter::default(),
            accepted: Counter::default(),
            delivered: Counter::default(),
            failures: Counter::default(),
            engine: engine.clone(),
        })
    }

    /// Takes up what the journal holds, and tries each write at once.
    pub async fn resume(self: Arc<Self>) {
        while self.load().await.is_err() {
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    }

    async fn load(self: &Arc<Self>) -> Result<(), Problem> {
        let load = || async {
            self.engine.store.opening().await;
            if !self.engine.store.is_open() {
                return Err(Problem::new(
                    StatusCode::SERVICE_UNAVAILABLE,
                    "the index is not open, so queued writes cannot be taken into account",
                ));
            }
            let mut slots = BTreeMap::new();
            for restored in self.engine.store.take_notes::<Note>(Folder::Uploads) {
                let name = restored.name.trim_end_matches(slot::PARTS_SUFFIX).to_owned();
                let Some(note) = restored.detail else {
                    self.unreadable_notes.add(1);
                    continue;
                };
                let slot: &mut Slot = match slots.entry(name) {
                    std::collections::btree_map::Entry::Occupied(known) => known.into_mut(),
                    std::collections::btree_map::Entry::Vacant(new) => {
                        let slot = self.restored_slot(new.key(), &note);
                        new.insert(slot)
                    }
                };
                match note {
                    Note::Parts(parts) => *slot.parts.get_mut() = Some(parts),
                    Note::Write(record) => {
                        self.dirty_bytes.fetch_add(
                            restored.versions.iter().map(|blob| blob.length()).sum(),
                            Relaxed,
                        );
                        *slot.pending.get_mut() =
                            Some(Arc::new(Pending { record: *record, blobs: restored.versions }));
                    }
                }
            }
            slots.into_values().for_each(|slot| drop(self.open(&mut self.slots.write(), slot)));
            Ok(())
        };
        self.loaded.get_or_try_init(load).await.copied()
    }

    /// A write is never sent to another origin than the one it was accepted for.
    fn restored_slot(&self, name: &str, note: &Note) -> Slot {
        let object = match note {
            Note::Write(record) => &record.object,
            Note::Parts(parts) => &parts.object,
        };
        match self.engine.locate(object).ok().filter(|located| self.note_name(located) == name) {
            Some(located) => {
                Slot::new(key_of(located.target.path()), name.to_owned(), located, true)
            }
            None => {
                let target = object.parse().unwrap_or(http::uri::PathAndQuery::from_static("/"));
                Slot::new(
                    name.to_owned(),
                    name.to_owned(),
                    Located { origin: self.engine.origins[0].clone(), target, token: None },
                    false,
                )
            }
        }
    }

    fn note_name(&self, located: &Located) -> String {
        let namespace = &located.origin.namespace;
        hex::encode(
            self.engine
                .store
                .entry_id(namespace.label(), &namespace.identity(located.target.as_str()))
                .0,
        )
    }

    fn open(self: &Arc<Self>, slots: &mut BTreeMap<String, Arc<Slot>>, slot: Slot) -> Arc<Slot> {
        let slot = Arc::new(slot);
        slots.insert(slot.key.clone(), slot.clone());
        drop(self.engine.spawn(self.clone().tend(slot.clone())));
        slot
    }

    fn pending_at(&self, path: &str) -> Option<(Arc<Slot>, Arc<Pending>)> {
        let slots = self.slots.read();
        let slot = (!slots.is_empty()).then(|| slots.get(&key_of(path)))??;
        Some((slot.clone(), slot.pending()?))
    }

    /// Whether a request may concern queued writes.
    pub fn concerns(&self, ask: &Ask) -> bool {
        self.active
            && (!self.loaded.initialized()
                || !ask.method.is_safe()
                || self.pending_at(ask.target.path()).is_some())
    }

    /// Answers a request in the light of the queued writes.
    pub async fn answer(self: &Arc<Self>, ask: Ask, upload: Option<Upload>) -> Response {
        let answer = async {
            if accept::takes(&ask) {
                return self.accept(ask, upload).await;
            }
            if let Some(local) = self.read(&ask).await {
                return local;
            }
            let cleared = async {
                self.load().await?;
                match Action::of(&ask.method) {
                    Action::Read => Ok(()),
                    _ => self.await_writes_in_the_way(&ask).await,
                }
            };
            if let Err(problem) = cleared.await {
                if !ask.request.headers.contains_key(header::EXPECT) {
                    accept::drain(upload.unwrap_or_default()).await;
                }
                return Err(problem);
            }
            Ok(self.engine.answer(ask, upload).await)
        };
        answer.await.unwrap_or_else(|problem: Problem| problem.response())
    }

    /// The answer to a GET or HEAD of a path with queued writes.
    pub async fn read(self: &Arc<Self>, ask: &Ask) -> Option<Result<Response, Problem>> {
        let name = path::without_parameters(ask.target.as_str(), &ask.namespace().ignore_query);
        (self.active && matches!(ask.method, Method::GET | Method::HEAD) && !name.contains('?'))
            .then_some(())?;
        if let Err(problem) = self.load().await {
            return Some(Err(problem));
        }
        loop {
            let (slot, pending) = self.pending_at(&name)?;
            match self.respond(ask, &slot, pending.clone()).await {
                Err(problem) if read::is_overtaken(&slot, &pending, &problem).await => {}
                answer => return Some(answer),
            }
        }
    }
}
