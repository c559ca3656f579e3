//! What an operator can see of the queue and do to it.

mod info;

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use http::StatusCode;

use super::queue::{Queue, Queued, Record, Remote, new_etag};
use super::read::{Composer, cached_base, find_base, invalidate_cached};
use crate::cache::{Engine, Problem};
use crate::clock;
use crate::origin::Failure;
pub use info::{UploadInfo, UploadState, UploadStats};
use info::{describe, parked_reason};

pub struct Control {
    engine: Arc<Engine>,
    queue: Arc<Queue>,
}

impl Control {
    pub fn new(engine: &Arc<Engine>, queue: &Arc<Queue>) -> Self {
        Self { engine: engine.clone(), queue: queue.clone() }
    }

    /// Oldest first.
    pub fn list(&self, object: Option<&str>) -> Vec<UploadInfo> {
        let chosen = match object {
            Some(object) => self.find(object).into_iter().collect(),
            None => self.queue.all(),
        };
        let mut list: Vec<_> =
            chosen.iter().map(|queued| describe(&queued.path, &queued.pending)).collect();
        list.sort_by_key(|upload| upload.accepted_at);
        list
    }

    pub fn stats(&self) -> UploadStats {
        let now = clock::now();
        let mut stats = UploadStats { dirty_bytes: self.queue.dirty_bytes(), ..Default::default() };
        for Queued { path, pending } in self.queue.all() {
            let age = now.saturating_sub(pending.record.first_accepted) / 1000;
            stats.queued += 1;
            stats.parked += u64::from(parked_reason(&path, &pending).is_some());
            stats.oldest_seconds = stats.oldest_seconds.max(age);
        }
        stats
    }

    /// Reasons to call the cache's health degraded.
    pub fn health_problems(&self) -> Vec<String> {
        let counts = [
            (self.stats().parked, "parked uploads", "`rangecache uploads list`"),
            (self.queue.unreadable_entries(), "damaged journal notes", "the log"),
        ];
        counts
            .into_iter()
            .filter(|(count, ..)| *count > 0)
            .map(|(count, trouble, place)| format!("{trouble}: {count}; see {place}"))
            .collect()
    }

    /// Tries one upload, or all, now. With `overwrite`, whatever the origin holds is replaced.
    pub async fn retry(
        &self,
        object: Option<&str>,
        overwrite: bool,
    ) -> Result<Vec<UploadInfo>, Problem> {
        let chosen = match object {
            Some(object) => vec![self.find(object)?],
            None => self.queue.all(),
        };
        for Queued { path, pending } in &chosen {
            if overwrite {
                let etag = new_etag()?;
                path.amend(|record| allow_overwrite(record, etag)).await?;
            } else if pending.record.parked.is_some() {
                path.amend(|record| record.parked = None).await?;
            }
            path.wake();
        }
        let describe_newest =
            |Queued { path, pending }| describe(&path, &path.pending().unwrap_or(pending));
        Ok(chosen.into_iter().map(describe_newest).collect())
    }

    /// Gives a path's unsent writes up. An upload that was under way may have arrived all the same.
    pub async fn discard(&self, object: &str) -> Result<UploadInfo, Problem> {
        let Queued { path, pending } = self.find(object)?;
        let info = describe(&path, &pending);
        let lock = path.lock().await;
        path.progress().cancel();
        // What is cached of the origin's side is out of date if the upload met a conflict, or arrived.
        if path.is_deliverable() {
            invalidate_cached(&self.engine, path.located()).await?;
        }
        lock.commit(None).await?;
        path.wake();
        Ok(info)
    }

    /// The local side, and its length. Where the clean parts of a patched object are gone, they
    /// come from the origin's current version, as they would in an overwrite.
    pub async fn export(
        &self,
        object: &str,
    ) -> Result<(u64, BoxStream<'static, Result<Bytes, Failure>>), Problem> {
        let engine = &self.engine;
        let Queued { path, pending } = self.find(object)?;
        let content = pending.record.content.as_ref().ok_or_else(|| {
            Problem::new(StatusCode::CONFLICT, "that upload is a deletion, and has no content")
        })?;
        let whole = 0..content.length;
        let base = match cached_base(engine, &path, &pending.record.replaces).await {
            Some(base) if content.gaps().iter().all(|gap| base.has(gap)) => Some(base),
            _ => {
                find_base(engine, &path, content, &Remote::Any, std::slice::from_ref(&whole))
                    .await?
            }
        };
        Ok((content.length, Composer::new(engine, &path, &pending, base).stream(whole)))
    }

    fn find(&self, object: &str) -> Result<Queued, Problem> {
        if let Ok(located) = self.engine.locate(object)
            && let Some(queued) = self.queue.get(located.target.path())
        {
            return Ok(queued);
        }
        // Its namespace may no longer be configured.
        let by_name =
            self.queue.all().into_iter().find(|queued| queued.pending.record.object == object);
        by_name.ok_or_else(|| {
            Problem::new(StatusCode::NOT_FOUND, format!("{object} has no unsent writes"))
        })
    }
}

fn allow_overwrite(record: &mut Record, new_etag: String) {
    record.parked = None;
    record.replaces = Remote::Any;
    // Other bytes fill the gaps from now on.
    if record.has_gaps() {
        record.etag = new_etag;
    }
}
