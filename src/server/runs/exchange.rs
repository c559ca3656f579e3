//! A command's requests: through the cache, into its recording, or out of one.

use std::sync::Arc;
use std::time::Duration;

use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, header};
use http_body::Body as _;
use http_body_util::{BodyExt, BodyStream};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;

use super::Runs;
use super::connect::{CHALLENGE, Gate};
use super::run::Run;
use super::tunnel::pipe;
use crate::cache::{Body, CacheStatus, MAX_URL_BYTES, Outcome, Problem, Request, Response};
use crate::origin::Failure;
use crate::policy::directives::Directives;
use crate::policy::{content, fields, hub, path, sigv4, target};
use crate::server::connection::HangUp;
use crate::server::route::Route;
use crate::server::s3::S3Service;
use crate::server::stream::{Accepted, Stream};
use crate::server::{Handler, Peer, request};
use crate::upkeep::Question;

impl Handler for Gate {
    const LOGGED: bool = true;

    async fn open(self, accepted: Accepted, limit: Duration) -> Option<(Stream, Self)> {
        let Accepted(Stream::Tcp(client), _) = accepted else { return None };
        self.enter(client, limit).await
    }

    /// A request goes to the server that its tunnel leads to, whatever host it names.
    fn complete(&self, request: &mut http::Request<Incoming>) {
        let Some(tunnel) = &self.tunnel else { return };
        let named = request.uri().authority().and_then(|host| host.as_str().parse().ok());
        request.headers_mut().extend(named.map(|host| (header::HOST, host)));
        let target = request.uri().path_and_query().map_or("/", PathAndQuery::as_str);
        *request.uri_mut() =
            format!("{}://{}{target}", tunnel.scheme, tunnel.server).parse().unwrap_or_default();
    }

    async fn handle(&self, mut request: http::Request<Incoming>, _: Peer) -> Response {
        let run = match &self.tunnel {
            Some(tunnel) => Some(tunnel.run.clone()),
            None => {
                request.headers_mut().remove("proxy-connection");
                let login = request.headers_mut().remove(header::PROXY_AUTHORIZATION);
                login.and_then(|login| self.runs.find(login.as_bytes()))
            }
        };
        let Some(run) = run else { return challenge() };
        let (url, may_lack) =
            (request.uri().to_string(), Directives::of_request(request.headers()).only_if_cached);
        let answer = if changes_protocol(request.headers()) {
            Box::pin(self.runs.upgrade(run.clone(), request)).await
        } else {
            Box::pin(self.runs.answer(&run, request)).await
        };
        let mut response = answer.unwrap_or_else(|problem| problem.response());
        // By itself the command would have had no answer, and some tools save any body as the file.
        if !may_lack && let Some(cause) = own_gateway_error(&mut response).await {
            run.hint(format!("no answer for {}: {cause}", path::redacted(&url)));
            response.extensions_mut().insert(HangUp);
        }
        response
    }
}

async fn own_gateway_error(response: &mut Response) -> Option<String> {
    let is_own = matches!(response.status().as_u16(), 502 | 504)
        && response.body().status.origin_status.is_none()
        && fields::text(response.headers(), header::CONTENT_TYPE)
            == Some("application/problem+json");
    let unexplained = is_own.then(|| Problem::new(response.status(), "the origin failed"))?;
    Some(unexplained.with_detail_of(response).await.detail)
}

fn challenge() -> Response {
    let detail = "this port serves only the commands of `rangecache run` and `rangecache env`";
    let mut response = Problem::new(StatusCode::PROXY_AUTHENTICATION_REQUIRED, detail).response();
    response.headers_mut().insert(header::PROXY_AUTHENTICATE, HeaderValue::from_static(CHALLENGE));
    response
}

/// An offer of HTTP/2 is one that a server may pass over.
fn changes_protocol(headers: &HeaderMap) -> bool {
    fields::list(headers, header::UPGRADE).any(|protocol| protocol != "h2c")
}

fn url_of(uri: &Uri) -> Result<String, Problem> {
    path::canonical_url(&uri.to_string()).ok_or_else(|| {
        Problem::new(StatusCode::BAD_REQUEST, "only http and https URLs without a user are served")
    })
}

/// Whether its URL does not say all that it asks, or its answer is a stream of events.
fn must_pass_as_it_is(head: &Parts, url: &str) -> bool {
    let names_its_server = |host: &str| {
        let scheme = head.uri.scheme_str().unwrap_or_default();
        path::canonical_url(&format!("{scheme}://{host}/"))
            .is_some_and(|root| url.starts_with(&root))
    };
    !matches!(head.method, Method::GET | Method::HEAD)
        || url.len() >= MAX_URL_BYTES
        || !fields::text(&head.headers, header::HOST).is_none_or(names_its_server)
        || fields::text(&head.headers, header::ACCEPT)
            .is_some_and(|kinds| kinds.starts_with("text/event-stream"))
}

/// HTTP/2 may send each cookie alone, which an HTTP/1 server does not expect.
fn join_cookies(headers: &mut HeaderMap) {
    let cookies: Vec<_> =
        headers.get_all(header::COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if cookies.len() > 1
        && let Ok(joined) = HeaderValue::from_bytes(&cookies.join(&b"; "[..]))
    {
        headers.insert(header::COOKIE, joined);
    }
}

impl Run {
    /// What a read is recorded and replayed as. A tool's own cache must not keep a body out of a recording.
    fn question(&self, head: &mut Parts, target: String) -> Option<Question> {
        let is_read = matches!(head.method, Method::GET | Method::HEAD);
        if is_read && self.recorder.is_some() && !sigv4::is_signed(&head.headers) {
            head.headers.remove(header::IF_NONE_MATCH);
            head.headers.remove(header::IF_MODIFIED_SINCE);
        }
        (is_read && (self.recorder.is_some() || self.mark.offline)).then(|| Question {
            target,
            method: head.method.clone(),
            headers: head.headers.clone(),
        })
    }

    fn request(&self, mut head: Parts, target: &str) -> Result<Request, Problem> {
        let target = target
            .parse()
            .map_err(|_| Problem::new(StatusCode::URI_TOO_LONG, "the URL is too long"))?;
        head.extensions.insert(self.mark.clone());
        request::for_cache(
            &mut head,
            Route { origin: self.origin.clone(), target, forward: true },
            None,
        )
    }

    async fn record(&self, question: Option<Question>, response: Response) -> Response {
        match self.recorder.as_ref().zip(question) {
            Some((recorder, question)) => recorder.record(question, response).await,
            None => response,
        }
    }

    fn note_redirect(&self, url: &str, response: &Response) {
        let headers = response.headers();
        if response.status().is_redirection()
            && let Some(digest) =
                content::named(url, headers).or_else(|| self.digests.lock().peek(url).cloned())
            && let Some(next) =
                headers.get(header::LOCATION).and_then(|next| path::resolve(url, next.as_bytes()))
            // It may lead to a login page instead.
            && (hub::linked_digest(headers).is_some() || target::is_signed(&next) || next.contains(&hex::encode(&digest)))
        {
            self.digests.lock().put(path::canonical_url(&next).unwrap_or(next), digest);
        }
    }
}

impl Runs {
    async fn replay(
        &self,
        run: &Run,
        question: Option<&Question>,
        request: &Request,
    ) -> Option<Response> {
        let question = question.filter(|_| run.mark.offline)?;
        self.proxy
            .upkeep
            .pins
            .collections()
            .await
            .replay(run.pin.as_deref(), question, request)
            .await
    }

    async fn answer(
        &self,
        run: &Run,
        request: http::Request<Incoming>,
    ) -> Result<Response, Problem> {
        let (mut head, body) = request.into_parts();
        request::check(&self.engine, &head)?;
        let url = url_of(&head.uri)?;
        let (target, has_body) = (format!("/{url}"), !body.is_end_stream());
        join_cookies(&mut head.headers);
        let verbatim = has_body || must_pass_as_it_is(&head, &url);
        let question = run.question(&mut head, target.clone()).filter(|_| !has_body);
        let mut request = run.request(head, &target)?;
        request.head.verbatim = verbatim;
        request.head.content_digest = run.digests.lock().get(&url).cloned();
        if let Some(response) = self.replay(run, question.as_ref(), &request).await {
            return Ok(response);
        }
        let upload = || has_body.then(|| body.map_err(Into::into).boxed_unsync());
        let response = self.proxy.respond(&mut request, None, upload, true).await;
        run.note_redirect(&url, &response);
        Ok(run.record(question, response).await)
    }

    async fn upgrade(
        &self,
        run: Arc<Run>,
        mut request: http::Request<Incoming>,
    ) -> Result<Response, Problem> {
        url_of(request.uri())?;
        let client = hyper::upgrade::on(&mut request);
        let mut response = run.origin.raw().upgrade(request).await?;
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            let server = hyper::upgrade::on(&mut response);
            self.engine.spawn(async move {
                if let Ok((client, server)) = tokio::try_join!(client, server) {
                    pipe(&run, TokioIo::new(client), TokioIo::new(server)).await;
                }
            });
        }
        let response = response.map(|body| match body.is_end_stream() {
            true => Body::default(),
            false => Body::stream(BodyStream::new(body.map_err(Failure::local))),
        });
        Ok(CacheStatus::from(Outcome::Bypass).stamp(response))
    }
}

/// The S3 listener once more, on a port for one run, so that its reads are counted and recorded.
#[derive(Clone)]
pub struct Buckets {
    pub runs: Arc<Runs>,
    pub run: Arc<Run>,
    pub service: Arc<S3Service>,
}

impl Handler for Buckets {
    const LOGGED: bool = true;

    async fn handle(&self, request: http::Request<Incoming>, peer: Peer) -> Response {
        let (Self { runs, run, service }, (mut head, body)) = (self, request.into_parts());
        // A tool that pays no heed to no_proxy comes here through the proxy, which is no loop.
        head.headers.remove(header::VIA);
        let target = format!("/s3:{}", head.uri.path_and_query().map_or("/", PathAndQuery::as_str));
        let question = run.question(&mut head, target.clone());
        if run.mark.offline {
            let reads_object = match service.reads_object(head.clone()) {
                Ok(reads_object) => reads_object,
                Err(refusal) => return *refusal,
            };
            if let Ok(request) = run.request(head.clone(), &target)
                && let Some(response) = runs.replay(run, question.as_ref(), &request).await
            {
                return response;
            }
            if !reads_object && !runs.engine.config.offline {
                return S3Service::refusal(Failure::Offline.into());
            }
        }
        head.extensions.insert(run.mark.clone());
        let response = service.handle(http::Request::from_parts(head, body), peer).await;
        run.record(question, response).await
    }
}
