//! One path's queued state, and changing it on disk and in memory together.

use std::sync::{Arc, Weak};

use http::HeaderMap;
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedMutexGuard};

use super::journal::{Journal, Saved};
use super::pending::{Pending, Summary};
use super::place::Place;
use super::progress::Progress;
use super::record::{Parts, Record};
use crate::cache::{Located, Purpose, Request};
use crate::origin::Failure;
use crate::store::Store;

pub const UNREACHABLE: &str = "the stored write is damaged, or its storage directory is absent; bring that back, or write the object again, or discard it";

pub struct PathQueue {
    journal: Arc<Journal>,
    journal_name: Box<str>,
    place: Place,
    located: Located,
    deliverable: bool,
    summary: Mutex<Option<Arc<Summary>>>,
    /// The whole state, for as long as anyone uses it.
    pending: Mutex<Weak<Pending>>,
    parts: Mutex<Option<Box<Parts>>>,
    /// Held to read or change the journal's record. It holds true once the path has left the queue.
    closed: Arc<tokio::sync::Mutex<bool>>,
    progress: Progress,
    wake: Notify,
}

impl PathQueue {
    fn new(journal: &Arc<Journal>, name: &str, place: Place, mut located: Located) -> Self {
        // A copy, so that it does not keep a connection's read buffer alive.
        located.target = located.target.as_str().parse().unwrap_or(located.target);
        Self {
            journal: journal.clone(),
            journal_name: name.into(),
            place,
            located,
            deliverable: true,
            summary: Mutex::default(),
            pending: Mutex::default(),
            parts: Mutex::default(),
            closed: Arc::default(),
            progress: Progress::default(),
            wake: Notify::new(),
        }
    }

    pub(super) fn new_locked(
        journal: &Arc<Journal>,
        place: Place,
        located: &Located,
    ) -> Result<PathLock, Failure> {
        let name = journal.engine().entry_name(located);
        let path = Arc::new(Self::new(journal, &name, place, located.clone()));
        let closed = path.closed.clone().try_lock_owned().map_err(Failure::local)?;
        Ok(PathLock { path, closed })
    }

    /// A parked upload gets a try at each start, as what parked it may have passed.
    pub(super) fn restore(
        journal: &Arc<Journal>,
        name: &str,
        (place, located, deliverable): (Place, Located, bool),
        mut saved: Saved,
    ) -> Self {
        let mut path = Self { deliverable, ..Self::new(journal, name, place, located) };
        if let Some(summary) = saved.summary.as_mut().filter(|_| !journal.engine().config.offline) {
            summary.parked = None;
        }
        *path.summary.get_mut() = saved.summary.map(Arc::new);
        *path.parts.get_mut() = saved.parts;
        path.progress.set_damage((!saved.is_reachable).then_some(UNREACHABLE));
        path
    }

    /// The name of its record, which no other upload has.
    pub fn id(&self) -> &str {
        &self.journal_name
    }

    pub fn place(&self) -> &Place {
        &self.place
    }

    pub fn located(&self) -> &Located {
        &self.located
    }

    /// False where the namespace that it was accepted for is no longer configured.
    pub fn is_deliverable(&self) -> bool {
        self.deliverable
    }

    /// Why it waits for an operator, if it does.
    pub fn parked_reason(&self) -> Option<String> {
        let parked = self.summary()?.parked.as_deref().map(String::from);
        let unconfigured =
            (!self.deliverable).then(|| "its namespace or origin is no longer configured".into());
        unconfigured.or_else(|| self.progress.damage()).or(parked)
    }

    /// For reading the version that a write replaces.
    pub fn own_request(&self) -> Arc<Request> {
        self.located.request(None, Purpose::Read, HeaderMap::new())
    }

    /// None where nothing is queued.
    pub fn summary(&self) -> Option<Arc<Summary>> {
        self.summary.lock().clone()
    }

    /// Whether it has a write that the origin has yet to show.
    pub fn is_unsent(&self) -> bool {
        self.summary.lock().as_ref().is_some_and(|summary| !summary.is_watched)
    }

    pub async fn pending(self: &Arc<Self>) -> Result<Option<Arc<Pending>>, Failure> {
        let in_use = self.pending.lock().upgrade();
        if in_use.is_some() {
            return Ok(in_use);
        }
        Ok(self.lock().await.read().await?.1)
    }

    pub fn is_newest(&self, state: &Arc<Pending>) -> bool {
        std::ptr::eq(self.pending.lock().as_ptr(), Arc::as_ptr(state))
    }

    /// The lock must be held. It waits for the disk.
    fn read_state(&self) -> Result<Option<Arc<Pending>>, Failure> {
        let in_use = self.pending.lock().upgrade();
        if in_use.is_some() || self.summary().is_none() {
            return Ok(in_use);
        }
        let pending = Arc::new(self.journal.read(&self.journal_name).map_err(|error| {
            let cause = format!(
                "its record cannot be read: {error}; write the object again, or discard it"
            );
            self.progress.set_damage(Some(&cause));
            Failure::Local(cause)
        })?);
        *self.pending.lock() = Arc::downgrade(&pending);
        Ok(Some(pending))
    }

    pub fn parts(&self) -> Option<Parts> {
        self.parts.lock().as_deref().cloned()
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
        let (lock, Some(old)) = self.lock().await.read().await? else { return Ok(()) };
        let mut new = (*old).clone();
        edit(&mut new.record);
        lock.commit(Some(new)).await
    }

    pub async fn save_parts(&self, parts: Option<Parts>) -> Result<(), Failure> {
        *self.parts.lock() = parts.clone().map(Box::new);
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

    /// The state as it is, with the lock again.
    pub async fn read(self) -> Result<(Self, Option<Arc<Pending>>), Failure> {
        let (lock, state) = self.try_read().await?;
        Ok((lock, state?))
    }

    /// The same for a caller who goes on if the record cannot be read.
    pub async fn try_read(self) -> Result<(Self, Result<Option<Arc<Pending>>, Failure>), Failure> {
        let in_use = self.path.pending.lock().upgrade();
        if in_use.is_some() || self.path.summary().is_none() {
            return Ok((self, Ok(in_use)));
        }
        let journal = self.path.journal.clone();
        let read = move |_: &Store| {
            let state = self.path.read_state();
            (self, state)
        };
        journal.engine().on_disk(read).await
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
            let old = path.read_state();
            let new = new.map(Arc::new);
            let show = || {
                on_saved(store);
                let summary =
                    new.as_ref().map(|new| Arc::new(Summary::of(&new.record, new.dirty_bytes())));
                *path.pending.lock() = new.as_ref().map(Arc::downgrade).unwrap_or_default();
                if let Some(unread) =
                    std::mem::replace(&mut *path.summary.lock(), summary).filter(|_| old.is_err())
                {
                    path.journal.write_off(&unread);
                }
            };
            path.journal.replace(
                &path.journal_name,
                old.as_ref().ok().map(Option::as_deref),
                new.as_deref(),
                show,
            )
        };
        let saved = journal.engine().on_disk(commit).await?;
        saved.map_err(|error| Failure::local(format!("cannot write the journal: {error}")))
    }
}
