//! Pins: objects that stay available offline.
//!
//! A pin is in the store's journal from the moment it is accepted. A job then fetches the object
//! whole and records that version. `Pins::watch` starts the job again whenever the version is
//! missing, damaged or superseded.

mod fetch;
mod pin;
mod table;

use std::sync::Arc;
use std::time::Duration;

use super::jobs::{Job, JobKind, JobPermit, Jobs};
use crate::cache::{Engine, Located, Problem};
use fetch::PinFetch;
pub use pin::PinInfo;
use pin::{Pin, Record};
use table::{PinTable, unpinned};

const POLL_EVERY: Duration = Duration::from_millis(500);

pub struct Pins {
    engine: Arc<Engine>,
    jobs: Arc<Jobs>,
    table: Arc<PinTable>,
}

impl Pins {
    pub fn new(engine: &Arc<Engine>, jobs: &Arc<Jobs>) -> Arc<Self> {
        let table = Arc::new(PinTable::new(engine));
        Arc::new(Self { engine: engine.clone(), jobs: jobs.clone(), table })
    }

    pub async fn list(&self) -> Vec<PinInfo> {
        self.table.load().await;
        self.table.list()
    }

    pub fn count_and_bytes(&self) -> (u64, u64) {
        self.table.count_and_bytes()
    }

    /// Returns once the pin would survive a crash.
    pub async fn pin(&self, object: Located, permit: JobPermit) -> Result<Arc<Job>, Problem> {
        let name = self.name_of(&object).await?;
        self.table.add(&name, object.target.to_string()).await?;
        self.start(&name, object, permit).ok_or_else(unpinned)
    }

    /// False if it was not pinned. The bytes stay as ordinary cached ones.
    pub async fn unpin(&self, object: &Located) -> Result<bool, Problem> {
        let name = self.name_of(object).await?;
        self.remove(name).await
    }

    /// Also removes a pin whose namespace is no longer configured.
    pub async fn unpin_named(&self, object: &str) -> Result<bool, Problem> {
        self.table.load().await;
        match self.table.find(|pin| pin.record.object == object) {
            Some(name) => self.remove(name).await,
            None => Ok(false),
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
        Ok(())
    }

    /// Starts again each pin that is not whole and current.
    pub async fn watch(self: Arc<Self>) {
        self.table.load().await;
        loop {
            if self.engine.store.take_repair_due() {
                self.table.doubt_all();
            }
            for (name, record) in self.table.due_for_check() {
                self.check(name, record).await;
            }
            tokio::time::sleep(POLL_EVERY).await;
        }
    }

    async fn check(&self, name: String, record: Record) {
        let target = record.object.clone();
        if self.engine.on_disk(move |store| record.is_satisfied(store)).await.unwrap_or(true) {
            self.table.with_pin(&name, |pin| pin.sound = true);
            return;
        }
        // With another origin configured, the same path would be another object.
        let Ok(object) = self.engine.locate(&target) else { return };
        if !self.engine.config.offline
            && self.name_of(&object).await.is_ok_and(|current| current == name)
            && let Ok(permit) = self.jobs.permit("pins")
        {
            self.start(&name, object, permit);
        }
    }

    async fn name_of(&self, object: &Located) -> Result<String, Problem> {
        self.table.load().await;
        Ok(hex::encode(self.engine.entry(&object.origin, object.target.as_str()).await?.id.0))
    }

    async fn remove(&self, name: String) -> Result<bool, Problem> {
        let Some(pin) = self.table.remove(name).await? else { return Ok(false) };
        if let Some(job) = &pin.job {
            job.cancel().await;
        }
        Ok(true)
    }

    /// Joins the job that is under way, if there is one. None if there is no such pin.
    fn start(&self, name: &str, object: Located, permit: JobPermit) -> Option<Arc<Job>> {
        let fetch = PinFetch {
            engine: self.engine.clone(),
            table: self.table.clone(),
            name: name.to_owned(),
            object,
        };
        self.table.with_pin(name, |pin| {
            if !pin.is_fetching() {
                pin.sound = false;
                let object = pin.record.object.clone();
                pin.job = Some(permit.start(JobKind::Pin, object, |job| fetch.run(job)));
            }
            pin.job.clone()
        })?
    }
}
