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
                let object = pin.record.object.clone();
                pin.job = Some(permit.start(JobKind::Pin, object, |job| self.run(job)));
            }
            pin.job.clone()
        })?
    }

    /// A pin that was never whole, and cannot become so, is taken back. Any other is tried again.
    async fn run(self, job: Arc<Job>) -> Result<(), Problem> {
        let Self { table, name, .. } = &self;
        let Err(mut problem) = self.fetch(&job).await else {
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

    async fn fetch(&self, job: &Job) -> Result<(), Problem> {
        let Self { engine, table, name, object } = self;
        let request = object.request(None, Purpose::Pin, HeaderMap::new());
        for _ in 0..prefetch::RESTARTS {
            let opened = prefetch::open_object(engine, &request).await?;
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
                return table.save(name).await;
            }
        }
        Err(Problem::new(
            StatusCode::BAD_GATEWAY,
            "the object keeps changing, or failing its checksum",
        ))
    }
}
