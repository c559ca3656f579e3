//! After delivery: the journal lets go, and the bytes stay as an ordinary cached version.

use std::sync::Arc;

use futures_util::TryStreamExt;
use http::StatusCode;

use super::client::Observed;
use super::error::UploadError;
use crate::cache::Engine;
use crate::clock;
use crate::metrics::Counter;
use crate::origin::{Failure, Reply};
use crate::policy::digest::Algorithm;
use crate::policy::head::{Arrival, Head};
use crate::policy::path::redacted;
use crate::policy::range::Span;
use crate::policy::storable;
use crate::policy::validator::Validator;
use crate::policy::vary::Selector;
use crate::store::{Description, Integrity, Pieces, Store, VersionHandle};
use crate::upload::queue::{Attempt, Content, LOCAL_ETAG, PathLock, PathQueue, Pending, Remote};
use crate::upload::read::Composer;

/// Blocks copied at a time from a patched state into its delivered version.
const COPY_BLOCKS: u64 = 64;

pub struct Completion<'a> {
    pub engine: &'a Arc<Engine>,
    pub delivered: &'a Counter,
    pub path: &'a Arc<PathQueue>,
    pub sent: &'a Pending,
    pub attempt: &'a Attempt,
}

impl Completion<'_> {
    /// `base` is the version whose clean parts were sent, where that is certain.
    pub async fn run(
        &self,
        observed: Observed,
        base: Option<VersionHandle>,
    ) -> Result<(), UploadError> {
        let engine = self.engine;
        let located = self.path.located();
        let entry = engine.entry(&located.origin, located.target.as_str()).await?;
        let description = observed.reply.and_then(|reply| self.describe(*reply));
        // Taken first, so that a reader who misses the old version can wait for the new state.
        let lock = self.path.lock().await;
        // The old version must be gone for good before the journal entry that hides it is.
        engine.store.invalidate(&entry);
        let generation = entry.generation();
        let _ = engine.on_disk(Store::commit).await?;

        let Some(newest) = self.path.pending().map(Arc::unwrap_or_clone) else { return Ok(()) };
        let to_copy = if newest.record.etag == self.sent.record.etag {
            self.dequeue(lock, description).await?
        } else {
            // The newer write's clean parts are now those of this version.
            let is_needed = newest.record.has_gaps();
            self.rebase(lock, newest, observed.remote).await?;
            description.filter(|_| is_needed)
        };
        self.report();

        if let Some(description) = to_copy
            && let Some(content) = &self.sent.record.content
            && let Ok(version) = engine.store.admit(&entry, generation, description, |_| false)
        {
            let composer = Composer::new(engine, self.path, self.sent, base);
            if let Err(failure) = copy_local_blocks(engine, &composer, content, &version).await {
                tracing::debug!(%failure, "cannot keep a delivered object");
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
        match (description, self.sent.whole_blob()) {
            (Some(mut description), Some(blob)) => {
                description
                    .integrity
                    .computed
                    .insert(Algorithm::Sha256, self.attempt.sha256.clone());
                lock.commit_with(None, move |store| store.promote(&blob, description)).await?;
                Ok(None)
            }
            (description, _) => {
                lock.commit(None).await?;
                Ok(description)
            }
        }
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
        record.attempts.clear();
        lock.commit(Some(newer)).await
    }

    fn report(&self) {
        let record = &self.sent.record;
        self.delivered.add(1);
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
