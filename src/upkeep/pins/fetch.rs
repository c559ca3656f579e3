//! A pin's job: fetching the object whole, and recording which version that is.

use std::sync::Arc;

use http::{HeaderMap, StatusCode};

use super::pin::{Condition, Record};
use super::table::PinTable;
use crate::cache::{Engine, Located, Problem, Purpose};
use crate::origin::Failure;
use crate::upkeep::jobs::{Job, JobKind, JobPermit};
use crate::upkeep::prefetch;

/// Up to this length, fetching again after a crash costs less than recording the start would.
const QUICKLY_FETCHED: u64 = 1 << 20;

pub struct PinFetch {
    pub engine: Arc<Engine>,
    pub table: Arc<PinTable>,
    pub name: String,
    pub object: Located,
}

impl PinFetch {
    /// Joins the job that is under way, if there is one. None if there is no such pin.
    pub fn start(self, permit: JobPermit) -> Option<Arc<Job>> {
        let (table, name) = (self.table.clone(), self.name.clone());
        table.with_pin(&name, |pin| {
            if !pin.is_fetching() {
                pin.sound = false;
                let object = self.object.name();
                pin.job = Some(permit.start(JobKind::Pin, object, |job| self.run(job)));
            }
            pin.job.clone()
        })?
    }

    /// A pin that was never whole, and cannot become so, is taken back. Any other is tried again.
    async fn run(mut self, job: Arc<Job>) -> Result<(), Problem> {
        let fetched = self.fetch(&job).await;
        let Self { table, name, .. } = &self;
        let Err(mut problem) = fetched else {
            table.with_pin(name, |pin| {
                pin.clear_failures();
                pin.condition = Condition::Whole;
            });
            return Ok(());
        };
        let hopeless =
            problem.status.is_client_error() || problem.status == StatusCode::INSUFFICIENT_STORAGE;
        let never_whole = table.with_pin(name, |pin| pin.record.whole.is_none()).unwrap_or(false);
        if hopeless && never_whole {
            table.remove(name.clone()).await?;
            return Err(problem);
        }
        table.with_pin(name, |pin| {
            tracing::warn!(cause = problem.detail, "a pin could not be fetched");
            pin.back_off(&problem.detail);
            problem.detail += "; the pin stays, and is tried again until it is whole or unpinned";
        });
        Err(problem)
    }

    /// Makes it the pin of the object that its own redirects to.
    async fn move_to(&mut self, object: Located, job: &Arc<Job>) -> Result<(), Problem> {
        let (table, name) = (&self.table, self.engine.entry_name(&object));
        if table.with_pin(&self.name, |pin| pin.record.whole.is_some()) != Some(false) {
            let detail =
                format!("the origin now redirects it to {}; unpin it, and pin that", object.name());
            return Err(Problem::new(StatusCode::CONFLICT, detail));
        }
        table.add(&name, object.target.to_string());
        table.with_pin(&name, |pin| {
            pin.record.asked_as = Some(self.object.target.to_string());
            pin.job = Some(job.clone());
        });
        table.save(&name).await?;
        self.object = object;
        table.remove(std::mem::replace(&mut self.name, name)).await.map(drop)
    }

    async fn fetch(&mut self, job: &Arc<Job>) -> Result<(), Problem> {
        for _ in 0..prefetch::RESTARTS {
            let request = self.object.request(None, Purpose::Pin, HeaderMap::new());
            let prefetch::Reached { mut opened, object, hops } =
                prefetch::reach(&self.engine, &request).await?;
            if !hops.is_empty() && self.engine.entry_name(&object) != self.name {
                self.move_to(object, job).await?;
            }
            let Self { engine, table, name, object } = &*self;
            opened.unshare(engine).await?;
            let version = opened.version();
            let id = version.id;
            // A reader keeps the first response alive while the journal is written.
            let _reader = opened.reader(0..version.length());
            let begin = move |record: &mut Record| {
                record.next = (record.whole != Some(id)).then_some(id);
            };
            table.amend(name, begin).await?;
            if version.length() > QUICKLY_FETCHED {
                table.save(name).await?;
            }
            let held = version.clone();
            engine.on_disk(move |store| store.drop_unreachable_blocks(&held)).await?;
            match prefetch::fill(&opened, 0..version.length(), job).await {
                Err(Failure::Changed) => continue,
                filled => filled?,
            }
            // Blocks from before a crash were never synced, so only reading them shows that they are there.
            engine.fills.verify_from_disk(version, Vec::new()).await?;
            engine.fills.confirm_checksums(version).await?;
            if version.is_complete() && !version.is_removed() {
                let finish = move |record: &mut Record| {
                    record.whole = Some(id);
                    record.next = None;
                };
                table.amend(name, finish).await?;
                job.end_turn();
                prefetch::note_what_is_left_out(job, object, &opened).await;
                return table.save(name).await;
            }
        }
        Err(Problem::new(
            StatusCode::BAD_GATEWAY,
            "the object keeps changing, or failing its checksum",
        ))
    }
}
