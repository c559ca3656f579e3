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
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use tokio::sync::OnceCell;

use crate::cache::{Engine, Problem, Request, Response};
use crate::metrics::Counter;
use crate::origin::{Failure, Upload};
use accept::{Acceptor, RequestBody};
use control::Control;
pub use control::{UploadInfo, UploadState, UploadStats};
use deliver::Uploader;
use queue::{Queue, no_room};
use read::Overlay;

/// Between tries at loading the journal, while the index is not open.
const LOAD_RETRY: Duration = Duration::from_millis(200);

/// Loads the journal before its first use, and passes each request to the wing that it is for.
pub struct Uploads {
    engine: Arc<Engine>,
    /// False where no namespace writes back and nothing was queued, so that reads skip all this.
    active: bool,
    loaded: OnceCell<()>,
    queue: Arc<Queue>,
    overlay: Overlay,
    uploader: Arc<Uploader>,
    acceptor: Acceptor,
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
            active: writes_back || queue.has_saved_writes(),
            loaded: OnceCell::new(),
            overlay: Overlay::new(engine, &queue),
            acceptor: Acceptor::new(engine, &queue, &uploader),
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
        while self.load().await.is_err() {
            tokio::time::sleep(LOAD_RETRY).await;
        }
    }

    async fn load(&self) -> Result<(), Problem> {
        let restore = || async {
            for path in self.queue.restore().await? {
                self.uploader.start(path);
            }
            Ok(())
        };
        self.loaded.get_or_try_init(restore).await.copied()
    }

    /// Whether a request may concern queued writes.
    pub fn concerns(&self, request: &Request) -> bool {
        self.active
            && (!self.loaded.initialized()
                || !request.method.is_safe()
                || self.queue.get(request.target.path()).is_some())
    }

    /// Answers a request in the light of the queued writes.
    pub async fn answer(&self, request: Request, upload: Option<Upload>) -> Response {
        if let Some(local) = self.read(&request).await {
            return local.unwrap_or_else(|problem| problem.response());
        }
        let mut body = RequestBody::new(&request.head.headers, upload);
        let refusal = if accept::is_queueable(&request) {
            match self.accept(&request, &mut body).await {
                Ok(response) => return response,
                Err(problem) => problem,
            }
        } else {
            match self.await_turn(&request).await {
                Ok(()) => return self.engine.answer(request, body.into_inner()).await,
                Err(problem) => problem,
            }
        };
        body.drain().await;
        refusal.response()
    }

    async fn accept(&self, request: &Request, body: &mut RequestBody) -> Result<Response, Problem> {
        if let Err(problem) = self.load().await {
            if self.engine.store.is_out_of_space() {
                return Err(no_room("the cache's disk is full; free some space on it"));
            }
            return Err(problem);
        }
        let response = self.acceptor.accept(request, body).await?;
        self.accepted.add(1);
        Ok(response)
    }

    async fn await_turn(&self, request: &Request) -> Result<(), Problem> {
        self.load().await?;
        self.acceptor.await_turn(request).await
    }

    /// The answer to a GET or HEAD of a path with queued writes.
    pub async fn read(&self, request: &Request) -> Option<Result<Response, Problem>> {
        if !self.active {
            return None;
        }
        let name = read::object_name(request)?;
        if let Err(problem) = self.load().await {
            return Some(Err(problem));
        }
        self.overlay.read(request, &name).await
    }

    pub fn stats(&self) -> UploadStats {
        self.control.stats()
    }

    pub fn health_problems(&self) -> Vec<String> {
        self.control.health_problems()
    }

    pub async fn list(&self, object: Option<&str>) -> Result<Vec<UploadInfo>, Problem> {
        self.load().await?;
        Ok(self.control.list(object))
    }

    pub async fn retry(
        &self,
        object: Option<&str>,
        overwrite: bool,
    ) -> Result<Vec<UploadInfo>, Problem> {
        self.load().await?;
        self.control.retry(object, overwrite).await
    }

    pub async fn discard(&self, object: &str) -> Result<UploadInfo, Problem> {
        self.load().await?;
        self.control.discard(object).await
    }

    pub async fn export(
        &self,
        object: &str,
    ) -> Result<(u64, BoxStream<'static, Result<Bytes, Failure>>), Problem> {
        self.load().await?;
        self.control.export(object).await
    }
}
