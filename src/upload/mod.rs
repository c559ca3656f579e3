//! Write-back: writes are accepted onto the disk and delivered to the origin later.
//!
//! Each write is folded into its path's queued state, which readers see at once and one task
//! delivers. Since only the newest state is ever sent, and only one upload of a path runs at a time,
//! writes cannot overtake each other.
//!
//! A wing imports only those before it: `queue`, `read`, `deliver`, `accept`, `control`.

mod accept;
mod control;
mod deliver;
mod queue;
mod read;

use std::sync::Arc;

use http::Method;
use percent_encoding::percent_decode_str;
use tokio::sync::OnceCell;

use crate::cache::{Engine, Located, Problem, Request, Response, Written};
use crate::metrics::Counter;
use crate::origin::Upload;
use accept::{Acceptor, Locks, RequestBody};
use control::Control;
pub use control::{UploadInfo, UploadState, UploadStats};
use deliver::Uploader;
pub use queue::Summary;
use queue::{PathQueue, Queue};
use read::Overlay;

/// Loads the journal before its first use, and passes each request to the wing that it is for.
pub struct Uploads {
    engine: Arc<Engine>,
    /// False where no namespace writes back and nothing was queued, so that reads skip all this.
    active: bool,
    /// Whether some record could not be read.
    loaded: OnceCell<bool>,
    queue: Arc<Queue>,
    overlay: Overlay,
    uploader: Arc<Uploader>,
    acceptor: Acceptor,
    locks: Locks,
    control: Control,
    pub accepted: Counter,
    pub delivered: Arc<Counter>,
    pub failures: Arc<Counter>,
}

impl Uploads {
    pub fn new(engine: &Arc<Engine>) -> Arc<Self> {
        let queue = Arc::new(Queue::new(engine));
        let delivered = Arc::new(Counter::default());
        let failures = Arc::new(Counter::default());
        let uploader = Arc::new(Uploader::new(engine, &queue, &delivered, &failures));
        let writes_back = engine.config.namespaces.iter().any(|namespace| namespace.write_back);
        Arc::new(Self {
            engine: engine.clone(),
            active: writes_back || queue.may_have_saved_writes(),
            loaded: OnceCell::new(),
            overlay: Overlay::new(engine, &queue),
            acceptor: Acceptor::new(engine, &queue, &uploader),
            locks: Locks::new(),
            control: Control::new(engine, &queue),
            queue,
            uploader,
            accepted: Counter::default(),
            delivered,
            failures,
        })
    }

    /// Takes up what the journal holds, and tries each write at once.
    pub async fn resume(self: Arc<Self>) {
        self.load().await;
    }

    async fn load(&self) {
        let restore = || async {
            for path in self.queue.restore().await {
                self.uploader.start(path);
            }
            !self.queue.unreadable().is_empty()
        };
        self.loaded.get_or_init(restore).await;
    }

    /// Whether a request may concern queued writes.
    pub fn concerns(&self, request: &Request) -> bool {
        self.active
            && (self.loaded.get() != Some(&false)
                || !request.method.is_safe()
                || !self.queue.is_empty())
    }

    /// Answers a request in the light of the queued writes. `beneath` answers as if there were none.
    pub async fn answer<F: Future<Output = Response>>(
        &self,
        request: Request,
        upload: Option<Upload>,
        beneath: impl FnOnce(Request, Option<Upload>) -> F,
    ) -> Response {
        if let Some(local) = self.read(&request).await {
            return local.unwrap_or_else(|problem| problem.response());
        }
        if let Some(hit) = self.engine.answer_at_once(&request) {
            return hit;
        }
        self.load().await;
        let mut body = RequestBody::new(&request.head.headers, upload);
        let answer = match request.method.as_str() {
            "PROPFIND" => Box::pin(self.list_members(request, &mut body, beneath)).await,
            _ => Box::pin(self.write(request, &mut body, beneath)).await,
        };
        match answer {
            Ok(response) => response,
            Err(refusal) => {
                body.drain().await;
                refusal.response()
            }
        }
    }

    async fn list_members<F: Future<Output = Response>>(
        &self,
        request: Request,
        body: &mut RequestBody,
        beneath: impl FnOnce(Request, Option<Upload>) -> F,
    ) -> Result<Response, Problem> {
        Ok(match self.overlay.listing(&request).await? {
            Some(listing) => {
                let document = body.small(self.engine.config.send_timeout).await?;
                listing.answer(request, document, beneath).await
            }
            None => beneath(request, body.take()).await,
        })
    }

    /// Queues a write if it can be, and passes on any other request when its turn has come.
    async fn write<F: Future<Output = Response>>(
        &self,
        mut request: Request,
        body: &mut RequestBody,
        beneath: impl FnOnce(Request, Option<Upload>) -> F,
    ) -> Result<Response, Problem> {
        let (object, is_queueable) = (request.located(), accept::is_queueable(&request));
        if is_queueable
            && !self.locks.may_cover(&object.resource())
            && !self.uploader.wants_login(&object).await
        {
            let response = self.acceptor.accept(&request, body).await?;
            self.accepted.add(1);
            return Ok(response);
        }
        self.acceptor.await_turn(&request).await?;
        accept::restore_origin_etags(&self.engine, &mut request).await;
        let superseded = accept::superseded_by(&self.queue, &request)
            .and_then(|path| Some((path.summary()?, path)));
        let method = request.method.clone();
        let response = beneath(request, body.take()).await;
        self.locks.record(method.as_str(), object.resource(), response.status());
        if accept::has_replaced(&method, &response) {
            if is_queueable && response.status().is_success() {
                self.uploader.record_no_login(&object);
            }
            if let Some((parked, path)) = superseded {
                self.drop_superseded(&path, &parked.etag).await?;
            }
        }
        Ok(response)
    }

    async fn drop_superseded(&self, path: &Arc<PathQueue>, write: &str) -> Result<(), Problem> {
        let lock = path.lock().await;
        if path.summary().is_some_and(|newest| *newest.etag == *write) {
            // A 404 to a DELETE has dropped nothing from the cache.
            let written = Written { is_certain: true, with_members: false };
            self.engine.drop_written(path.located(), written).await?;
            lock.commit(None).await?;
            path.wake();
        }
        Ok(())
    }

    /// The answer to a GET or HEAD that queued writes decide.
    pub async fn read(&self, request: &Request) -> Option<Result<Response, Problem>> {
        if !self.active || !matches!(request.method, Method::GET | Method::HEAD) {
            return None;
        }
        self.load().await;
        self.overlay.read(request).await.transpose()
    }

    /// Whether `answer` would queue a request.
    pub fn would_queue(&self, request: &Request) -> bool {
        accept::is_queueable(request)
    }

    /// Returns when a request that goes round the queue would overtake no write to the object.
    pub async fn await_delivery_of(&self, object: &Located) -> Result<(), Problem> {
        if !self.active {
            return Ok(());
        }
        self.load().await;
        accept::await_writes_at(&self.queue, &self.queue.place(object)).await
    }

    /// The writes to a bucket's keys that begin as this one does, each with the rest of its key.
    pub async fn queued_keys(&self, prefix: &Located) -> Vec<(String, Arc<Summary>)> {
        if self.active {
            self.load().await;
        }
        let start = prefix.resource();
        let describe = |path: Arc<PathQueue>| {
            let rest = percent_decode_str(&path.place().resource()[start.len()..]);
            Some((rest.decode_utf8_lossy().into_owned(), path.summary()?))
        };
        self.queue.starting_with(&start).into_iter().filter_map(describe).collect()
    }

    /// Lets a condition name the ETag that an object had while it was queued.
    pub async fn restore_origin_etags(&self, request: &mut Request) {
        accept::restore_origin_etags(&self.engine, request).await;
    }

    pub fn stats(&self) -> UploadStats {
        self.control.stats()
    }

    pub fn health_problem(&self) -> Option<String> {
        self.control.health_problem()
    }

    /// For an operator.
    pub async fn control(&self) -> &Control {
        self.load().await;
        &self.control
    }
}
