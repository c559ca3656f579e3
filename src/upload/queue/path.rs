//! One path's queued state, and changing it on disk and in memory together.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use http::uri::PathAndQuery;
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use tokio::sync::{Notify, OwnedMutexGuard};

use super::journal::{Journal, Saved};
use super::pending::Pending;
use super::progress::Progress;
use super::record::{Parts, Record};
use crate::cache::{Engine, Located, Purpose, Request};
use crate::origin::Failure;
use crate::store::Store;

/// How long something that must not overtake queued writes waits for them.
const DELIVERY_WAIT: Duration = Duration::from_secs(5);
const DELIVERY_POLL: Duration = Duration::from_millis(20);

/// One spelling for all of a path's. An encoded slash stays one, as some origins tell it from a plain one.
pub fn key_of(path: &str) -> String {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'%').add(b'/');
    let respell = |segment| {
        percent_encode(&percent_decode_str(segment).collect::<Vec<_>>(), ESCAPED).to_string()
    };
    path.split('/').map(respell).collect::<Vec<_>>().join("/")
}

pub struct PathQueue {
    journal: Arc<Journal>,
    journal_name: String,
    key: String,
    located: Located,
    deliverable: bool,
    pending: Mutex<Option<Arc<Pending>>>,
    parts: Mutex<Option<Parts>>,
    /// Held to change `pending`. It holds true once the path has left the queue.
    closed: Arc<tokio::sync::Mutex<bool>>,
    progress: Progress,
    wake: Notify,
}

impl PathQueue {
    fn new(journal: &Arc<Journal>, located: Located) -> Self {
        Self {
            journal: journal.clone(),
            journal_name: journal.name_of(&located),
            key: key_of(located.target.path()),
            located,
            deliverable: true,
            pending: Mutex::default(),
            parts: Mutex::default(),
            closed: Arc::default(),
            progress: Progress::default(),
            wake: Notify::new(),
        }
    }

    pub(super) fn new_locked(
        journal: &Arc<Journal>,
        located: &Located,
    ) -> Result<PathLock, Failure> {
        let path = Arc::new(Self::new(journal, located.clone()));
        let closed = path.closed.clone().try_lock_owned().map_err(Failure::local)?;
        Ok(PathLock { path, closed })
    }

    /// A write is never sent to another origin than the one it was accepted for.
    pub(super) fn restore(
        engine: &Engine,
        journal: &Arc<Journal>,
        name: String,
        saved: Saved,
    ) -> Self {
        let mut path = match engine.locate(&saved.object) {
            Ok(located) if journal.name_of(&located) == name => Self::new(journal, located),
            _ => {
                let target = saved.object.parse().unwrap_or(PathAndQuery::from_static("/"));
                let placeholder =
                    Located { origin: engine.origins[0].clone(), target, token: None };
                Self {
                    key: name.clone(),
                    journal_name: name,
                    deliverable: false,
                    ..Self::new(journal, placeholder)
                }
            }
        };
        *path.pending.get_mut() = saved.pending.map(Arc::new);
        *path.parts.get_mut() = saved.parts;
        path
    }

    pub fn key(&self) -> &str {
        &self.key
    }

    pub fn located(&self) -> &Located {
        &self.located
    }

    /// False where the namespace that it was accepted for is no longer configured.
    pub fn is_deliverable(&self) -> bool {
        self.deliverable
    }

    /// For reading the version that a write replaces.
    pub fn own_request(&self) -> Arc<Request> {
        self.located.request(None, Purpose::Read, HeaderMap::new())
    }

    pub fn pending(&self) -> Option<Arc<Pending>> {
        self.pending.lock().clone()
    }

    pub fn parts(&self) -> Option<Parts> {
        self.parts.lock().clone()
    }

    pub fn progress(&self) -> &Progress {
        &self.progress
    }

    /// Has the path's task try now.
    pub fn wake(&self) {
        self.wake.notify_one();
    }

    pub async fn woken(&self) {
        self.wake.notified().await;
    }

    pub async fn lock(self: &Arc<Self>) -> PathLock {
        PathLock { closed: self.closed.clone().lock_owned().await, path: self.clone() }
    }

    /// Changes the record of whatever is pending now.
    pub async fn amend(self: &Arc<Self>, edit: impl FnOnce(&mut Record)) -> Result<(), Failure> {
        let lock = self.lock().await;
        let Some(mut pending) = self.pending().map(Arc::unwrap_or_clone) else { return Ok(()) };
        edit(&mut pending.record);
        lock.commit(Some(pending)).await
    }

    pub async fn save_parts(&self, parts: Option<Parts>) -> Result<(), Failure> {
        self.parts.lock().clone_from(&parts);
        self.journal.save_parts(&self.journal_name, parts).await
    }
}

/// The right to change a path's pending state.
pub struct PathLock {
    closed: OwnedMutexGuard<bool>,
    path: Arc<PathQueue>,
}

impl PathLock {
    pub fn path(&self) -> &Arc<PathQueue> {
        &self.path
    }

    pub(super) fn is_closed(&self) -> bool {
        *self.closed
    }

    pub(super) fn close(&mut self) {
        *self.closed = true;
    }

    /// Returns when the new state is on disk and visible. It runs to its end even if the caller leaves.
    pub async fn commit(self, new: Option<Pending>) -> Result<(), Failure> {
        self.commit_with(new, |_| {}).await
    }

    /// `on_saved` runs once the new state is on disk, before it is visible or any blob is released.
    pub async fn commit_with(
        self,
        new: Option<Pending>,
        on_saved: impl FnOnce(&Store) + Send + 'static,
    ) -> Result<(), Failure> {
        let journal = self.path.journal.clone();
        let commit = move |store: &Store| {
            // The method call moves the whole lock into the closure, so it is held to the end.
            let path = self.path();
            let old = path.pending();
            let new = new.map(Arc::new);
            path.journal.replace(&path.journal_name, old.as_deref(), new.as_deref(), || {
                on_saved(store);
                path.pending.lock().clone_from(&new);
            })
        };
        let saved = journal.engine().on_disk(commit).await?;
        saved.map_err(|error| Failure::local(format!("cannot write the journal: {error}")))
    }
}

/// Has these paths try now, and waits a while for none to be left. False if some are.
pub async fn await_delivery(in_the_way: impl Fn() -> Vec<Arc<PathQueue>>) -> bool {
    for path in in_the_way() {
        path.wake();
    }
    let cleared = async {
        while !in_the_way().is_empty() {
            tokio::time::sleep(DELIVERY_POLL).await;
        }
    };
    tokio::time::timeout(DELIVERY_WAIT, cleared).await.is_ok()
}
