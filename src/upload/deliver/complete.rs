//! After delivery: the journal lets go, and the bytes stay as an ordinary cached version.

use std::sync::Arc;

use futures_util::TryStreamExt;
use http::StatusCode;

use super::client::Observed;
use super::error::UploadError;
use super::shared::Shared;
use crate::cache::{Engine, Written};
use crate::clock;
use crate::origin::{Failure, Reply};
use crate::policy::digest::Algorithm;
use crate::policy::head::{Arrival, Head};
use crate::policy::path::redacted;
use crate::policy::range::Span;
use crate::policy::storable;
use crate::policy::target::Target;
use crate::policy::validator::Validator;
use crate::policy::vary::Selector;
use crate::store::{Description, Entry, Integrity, Pieces, Store, VersionHandle};
use crate::upload::queue::{
    Attempt, Content, LATE_LANDING, LOCAL_ETAG, PathLock, PathQueue, Pending, Remote, Summary,
};
use crate::upload::read::Composer;

/// Blocks copied at a time from a patched state into its delivered version.
const COPY_BLOCKS: u64 = 64;

pub struct Completion<'a> {
    pub shared: &'a Shared,
    pub path: &'a Arc<PathQueue>,
    pub sent: &'a Pending,
    pub attempt: &'a Attempt,
}

impl Completion<'_> {
    pub fn unrecorded(cause: &dyn std::fmt::Display) -> UploadError {
        UploadError::Transient(format!(
            "the origin has it, but it stays until the index can record that: {cause}"
        ))
    }

    /// `base` is the version whose clean parts were sent, where that is certain.
    pub async fn run(
        &self,
        observed: Observed,
        base: Option<VersionHandle>,
    ) -> Result<(), UploadError> {
        let (engine, located, sent) = (&self.shared.engine, self.path.located(), &self.sent.record);
        let description = observed
            .reply
            .filter(|_| !observed.is_redirected)
            .and_then(|reply| self.describe(*reply));
        if sent.watched_until.is_none() {
            self.tell_followers().await?;
        }
        // Taken first, so that a reader who misses the old version can wait for the new state.
        let (lock, Some(newest)) = self.path.lock().await.read().await? else { return Ok(()) };
        // The old version must be gone for good before the journal entry that hides it is.
        let written = Written { is_certain: true, with_members: sent.deletes() };
        if let Err(failure) = engine.drop_written(located, written).await {
            self.path.progress().set_delivered(&sent.etag);
            return Err(Self::unrecorded(&failure));
        }
        let entry = engine.entry(&located.origin, located.target.as_str()).await?;
        let generation = entry.generation();

        let mut newest = (*newest).clone();
        let record = &mut newest.record;
        match sent.watched_until {
            Some(until) if clock::now() >= until => record.unanswered = 0,
            Some(_) => {}
            None => record.count_answer(),
        }
        let is_in_doubt = record.unanswered > 0;
        let may_be_overtaken =
            is_in_doubt && record.attempts.iter().any(|other| other.write != sent.etag);
        let to_copy = if record.etag != sent.etag {
            // The newer write's clean parts are now those of this version.
            let is_needed = record.has_gaps();
            self.rebase(lock, newest, observed.remote).await?;
            description.filter(|_| is_needed)
        } else if may_be_overtaken && sent.watched_until.is_none() {
            record.replaces = observed.remote;
            record.watched_until = Some(clock::now() + LATE_LANDING);
            lock.commit(Some(newest)).await?;
            None
        } else {
            if is_in_doubt {
                self.shared.queue.remember_doubt(self.path.place(), self.attempt.clone());
            }
            self.dequeue(lock, description).await?
        };
        if sent.watched_until.is_none() {
            self.report();
        }

        if let Some(description) = to_copy
            && let Some(content) = &sent.content
            && let Ok(version) = engine.store.admit(&entry, generation, description, |_| false)
        {
            let composer = Composer::new(engine, self.path, self.sent, base);
            if let Err(failure) = copy_local_blocks(engine, &composer, content, &version).await {
                tracing::debug!(%failure, "cannot keep a delivered object");
            }
        }
        Ok(())
    }

    /// Has later writes under the object's other names know this one for our own.
    async fn tell_followers(&self) -> Result<(), Failure> {
        let others = self.shared.queue.writes_at(self.path.place());
        for other in others.iter().filter(|other| !Arc::ptr_eq(other, self.path)) {
            let is_later = |own: Arc<Summary>| own.last_accepted >= self.sent.record.last_accepted;
            if other.summary().is_some_and(is_later) && other.progress().damage().is_none() {
                let attempt = Attempt { is_harmless: true, ..self.attempt.clone() };
                other.amend(|record| record.remember(attempt)).await?;
            }
        }
        Ok(())
    }

    /// Empties the path. A write that is one blob becomes the cached version as it lies; for any
    /// other the description is returned, as its bytes have yet to be copied.
    async fn dequeue(
        &self,
        lock: PathLock,
        description: Option<Description>,
    ) -> Result<Option<Description>, Failure> {
        match (description, self.promotable().await) {
            (Some(mut description), Some((blob, entry))) => {
                // An attempt from before the patch was made whole covers only the written ranges.
                if self.attempt.spans.iter().map(|span| span.end - span.start).sum::<u64>()
                    == blob.length()
                {
                    description
                        .integrity
                        .computed
                        .insert(Algorithm::Sha256, self.attempt.sha256.clone());
                }
                lock.commit_with(None, move |store| store.promote(&blob, &entry, description))
                    .await?;
                Ok(None)
            }
            (description, _) => {
                lock.commit(None).await?;
                Ok(description)
            }
        }
    }

    /// The one blob, and the entry of the name that it was written under.
    async fn promotable(&self) -> Option<(VersionHandle, Arc<Entry>)> {
        let (engine, blob) = (&self.shared.engine, self.sent.whole_blob()?);
        let entry = engine.entry(engine.route(&blob.entry.name)?, &blob.entry.name).await.ok()?;
        (entry.id == blob.entry.id).then_some((blob, entry))
    }

    /// A write that came in during the upload replaces the delivered version from now on.
    async fn rebase(
        &self,
        lock: PathLock,
        mut newer: Pending,
        delivered: Remote,
    ) -> Result<(), Failure> {
        let record = &mut newer.record;
        record.first_accepted = record.first_accepted.max(self.sent.record.last_accepted);
        record.replaces = delivered;
        record.deletes_first &= !self.sent.record.deletes();
        if record.unanswered == 0 {
            record.attempts.clear();
        }
        lock.commit(Some(newer)).await
    }

    fn report(&self) {
        let record = &self.sent.record;
        self.shared.delivered.add(1);
        let seconds = clock::now().saturating_sub(record.first_accepted) as f64 / 1000.0;
        tracing::info!(
            object = &*redacted(&record.object),
            bytes = self.attempt.length,
            seconds = %seconds,
            "delivered an upload"
        );
    }

    /// The delivered version as the origin's answer to HEAD describes it, if that may be stored.
    fn describe(&self, mut reply: Reply) -> Option<Description> {
        let record = &self.sent.record;
        let length = record.content.as_ref()?.length;
        let request = self.path.own_request();
        reply.headers.insert(LOCAL_ETAG, record.etag.parse().ok()?);
        let arrival = Arrival {
            asked_at: reply.asked_at,
            received_at: reply.received_at,
            target: Target::Direct,
            ..Arrival::default()
        };
        let head = Head::new(StatusCode::OK, &reply.headers, arrival, request.rules());
        storable::check(&request.head, &head, request.rules()).ok()?;
        Some(Description {
            selector: Selector::new(&request.head, &head.headers)?,
            validator: Validator::of(&reply.headers, request.rules().validator),
            head,
            length,
            integrity: Integrity::default(),
        })
    }
}

/// Fills a delivered version with the blocks that can be had without the origin.
async fn copy_local_blocks(
    engine: &Engine,
    composer: &Composer,
    content: &Content,
    version: &VersionHandle,
) -> Result<(), Failure> {
    let layout = version.layout;
    let step = COPY_BLOCKS * layout.payload();
    for span in local_spans(composer, content) {
        let end = if span.end >= content.length { content.length } else { layout.floor(span.end) };
        for start in (layout.ceil(span.start)..end).step_by(step as usize) {
            let mut pieces = Pieces::default();
            let mut stream = composer.stream(start..end.min(start + step));
            while let Some(piece) = stream.try_next().await? {
                pieces.push(piece);
            }
            let version = version.clone();
            let write = move |store: &Store| store.write(&version, layout.block_at(start), pieces);
            engine.on_disk(write).await?.map_err(Failure::local)?;
        }
    }
    Ok(())
}

/// What was written or is cached of the base, in order and with neighbours joined.
fn local_spans(composer: &Composer, content: &Content) -> Vec<Span> {
    let mut spans = content.extents.spans();
    if let Some(base) = composer.base() {
        spans.extend(base.cached_spans());
    }
    spans.sort_by_key(|span| span.start);
    let mut joined: Vec<Span> = Vec::new();
    for span in spans {
        match joined.last_mut() {
            Some(last) if span.start <= last.end => last.end = last.end.max(span.end),
            _ => joined.push(span),
        }
    }
    joined
}
