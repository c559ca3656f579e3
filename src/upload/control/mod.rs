//! What an operator can see of the queue and do to it.

mod info;

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use http::StatusCode;

use super::queue::{PathQueue, Paths, Queue, Record, Remote, new_etag};
use super::read::{Composer, find_base, whole_base};
use crate::cache::{Engine, Problem, Written};
use crate::clock;
use crate::origin::Failure;
pub use info::{UploadInfo, UploadState, UploadStats};
use info::{describe, describe_unreadable};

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
        let mut list = self.unreadable(object);
        list.extend(self.matching(object).iter().filter_map(|path| describe(path)));
        list.sort_by_key(|upload| upload.accepted_at);
        list
    }

    pub fn stats(&self) -> UploadStats {
        let (now, unreadable) = (clock::now(), self.queue.unreadable().len() as u64);
        let summaries = self.queue.all().into_iter().filter_map(|path| path.summary());
        let watched: u64 = summaries.filter(|own| own.is_watched).map(|own| own.dirty_bytes).sum();
        let dirty_bytes = self.queue.dirty_bytes().saturating_sub(watched);
        let mut stats =
            UploadStats { queued: unreadable, parked: unreadable, dirty_bytes, oldest_seconds: 0 };
        for path in self.matching(None) {
            let accepted = path.summary().map_or(now, |summary| summary.first_accepted);
            stats.queued += 1;
            stats.parked += u64::from(path.parked_reason().is_some());
            stats.oldest_seconds = stats.oldest_seconds.max(now.saturating_sub(accepted) / 1000);
        }
        stats
    }

    /// A reason to call the cache's health degraded.
    pub fn health_problem(&self) -> Option<String> {
        let parked = self.stats().parked;
        (parked > 0).then(|| format!("parked uploads: {parked}; see `rangecache uploads list`"))
    }

    /// Tries one upload, or all, now.
    pub async fn retry(&self, object: Option<&str>) -> Result<Vec<UploadInfo>, Problem> {
        let chosen = self.matching(object);
        if let Some(object) = object.filter(|_| chosen.is_empty()) {
            return Err(nothing_unsent(object));
        }
        for path in &chosen {
            if path.summary().is_some_and(|summary| summary.parked.is_some()) {
                path.amend(|record| record.parked = None).await?;
            }
        }
        Ok(wake(&chosen))
    }

    /// Tries one upload now, whatever the origin holds.
    pub async fn overwrite(&self, object: &str) -> Result<Vec<UploadInfo>, Problem> {
        let path = self.find(object)?;
        if !path.is_deliverable() {
            let detail = "its namespace or origin is no longer configured; configure that again, or export it";
            return Err(Problem::new(StatusCode::CONFLICT, detail));
        }
        let etag = new_etag()?;
        path.amend(|record| allow_overwrite(record, etag)).await?;
        Ok(wake(&[path]))
    }

    /// Gives a path's unsent writes up. An upload that was under way may have arrived all the same.
    pub async fn discard(&self, object: &str) -> Result<UploadInfo, Problem> {
        if self.matching(Some(object)).is_empty()
            && let Some(unreadable) = self.unreadable(Some(object)).pop()
        {
            self.queue.remove_unreadable(unreadable.id.clone()).await?;
            return Ok(unreadable);
        }
        let path = self.find(object)?;
        let lock = path.lock().await;
        let info = describe(&path).ok_or_else(|| nothing_unsent(object))?;
        path.progress().cancel();
        // What is cached of the origin's side is out of date if the upload met a conflict, or arrived.
        let perhaps = Written { is_certain: false, with_members: info.kind == "delete" };
        if path.is_deliverable()
            && let Err(failure) = self.engine.drop_written(path.located(), perhaps).await
        {
            // Discarding may be the way to free a full disk.
            tracing::warn!(%failure, "cannot record that a discarded upload may have arrived");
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
        let (engine, path) = (&self.engine, self.find(object)?);
        let pending = path.pending().await?.ok_or_else(|| nothing_unsent(object))?;
        let content = pending.record.content.as_ref().ok_or_else(|| {
            Problem::new(StatusCode::CONFLICT, "that upload is a deletion, and has no content")
        })?;
        let base = match whole_base(engine, &path, &pending.record).await {
            Some(base) => Some(base),
            None => find_base(engine, &path, content, &Remote::Any, &content.gaps()).await?,
        };
        Ok((content.length, Composer::new(engine, &path, &pending, base).stream(0..content.length)))
    }

    fn unreadable(&self, object: Option<&str>) -> Vec<UploadInfo> {
        let own_id = object
            .and_then(|object| Some(self.engine.entry_name(&self.engine.locate(object).ok()?)));
        let all =
            self.queue.unreadable().into_iter().map(|(id, cause)| describe_unreadable(id, &cause));
        let is_named = |upload: &UploadInfo| {
            object.is_none_or(|object| object == upload.id || object == upload.object)
                || own_id.as_ref() == Some(&upload.id)
        };
        all.filter(is_named).collect()
    }

    /// The unsent writes that a name or an id may mean, or all.
    fn matching(&self, object: Option<&str>) -> Paths {
        let mut paths = self.queue.all();
        paths.retain(|path| path.is_unsent());
        let Some(object) = object else { return paths };
        let located = self.engine.locate(object).ok();
        let place = located.as_ref().map(|located| self.queue.place(located));
        // Its namespace may no longer be configured.
        let names = [Some(object), located.as_ref().map(|located| located.target.as_str())];
        paths.retain(|path| {
            path.id() == object
                || names.contains(&Some(path.located().target.as_str()))
                || place.as_ref().is_some_and(|place| place.key() == path.place().key())
        });
        paths
    }

    fn find(&self, object: &str) -> Result<Arc<PathQueue>, Problem> {
        let mut paths = self.matching(Some(object));
        if paths.len() < 2 {
            return paths.pop().ok_or_else(|| nothing_unsent(object));
        }
        let choice = |path: &Arc<PathQueue>| {
            format!("{} ({})", path.id(), path.parked_reason().unwrap_or("on its way".into()))
        };
        let choices = paths.iter().map(choice).collect::<Vec<_>>().join(" or ");
        let detail = format!("{object} has {} uploads; name one by its id: {choices}", paths.len());
        Err(Problem::new(StatusCode::CONFLICT, detail))
    }
}

/// Returns them as they were just before.
fn wake(paths: &[Arc<PathQueue>]) -> Vec<UploadInfo> {
    let before = paths.iter().filter_map(|path| describe(path)).collect();
    paths.iter().for_each(|path| path.wake());
    before
}

fn nothing_unsent(object: &str) -> Problem {
    Problem::new(StatusCode::NOT_FOUND, format!("{object} has no unsent writes"))
}

fn allow_overwrite(record: &mut Record, new_etag: String) {
    record.parked = None;
    if let Remote::Present(patched) = std::mem::replace(&mut record.replaces, Remote::Any) {
        record.patched = Some(patched);
    }
    // Other bytes fill the gaps from now on.
    if record.has_gaps() {
        record.etag = new_etag;
    }
}
