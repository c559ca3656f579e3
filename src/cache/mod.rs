//! One request's journey: look up, decide, fill, read.
//!
//! `lookup` finds a version or gets one from the origin. `respond` cuts the answer from it, and
//! `fill` fetches whatever blocks are missing. What may not be stored goes through `relay`. Each
//! imports only those after it: `lookup`, `relay`, `respond`, `fill`, `request`, `context`.

mod asking;
mod context;
mod document;
mod fill;
mod identity;
mod invalidate;
mod listings;
mod locate;
mod lookup;
mod relay;
mod request;
mod respond;

use std::ops::Deref;
use std::sync::Arc;
use std::time::Instant;

use futures_util::StreamExt;
use http::Method;

pub use context::{Context, OpenError};
pub use document::{DocumentWriter, is_hidden};
pub use fill::{FlightInfo, OriginAccess, first_lacking};
pub use invalidate::Written;
pub use listings::KeptListing;
pub use locate::{MAX_URL_BYTES, encode_typed};
pub use lookup::{OpenObject, Unavailable};
pub use relay::relayed;
pub use request::{FromRun, Located, PieceSize, Purpose, Request};
pub use respond::{
    Body, CacheStatus, IfUnreadable, Multipart, Outcome, Problem, Reader, Response,
    edit_multistatus, multistatus, precondition_response, set_content_range, unsatisfiable,
};

use crate::config::Config;
use crate::origin::{Failure, Upload};
use crate::policy::head::Head;
use crate::policy::range::Span;
use crate::store::VersionHandle;
use fill::Fills;
use lookup::Lookups;
use respond::{Responder, Serving};

/// The cache as the layers above see it.
pub struct Engine {
    context: Arc<Context>,
    pub fills: Arc<Fills>,
    responder: Arc<Responder>,
    lookups: Lookups,
}

impl Deref for Engine {
    type Target = Context;

    fn deref(&self) -> &Context {
        &self.context
    }
}

impl Engine {
    /// It blocks, and must be followed by `close`.
    pub fn open(config: Config) -> Result<Arc<Self>, OpenError> {
        let context = Arc::new(Context::open(config)?);
        let fills = Arc::new(Fills::new(&context));
        let responder = Arc::new(Responder::new(&context, &fills));
        let lookups = Lookups::new(&context, &fills, &responder);
        Ok(Arc::new(Self { context, fills, responder, lookups }))
    }

    /// Lets flights store what they have, then commits the index and gives up the directory.
    pub async fn close(&self) {
        self.stopping.cancel();
        self.tasks.close();
        self.tasks.wait().await;
        let store = self.store.clone();
        let _ = tokio::task::spawn_blocking(move || store.close()).await;
    }

    /// The usual hit, which waits for nothing. Any other request takes `answer`.
    pub fn answer_at_once(&self, request: &Request) -> Option<Response> {
        self.lookups.hit(request)
    }

    pub async fn answer(&self, request: Request, upload: Option<Upload>) -> Response {
        let (request, began) = (Arc::new(request), Instant::now());
        let is_read = matches!(request.method, Method::GET | Method::HEAD);
        let response = if is_read && !request.head.is_verbatim() {
            self.lookups.answer(&request).await
        } else {
            Box::pin(relay::forward(&self.context, request.clone(), upload)).await
        };
        let (traffic, status) = (&request.origin.traffic, response.body().status);
        traffic.requests[status.served() as usize].observe(began.elapsed());
        if status.collapsed {
            traffic.coalesced.add(1);
        }
        response
    }

    /// Drops what is stored of objects that a request round the cache has written.
    pub async fn drop_all_written(&self, objects: Vec<Located>, written: Written) {
        let drop_one = |object| invalidate::drop_now_or_later(&self.context, object, written);
        // Several at once share a commit.
        futures_util::stream::iter(objects).for_each_concurrent(32, drop_one).await;
    }

    /// A version from which the request's range, or with `whole` any part, can be read.
    pub async fn open_object(
        &self,
        request: &Arc<Request>,
        whole: bool,
    ) -> Result<OpenObject, Unavailable> {
        self.lookups.open_object(request, whole).await
    }

    /// What a request for a pinned object gets while the origin cannot be had.
    pub async fn pinned_version(&self, request: &Arc<Request>) -> Option<VersionHandle> {
        self.lookups.pinned_version(request).await
    }

    /// Answers from a version that the caller has chosen, with nothing fetched. None if bytes are missing.
    pub async fn answer_from(
        &self,
        request: Request,
        version: VersionHandle,
        head: Option<Head>,
    ) -> Option<Response> {
        let serving = Serving {
            head: head.map(Arc::new),
            ..Serving::new(version, Outcome::Hit.into(), Err(Failure::Offline))
        };
        self.responder.respond(&Arc::new(request), serving).await.ok()
    }

    pub fn reader(
        &self,
        request: &Arc<Request>,
        version: &VersionHandle,
        span: Span,
        access: OriginAccess,
    ) -> Reader {
        self.responder.reader(request, version, span, access)
    }
}
