//! One request on a data listener: checks, routing, access, and who answers it.

use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use http::{Method, StatusCode, header};
use http_body_util::BodyExt;

use super::access::{Authorised, Guards};
use super::connection::Handler;
use super::listen::Peer;
use super::lookahead::Lookahead;
use super::response::Rewrite;
use super::transform::Transform;
use super::{cors, pelican, request, route, s3, webdav};
use crate::cache::{Engine, Problem, Request, Response};
use crate::origin::{BoxError, Upload};
use crate::policy::playlist::has_playlist_name;
use crate::policy::storable::is_transient_error;
use crate::upkeep::Upkeep;

pub struct Proxy {
    pub(super) engine: Arc<Engine>,
    pub upkeep: Upkeep,
    pub(super) guards: Guards,
    pub(super) lookahead: Lookahead,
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

/// A request that its namespace lets in.
struct Admitted {
    route: route::Route,
    token: Option<String>,
    rewrite: Rewrite,
}

impl Proxy {
    pub fn new(engine: &Arc<Engine>, upkeep: Upkeep) -> Arc<Self> {
        let guards = Guards::new(&engine.origins);
        let has_federation = engine.origins.iter().any(|origin| origin.pelican().is_some());
        Arc::new(Self {
            engine: engine.clone(),
            upkeep,
            guards,
            lookahead: Lookahead::default(),
            has_federation,
        })
    }

    pub async fn answer<B>(&self, request: http::Request<B>, peer: Peer) -> Response
    where
        B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    {
        let (mut head, body) = request.into_parts();
        let pages = &self.engine.config.allow_origins;
        if pages.is_empty() {
            return self.answer_parts(&mut head, body, peer).await;
        }
        let page = cors::admit(pages, &mut head);
        let mut response = match page.as_ref().and_then(|_| cors::preflight(&head)) {
            Some(preflight) => preflight,
            None => Box::pin(self.answer_parts(&mut head, body, peer)).await,
        };
        cors::label(response.headers_mut(), page);
        response
    }

    /// The head and the request are lent from here on, as each move of one would cost every hit a copy.
    async fn answer_parts<B>(&self, head: &mut Parts, body: B, peer: Peer) -> Response
    where
        B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    {
        if let Err(problem) = request::check(&self.engine, head) {
            return problem.response();
        }
        if self.has_federation
            && let Some(response) = Box::pin(self.pelican_routes().answer(head, peer)).await
        {
            return response;
        }
        let Admitted { route, token, rewrite } = match self.admit(head, peer).await {
            Ok(admitted) => admitted,
            Err(problem) => return problem.response(),
        };
        let pelican =
            route.origin.pelican().map(|_| pelican::ClientOptions::take(&mut head.headers));
        let mut request = match request::for_cache(head, route, token) {
            Ok(request) => request,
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
                Ok(upload) => Box::pin(self.dispatch(&request, None, || upload)).await,
                Err(problem) => problem.response(),
            }
        } else {
            self.respond(&mut request, pelican, upload, rewrite.forward).await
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
    async fn admit(&self, head: &mut Parts, peer: Peer) -> Result<Admitted, Problem> {
        let mut route = route::find(&self.engine, head, peer)?;
        if !matches!(head.method, Method::GET | Method::HEAD) {
            webdav::translate_request(&self.engine, head, &route)?;
        }
        let Authorised { token, protected, token_in_query } = self
            .guards
            .authorise(&self.engine, head, &route.origin, &mut route.target, peer)
            .await?;
        let rewrite = Rewrite {
            origin: route.origin.clone(),
            forward: route.forward,
            protected,
            token_in_query,
        };
        Ok(Admitted { route, token, rewrite })
    }

    /// As `dispatch`, with playlists and the Hub's answers made fit for a client of the cache.
    pub(super) async fn respond(
        &self,
        request: &mut Request,
        pelican: Option<pelican::ClientOptions>,
        upload: impl FnOnce() -> Option<Upload>,
        forward: bool,
    ) -> Response {
        let Some(mut transform) = Transform::plan(request, forward) else {
            let response = self.dispatch(request, pelican, upload).await;
            if has_playlist_name(request.target.path()) && !request.head.is_verbatim() {
                return Box::pin(self.or_pinned_document(request, response)).await;
            }
            return response;
        };
        let ahead = self.lookahead.after(request);
        let mut response = self.dispatch(request, pelican, upload).await;
        if let Some(ahead) = ahead {
            ahead.start(&self.engine, request, &response);
        }
        if !transform.apply_to_head(&self.engine, request, &mut response) {
            return response;
        }
        Box::pin(self.transform_body(transform, request, response)).await
    }

    async fn transform_body(
        &self,
        mut transform: Transform,
        request: &mut Request,
        mut response: Response,
    ) -> Response {
        if let Some(widened) = transform.widened_for(request, &response) {
            let whole = self.dispatch(request, None, || None).await;
            if whole.status() != StatusCode::OK {
                return response;
            }
            (transform, response) = (widened, whole);
        }
        if transform.is_for_playlist() {
            response = self.or_pinned_document(request, response).await;
        }
        transform.apply_to_body(self, &request.located(), response).await
    }

    /// The slow ways are boxed, or each hit would pay for moving their state.
    pub(super) async fn dispatch(
        &self,
        request: &Request,
        pelican: Option<pelican::ClientOptions>,
        upload: impl FnOnce() -> Option<Upload>,
    ) -> Response {
        if pelican.is_none() {
            if self.upkeep.uploads.concerns(request) {
                return Box::pin(self.answer_with_writes(request, upload())).await;
            }
            if let Some(hit) = self.engine.answer_at_once(request) {
                return hit;
            }
        }
        Box::pin(self.answer_or_stand_in(request.clone(), pelican, upload())).await
    }

    async fn answer_with_writes(&self, request: &Request, upload: Option<Upload>) -> Response {
        let beneath = |request, upload| self.answer_or_stand_in(request, None, upload);
        self.upkeep.uploads.answer(request.clone(), upload, beneath).await
    }

    async fn answer_or_stand_in(
        &self,
        request: Request,
        pelican: Option<pelican::ClientOptions>,
        upload: Option<Upload>,
    ) -> Response {
        let pins = &self.upkeep.pins;
        let is_read = request.method.is_safe() || request.method == "PROPFIND";
        let again = (is_read && pins.may_stand_in() && !request.head.is_verbatim())
            .then(|| request.clone());
        let response = match pelican {
            Some(options) => options.answer(&self.engine, request, upload).await,
            None => self.engine.answer(request, upload).await,
        };
        match again {
            Some(request) if is_transient_error(response.status()) => {
                // An origin that only asks for patience may well have a name that it lacked before.
                let is_busy = response.status() == StatusCode::TOO_MANY_REQUESTS;
                let is_credible =
                    |pinned: &Response| !(is_busy && pinned.status() == StatusCode::NOT_FOUND);
                pins.stand_in(request).await.filter(is_credible).unwrap_or(response)
            }
            Some(request)
                if self.lacked_origin(&request, &response)
                    || response.body().status.stale_by.is_some()
                    || response.headers().contains_key(header::LOCATION) =>
            {
                self.or_pinned_document(&request, response).await
            }
            _ => response,
        }
    }
}
