//! Taking a client's write: checking it, storing its body and folding it into the queue.
//!
//! A write is answered with 202 only after the journal holds it. One that cannot be queued streams
//! through to the origin instead, once no queued write is in its way.

mod barrier;
mod body;
mod known;
mod next_state;
mod precondition;
mod receive;
mod request;

use std::sync::Arc;

use http::{Method, StatusCode, header};

use super::deliver::Uploader;
use super::queue::{Draft, Extent, PathLock, Pending, Queue, no_room};
use super::read::invalidate_cached;
use crate::cache::{CacheStatus, Engine, Outcome, Problem, Request, Response};
use crate::policy::scope::Action;
pub use body::RequestBody;
use known::Known;
use receive::Receiver;
use request::WriteRequest;
pub use request::is_queueable;

/// Past this many stored writes to one path, the smaller half is merged, to keep its journal entry small.
const MAX_BLOBS: usize = 64;

pub struct Acceptor {
    engine: Arc<Engine>,
    queue: Arc<Queue>,
    uploader: Arc<Uploader>,
    receiver: Receiver,
}

impl Acceptor {
    pub fn new(engine: &Arc<Engine>, queue: &Arc<Queue>, uploader: &Arc<Uploader>) -> Self {
        Self {
            engine: engine.clone(),
            queue: queue.clone(),
            uploader: uploader.clone(),
            receiver: Receiver::new(engine, queue),
        }
    }

    /// Queues a write that `is_queueable`. After an error nothing has changed.
    pub async fn accept(
        &self,
        request: &Request,
        body: &mut RequestBody,
    ) -> Result<Response, Problem> {
        barrier::await_writes_below(&self.queue, request).await?;
        let write = WriteRequest::parse(request)?;
        // Checked before the body, to refuse early, and again under the lock, which is what counts.
        let queued = self.queue.get(request.target.path()).map(|queued| queued.pending);
        self.next_state(&write, queued).await?;
        let draft = match request.method {
            Method::DELETE => None,
            _ => Some(self.receiver.receive(&write, body).await?),
        };
        let lock = self.queue.lock(&write.located, |path| self.uploader.start(path)).await?;
        let etag = self.commit(&write, lock, draft).await?;
        Ok(accepted(&request.method, &etag))
    }

    /// Returns when a request that goes to the origin would overtake no queued write.
    pub async fn await_turn(&self, request: &Request) -> Result<(), Problem> {
        match Action::of(&request.method) {
            Action::Read => Ok(()),
            _ => barrier::await_writes_in_the_way(&self.engine, &self.queue, request).await,
        }
    }

    async fn next_state(
        &self,
        write: &WriteRequest<'_>,
        queued: Option<Arc<Pending>>,
    ) -> Result<Pending, Problem> {
        let known = match queued {
            Some(_) => Known::nothing(),
            None => Known::look_up(&self.engine, write).await?,
        };
        next_state::next_state(write, queued.as_deref(), &known)
    }

    /// Returns the new state's ETag.
    async fn commit(
        &self,
        write: &WriteRequest<'_>,
        lock: PathLock,
        draft: Option<Draft>,
    ) -> Result<String, Problem> {
        let path = lock.path().clone();
        let mut pending = self.next_state(write, path.pending()).await?;
        // Delivery clears only what is cached under the queue's own spelling of the path.
        if write.located.target != path.located().target {
            invalidate_cached(&self.engine, &write.located).await?;
        }
        let mut drafts = Vec::new();
        if let Some(draft) = draft {
            lay_over(&mut pending, write, &draft);
            drafts.push(draft);
        }
        pending.drop_unused_blobs();
        if pending.blobs.len() > MAX_BLOBS {
            drafts.push(self.receiver.merge_smallest(&path, &mut pending, MAX_BLOBS / 2).await?);
        }
        for draft in drafts {
            if pending.holds(draft.blob()) {
                draft.hand_over();
            }
        }
        let etag = pending.record.etag.clone();
        let committed = lock.commit_with(Some(pending), move |_| path.wake()).await;
        committed.map_err(|failure| no_room(failure.to_string()))?;
        Ok(etag)
    }
}

fn lay_over(pending: &mut Pending, write: &WriteRequest<'_>, draft: &Draft) {
    let Some(content) = &mut pending.record.content else { return };
    let blob = draft.blob();
    let span = match &write.patch {
        Some(patch) => patch.span.clone(),
        None => 0..blob.length(),
    };
    content.length = content.length.max(span.end);
    content.extents.overlay(Extent { span, blob: blob.id, offset: 0 });
    pending.blobs.push(blob.clone());
}

fn accepted(method: &Method, etag: &str) -> Response {
    let mut response = Response::default();
    *response.status_mut() = StatusCode::ACCEPTED;
    if method != Method::DELETE
        && let Ok(etag) = etag.parse()
    {
        response.headers_mut().insert(header::ETAG, etag);
    }
    CacheStatus::from(Outcome::Queued).stamp(response)
}
