//! Pins: objects that stay available offline.
//!
//! A pin is in the store's journal from the moment it is accepted. A job then fetches the object
//! whole and records that version. `Pins::watch` starts the job again whenever the version is
//! missing, damaged or superseded.

mod collections;
mod fetch;
mod pin;
mod table;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use super::jobs::{Job, JobPermit, Jobs};
use crate::cache::{Engine, Located, Problem, Request, Response};
use crate::origin::Failure;
use crate::store::VersionId;
use collections::Collections;
pub use collections::{Question, Recorder};
use fetch::PinFetch;
pub use pin::PinInfo;
use pin::{Condition, Pin, Record};
use table::{PinTable, unpinned};

const POLL_EVERY: Duration = Duration::from_millis(500);

pub struct Pins {
    engine: Arc<Engine>,
    jobs: Arc<Jobs>,
    table: Arc<PinTable>,
    collections: Arc<Collections>,
}

impl Pins {
    pub fn new(engine: &Arc<Engine>, jobs: &Arc<Jobs>) -> Arc<Self> {
        let table = Arc::new(PinTable::new(engine));
        Arc::new(Self {
            engine: engine.clone(),
            jobs: jobs.clone(),
            collections: Collections::new(engine, &table),
            table,
        })
    }

    /// Collections come first, so that no pin lets go of what one of them keeps.
    async fn load(&self) {
        self.collections.load().await;
        self.table.load().await;
    }

    pub async fn collections(&self) -> &Arc<Collections> {
        self.load().await;
        &self.collections
    }

    /// False where `stand_in` would certainly give nothing.
    pub fn may_stand_in(&self) -> bool {
        !self.collections.is_known_empty() || self.table.count_and_bytes().0 > 0
    }

    /// What a pin says of an object that neither the cache nor the origin can give.
    pub async fn stand_in(&self, request: Request) -> Option<Response> {
        self.engine.store.is_open().then_some(())?;
        self.load().await;
        match self.redirect_to_pin(&request) {
            None => self.collections.stand_in(request).await,
            moved => moved,
        }
    }

    /// For the name by which a single pin was asked for, if that led elsewhere.
    fn redirect_to_pin(&self, request: &Request) -> Option<Response> {
        let name = self
            .table
            .find(|pin| pin.record.asked_as.as_deref() == Some(request.target.as_str()))?;
        let object = self.table.with_pin(&name, |pin| pin.record.object.clone())?;
        collections::redirect(&request.origin.namespace.origin_url(&object))
    }

    /// What a collection has of a playlist, a page, a listing or a redirect.
    pub async fn document(&self, request: &Request) -> Option<Response> {
        (self.engine.store.is_open() && !self.collections.is_known_empty()).then_some(())?;
        let pinned = self.collections().await.document(request).await?;
        let own = pinned.status().is_redirection().then(|| self.redirect_to_pin(request));
        own.flatten().or(Some(pinned))
    }

    /// The versions that are pinned only as parts of collections, finished or not.
    pub fn members(&self) -> HashSet<VersionId> {
        self.table.held_only()
    }

    pub fn is_member(&self, id: VersionId) -> bool {
        self.table.is_held_only(id)
    }

    pub async fn list(&self) -> Vec<PinInfo> {
        self.load().await;
        self.table.list().into_iter().chain(self.collections.list()).collect()
    }

    pub fn count_and_bytes(&self) -> (u64, u64) {
        let (count, bytes) = self.table.count_and_bytes();
        (count + self.collections.count(), bytes)
    }

    /// Why health is degraded, if pins are lost, damaged or out of reach.
    pub async fn health_problem(&self) -> Option<String> {
        if self.engine.store.is_ready() {
            self.load().await;
        }
        let count = self.table.count_faulty() + self.collections.count_faulty();
        (count > 0)
            .then(|| format!("pins that cannot be served: {count}; see `rangecache ls --pinned`"))
    }

    /// Returns once the pins would survive a crash.
    pub async fn pin(&self, objects: Vec<(Located, JobPermit)>) -> Result<Vec<Arc<Job>>, Problem> {
        self.load().await;
        for (object, _) in &objects {
            self.table.add(&self.engine.entry_name(object), object.target.to_string());
        }
        // In a task of its own, so that a caller who leaves strands no pin without a job.
        let (engine, table) = (self.engine.clone(), self.table.clone());
        let accept = async move {
            let mut jobs = Vec::new();
            for (object, permit) in objects {
                let name = engine.entry_name(&object);
                let saved = table.save(&name).await;
                let fetch = PinFetch { engine: engine.clone(), table: table.clone(), name, object };
                jobs.push(saved.and_then(|()| fetch.start(permit).ok_or_else(unpinned)));
            }
            jobs.into_iter().collect()
        };
        let closing = || Failure::local("the cache is closing");
        self.engine.spawn(accept).await.ok().flatten().ok_or_else(closing)?
    }

    /// False if it was not pinned. The bytes stay as ordinary cached ones.
    pub async fn unpin(&self, object: &Located) -> Result<bool, Problem> {
        self.load().await;
        let name = object.name();
        if self.unpin_named(&name).await? || self.collections.remove(&format!("{name}/")).await? {
            return Ok(true);
        }
        self.remove(self.engine.entry_name(object)).await
    }

    /// Also removes a pin whose namespace is no longer configured.
    pub async fn unpin_named(&self, object: &str) -> Result<bool, Problem> {
        self.load().await;
        let is_so_named = |pin: &Pin| {
            pin.record.object == object || pin.record.asked_as.as_deref() == Some(object)
        };
        let was_collection = self.collections.remove(object).await?;
        match self.table.find(is_so_named) {
            Some(name) => self.remove(name).await,
            None => Ok(was_collection),
        }
    }

    /// Cancelling a pin that was never whole takes it back, or `watch` would only start it again.
    pub async fn cancel(&self, job: &Arc<Job>) -> Result<(), Problem> {
        let is_its_first = |pin: &Pin| {
            pin.record.whole.is_none() && pin.job.as_ref().is_some_and(|own| Arc::ptr_eq(own, job))
        };
        if let Some(name) = self.table.find(is_its_first) {
            self.remove(name).await?;
        }
        self.collections.cancel(job).await
    }

    /// Starts again each pin that is not whole and current.
    pub async fn watch(self: Arc<Self>) {
        self.load().await;
        loop {
            if self.engine.store.take_repair_due() {
                self.table.doubt_all();
                self.collections.doubt_all();
            }
            self.collections.check(&self.jobs).await;
            for (name, record) in self.table.due_for_check() {
                self.check(name, record).await;
            }
            tokio::time::sleep(POLL_EVERY).await;
        }
    }

    async fn check(&self, name: String, record: Record) {
        let (engine, table) = (self.engine.clone(), self.table.clone());
        let Ok(object) = engine.locate(&record.object) else { return };
        let Ok(condition) = engine.on_disk(move |store| record.condition(store)).await else {
            return;
        };
        table.with_pin(&name, |pin| {
            pin.sound = condition == Condition::Whole;
            pin.condition = condition.clone();
        });
        if condition != Condition::Whole
            && !engine.config.offline
            && let Ok(permit) = self.jobs.permit("pins")
        {
            PinFetch { engine, table, name, object }.start(permit);
        }
    }

    async fn remove(&self, name: String) -> Result<bool, Problem> {
        let Some(pin) = self.table.remove(name).await? else { return Ok(false) };
        if let Some(job) = &pin.job {
            job.cancel().await;
        }
        Ok(true)
    }
}
