//! Taking a client's write: checking it, storing its body and folding it into the queue.
//!
//! A write is answered with 202 only after the journal holds it. One that cannot be queued streams
//! through to the origin instead, once no queued write is in its way.

mod barrier;
mod body;
mod known;
mod locks;
mod next_state;
mod precondition;
mod receive;
mod request;

use std::sync::Arc;

use http::{Method, StatusCode, header};

use super::deliver::Uploader;
use super::queue::{Draft, Extent, PathLock, Pending, Queue, no_room};
use crate::cache::{CacheStatus, Engine, Outcome, Problem, Request, Response};
use crate::config::show_size;
use crate::origin::Failure;
use crate::policy::scope::Action;
use crate::store::Store;
pub use barrier::{await_writes_at, has_replaced, superseded_by};
pub use body::RequestBody;
use known::Known;
pub use locks::Locks;
pub use precondition::restore_origin_etags;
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
        let write = WriteRequest::parse(request)?;
        let place = self.queue.place(&write.located);
        barrier::await_writes_below(&self.queue, &place).await?;
        // Checked before the body, to refuse early, and again under the lock, which is what counts.
        let queued = match self.queue.get(&place) {
            Some(path) => path.pending().await,
            None => Ok(None),
        };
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
        queued: Result<Option<Arc<Pending>>, Failure>,
    ) -> Result<Pending, Problem> {
        let queued = match queued {
            // A write that replaces everything mends a record that cannot be read.
            Err(_) if write.patch.is_none() && !write.request.head.conditional => None,
            queued => queued?,
        };
        let is_deleted_above =
            || !self.queue.deletions_above(&self.queue.place(&write.located)).is_empty();
        let known = match queued {
            Some(_) => Known::nothing(),
            None if is_deleted_above() => Known::absent(),
            None => Known::look_up(&self.engine, write).await?,
        };
        let next = next_state::next_state(write, queued.as_deref(), &known)?;
        if write.patch.is_some() && write.located.has_collections() {
            self.check_room_for_whole(&next).await?;
        }
        Ok(next)
    }

    /// A patched object goes to an HTTP origin only once all of it is safe here.
    async fn check_room_for_whole(&self, patched: &Pending) -> Result<(), Problem> {
        let length = patched.record.content.as_ref().map_or(0, |content| content.length);
        let room = self.engine.on_disk(Store::room_to_keep).await?;
        if length <= room {
            return Ok(());
        }
        let [length, room] = [length, room].map(show_size);
        Err(no_room(format!(
            "a patched object is sent only once all of its {length} are safe here, and the cache holds {room}; raise max_size"
        )))
    }

    /// Returns the new state's ETag.
    async fn commit(
        &self,
        write: &WriteRequest<'_>,
        lock: PathLock,
        draft: Option<Draft>,
    ) -> Result<String, Problem> {
        let path = lock.path().clone();
        let (lock, queued) = lock.try_read().await?;
        // Held, so that the commit need not read it again.
        let _queued = queued.clone();
        let mut pending = self.next_state(write, queued).await?;
        pending.record.object = path.located().target.to_string();
        if let Some(attempt) = self.queue.take_doubt(path.place()) {
            pending.record.attempts.push(attempt);
            pending.record.unanswered += 1;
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
        let committed = lock
            .commit_with(Some(pending), move |_| {
                path.progress().set_damage(None);
                path.wake();
            })
            .await;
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
