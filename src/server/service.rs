//! One request on a data listener: checks, routing, access, and who answers it.

use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use http::{Method, StatusCode};
use http_body_util::BodyExt;

use super::access::{Authorised, Guards};
use super::connection::Handler;
use super::listen::Peer;
use super::response::Rewrite;
use super::{pelican, request, route, s3, webdav};
use crate::cache::{Engine, Problem, Request, Response};
use crate::origin::{BoxError, Upload};
use crate::upkeep::Upkeep;

pub struct Proxy {
    engine: Arc<Engine>,
    pub upkeep: Upkeep,
    pub(super) guards: Guards,
    has_federation: bool,
}

impl Handler for Arc<Proxy> {
    const LOGGED: bool = true;

    fn handle(
        &self,
        request: http::Request<hyper::body::Incoming>,
        peer: Peer,
    ) -> impl Future<Output = Response> + Send {
        self.answer(request, peer)
    }
}

/// A request that has passed every check.
struct Admitted {
    request: Request,
    pelican: Option<pelican::ClientOptions>,
    rewrite: Rewrite,
}

impl Proxy {
    pub fn new(engine: &Arc<Engine>, upkeep: Upkeep) -> Arc<Self> {
        let guards = Guards::new(&engine.origins);
        let has_federation = engine.origins.iter().any(|origin| origin.pelican().is_some());
        Arc::new(Self { engine: engine.clone(), upkeep, guards, has_federation })
    }

    pub async fn answer<B>(&self, request: http::Request<B>, peer: Peer) -> Response
    where
        B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    {
        let (mut head, body) = request.into_parts();
        if let Err(problem) = request::check(&self.engine, &head) {
            return problem.response();
        }
        if self.has_federation
            && let Some(response) = Box::pin(self.pelican_routes().answer(&mut head, peer)).await
        {
            return response;
        }
        let Admitted { mut request, pelican, rewrite } = match self.admit(head, peer).await {
            Ok(admitted) => admitted,
            Err(problem) => return problem.response(),
        };
        let upload = || (!body.is_end_stream()).then(|| body.map_err(Into::into).boxed_unsync());
        let target =
            (request.method != Method::GET && !rewrite.forward).then(|| request.target.clone());
        let is_for_bucket = request.method == Method::PUT
            && request.origin.s3().is_some()
            && !request.head.is_signed();
        let mut response = if is_for_bucket {
            let timeout = self.engine.config.send_timeout;
            match s3::decode_for_bucket(&mut request.head.headers, upload(), timeout) {
                Ok(upload) => Box::pin(self.dispatch(request, None, || upload)).await,
                Err(problem) => problem.response(),
            }
        } else {
            self.dispatch(request, pelican, upload).await
        };
        if let Some(target) = target.filter(|_| response.status() == StatusCode::MULTI_STATUS) {
            let namespace = &rewrite.origin.namespace;
            response =
                Box::pin(webdav::translate_response(response, namespace, target.path())).await;
        }
        rewrite.apply(&mut response);
        response
    }

    fn pelican_routes(&self) -> pelican::Routes<'_> {
        pelican::Routes { engine: &self.engine, upkeep: &self.upkeep, guards: &self.guards }
    }

    /// Finds the request's namespace and applies its access rules.
    async fn admit(&self, mut head: Parts, peer: Peer) -> Result<Admitted, Problem> {
        let mut route = route::find(&self.engine, &head, peer)?;
        if !matches!(head.method, Method::GET | Method::HEAD) {
            webdav::translate_request(&self.engine, &mut head, &route)?;
        }
        let Authorised { token, protected, token_in_query } = self
            .guards
            .authorise(&self.engine, &mut head, &route.origin, &mut route.target, peer)
            .await?;
        let rewrite = Rewrite {
            origin: route.origin.clone(),
            forward: route.forward,
            protected,
            token_in_query,
        };
        let pelican =
            route.origin.pelican().map(|_| pelican::ClientOptions::take(&mut head.headers));
        Ok(Admitted { request: request::for_cache(head, route, token)?, pelican, rewrite })
    }

    /// The slow ways are boxed, or each hit would pay for moving their state.
    pub(super) async fn dispatch(
        &self,
        request: Request,
        pelican: Option<pelican::ClientOptions>,
        upload: impl FnOnce() -> Option<Upload>,
    ) -> Response {
        if let Some(options) = pelican {
            return Box::pin(options.answer(&self.engine, request, upload())).await;
        }
        if self.upkeep.uploads.concerns(&request) {
            return Box::pin(self.upkeep.uploads.answer(request, upload())).await;
        }
        match self.engine.answer_at_once(&request) {
            Some(hit) => hit,
            None => Box::pin(self.engine.answer(request, upload())).await,
        }
    }
}
