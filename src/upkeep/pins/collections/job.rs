//! The job that makes a walked collection whole, and keeps it so.

use std::sync::Arc;

use http::StatusCode;
use tokio::time::Instant;

use super::fetch::Mended;
use super::holding::Holding;
use super::inspect::{Inspection, has_other_content, inspect};
use super::record::{self, Collection};
use super::{Collections, fetch};
use crate::cache::{Located, Problem};
use crate::store::Store;
use crate::upkeep::jobs::{Job, JobKind, JobPermit, Jobs};
use crate::upkeep::pins::pin::{Condition, Pin};
use crate::upkeep::pins::table::unpinned;
use crate::upkeep::walk::Selection;

/// Why a job starts.
#[derive(Clone, Copy)]
enum Occasion {
    Asked,
    Upkeep,
}

impl Collections {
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
        self.start(name, permit, Occasion::Asked).ok_or_else(unpinned)
    }

    /// Joins the job that is under way, if there is one.
    fn start(
        self: &Arc<Self>,
        name: String,
        permit: JobPermit,
        occasion: Occasion,
    ) -> Option<Arc<Job>> {
        self.with(&name.clone(), |kept| {
            if !kept.is_fetching() {
                let (this, selection) = (self.clone(), kept.collection.selection.clone()?);
                kept.job = Some(permit.start(JobKind::Pin, name.clone(), move |job| {
                    this.run(name, selection, occasion, job)
                }));
            }
            kept.job.clone()
        })?
    }

    async fn run(
        self: Arc<Self>,
        name: String,
        selection: Selection,
        occasion: Occasion,
        job: Arc<Job>,
    ) -> Result<(), Problem> {
        let holding = Holding::new(&self.engine, &self.table);
        let save = async {
            let was_written = self.with(&name, |kept| std::mem::take(&mut kept.is_written));
            let old = self.with(&name, |kept| kept.collection.clone()).ok_or_else(unpinned)?;
            let mended = if old.is_pending || was_written == Some(true) {
                None
            } else {
                self.mend(&holding, &old, &job).await?
            };
            let Mended { collection: whole, failure } = match mended {
                Some(mended) => mended,
                None => Mended {
                    collection: fetch::collection(&holding, selection, &job).await?,
                    failure: None,
                },
            };
            let is_pending = self.with(&name, |kept| kept.is_written) == Some(true);
            let whole =
                Collection { is_outdated: is_pending || whole.is_outdated, is_pending, ..whole };
            self.change(&name, |old| old.map(|_| whole).ok_or_else(unpinned)).await?;
            failure.map_or(Ok(()), Err)
        };
        let outcome = save.await;
        self.engine.on_disk(move |store| holding.release(store)).await?;
        self.with(&name, |kept| kept.note_outcome(outcome.as_ref().err()));
        let Err(mut problem) = outcome else {
            self.with(&name, |kept| kept.condition = Condition::Whole);
            return match occasion {
                Occasion::Asked => self.absorb_pin_of_root(&name).await,
                Occasion::Upkeep => Ok(()),
            };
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

    /// Fetches the files that are damaged or changed. None if that is not enough. A walk that nobody
    /// asked for would let go of whatever a faulty origin fails to list, so it is the last resort.
    async fn mend(
        &self,
        holding: &Arc<Holding>,
        old: &Arc<Collection>,
        job: &Job,
    ) -> Result<Option<Mended>, Problem> {
        let own = old.clone();
        let found = self.engine.on_disk(move |store| inspect(store, &own)).await?;
        if found.needs_walk {
            return Ok(None);
        }
        let mended = fetch::again(holding, old, found.wanting, job).await?;
        let old = old.clone();
        let unless_mixed = move |store: &Store| {
            let is_mixed = old.is_playlist() && has_other_content(store, &old, &mended.collection);
            (!is_mixed).then_some(mended)
        };
        Ok(self.engine.on_disk(unless_mixed).await?)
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

    pub(in crate::upkeep::pins) async fn cancel(
        self: &Arc<Self>,
        job: &Arc<Job>,
    ) -> Result<(), Problem> {
        let is_its = self
            .with(&job.object, |kept| kept.job.as_ref().is_some_and(|own| Arc::ptr_eq(own, job)));
        if is_its == Some(true) { self.give_up(&job.object).await } else { Ok(()) }
    }

    pub(in crate::upkeep::pins) fn doubt_all(&self) {
        for kept in self
            .all
            .lock()
            .values_mut()
            .filter(|kept| !matches!(kept.condition, Condition::Unreadable(_)))
        {
            kept.is_sound = false;
        }
    }

    /// Looks at those that may be damaged, and mends those that are not whole.
    pub(in crate::upkeep::pins) async fn check(self: &Arc<Self>, jobs: &Arc<Jobs>) {
        for collection in self.snapshot() {
            let name = collection.name.clone();
            if self.with(&name, |kept| {
                !kept.is_fetching() && !std::mem::replace(&mut kept.is_sound, true)
            }) == Some(true)
            {
                let found = self.engine.on_disk(move |store| inspect(store, &collection));
                let Inspection { condition, overtaken, .. } = found.await.unwrap_or_default();
                self.with(&name, |kept| (kept.condition, kept.overtaken) = (condition, overtaken));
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
                self.start(name, permit, Occasion::Upkeep);
            }
        }
    }
}
