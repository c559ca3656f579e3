//! Accepting connections and running HTTP/1 or HTTP/2 on each, until told to drain.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use http::{HeaderValue, Method, StatusCode, Version, header};
use http_body::Body;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use hyper_util::server::conn::auto::Builder;
use tokio::io::AsyncWriteExt;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::access_log::{RequestSummary, ResponseBody};
use super::activity::{Activity, Exchange, MonitoredStream};
use super::listen::{Listener, Peer};
use super::outbox::{self, StreamExecutor};
use super::stream::{Accepted, Stream};
use crate::cache::{Engine, Problem, Response};
use crate::origin::spelling_of;
use crate::platform;

/// It also bounds what hyper buffers of a response, and so the memory of a slow client.
pub const MAX_HEADER_BYTES: usize = 64 << 10;
/// Takes large writes in faster, but lets each connection hold more memory.
const UPLOAD_BUFFER: usize = 256 << 10;
/// Clients over the limit who are told so at one time. More wait in the kernel's queue.
const MAX_REFUSALS: usize = 32;

/// As a response's extension, it has the connection or the stream broken off instead.
#[derive(Clone)]
pub struct HangUp;

/// What answers the requests of a listener.
pub trait Handler: Clone + Send + Sync + 'static {
    /// Whether they go in the access log.
    const LOGGED: bool;

    /// Takes a connection as far as its first request, and gives the handler for its requests.
    fn open(
        self,
        accepted: Accepted,
        limit: Duration,
    ) -> impl Future<Output = Option<(Stream, Self)>> + Send {
        async move { Some((tokio::time::timeout(limit, accepted.open()).await.ok()?.ok()?, self)) }
    }

    /// Completes a request with what its connection implies, before it is logged.
    fn complete(&self, _: &mut http::Request<Incoming>) {}

    fn handle(
        &self,
        request: http::Request<Incoming>,
        peer: Peer,
    ) -> impl Future<Output = Response> + Send;
}

/// The configured limit, or half of the descriptors that chunk files leave, as each client may need
/// one to the origin.
fn connection_limit(engine: &Engine) -> usize {
    let spare =
        platform::file_limit().saturating_sub(crate::store::open_file_budget() + 64 + MAX_REFUSALS);
    let to_origins: usize =
        engine.config.namespaces.iter().map(|namespace| namespace.origin_connections).sum();
    engine.config.max_connections.min(spare - to_origins.min(spare / 2)).max(1)
}

/// Serves until `draining` is cancelled, then gives running responses the time to finish that the
/// configuration allows.
pub async fn serve(
    engine: Arc<Engine>,
    handler: impl Handler,
    listeners: Vec<Listener>,
    draining: CancellationToken,
) {
    let limit = connection_limit(&engine);
    let permits = Arc::new(Semaphore::new(limit));
    let refusals = Arc::new(Semaphore::new(MAX_REFUSALS));
    let mut connections = JoinSet::new();
    loop {
        let accepting = futures_util::future::select_all(
            listeners.iter().map(|listener| Box::pin(listener.accept())),
        );
        let accepted = tokio::select! {
            biased;
            () = draining.cancelled() => break,
            Some(_) = connections.join_next() => continue,
            (accepted, ..) = accepting => accepted,
        };
        let (stream, peer) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                pause_after(error).await;
                continue;
            }
        };
        if let Ok(permit) = permits.clone().try_acquire_owned() {
            let connection =
                run(engine.clone(), handler.clone(), stream, peer, draining.child_token());
            connections.spawn(async move {
                connection.await;
                drop(permit);
            });
        } else {
            let permit = refusals.clone().acquire_owned().await;
            connections.spawn(async move {
                refuse(stream, limit).await;
                drop(permit);
            });
        }
    }
    drop(listeners);
    let _ = tokio::time::timeout(engine.config.drain_timeout, async {
        while connections.join_next().await.is_some() {}
    })
    .await;
    connections.shutdown().await;
}

/// Waits out a failure to accept, unless it concerned only that one client.
async fn pause_after(error: io::Error) {
    if !matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::InvalidInput) {
        tracing::warn!(%error, "cannot accept a connection");
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

fn http_builder(engine: &Engine, activity: &Activity) -> Builder<StreamExecutor> {
    let (backlog, send_timeout) = (activity.backlog.clone(), engine.config.send_timeout);
    let mut builder = Builder::new(StreamExecutor { backlog, send_timeout });
    let writes_back = engine.config.namespaces.iter().any(|namespace| namespace.write_back);
    let buffer = if writes_back { UPLOAD_BUFFER } else { MAX_HEADER_BYTES };
    builder
        .http1()
        .max_buf_size(buffer)
        .header_read_timeout(None)
        .half_close(true)
        .title_case_headers(true);
    builder.http2().max_header_list_size(MAX_HEADER_BYTES as u32).max_concurrent_streams(128);
    builder
}

enum End {
    Now,
    AfterResponses,
}

async fn run<H: Handler>(
    engine: Arc<Engine>,
    handler: H,
    accepted: Accepted,
    peer: Peer,
    draining: CancellationToken,
) {
    let Some((stream, handler)) = handler.open(accepted, engine.config.header_timeout).await else {
        return;
    };
    let activity = Arc::new(Activity::default());
    let client: Arc<str> = peer.to_string().into();
    let service = service_fn(|mut request: http::Request<Incoming>| {
        let handler = handler.clone();
        handler.complete(&mut request);
        let exchange = Exchange::begin(&activity, request.version());
        let is_http2 = request.version() == Version::HTTP_2;
        if is_http2 {
            request.extensions_mut().insert(outbox::piece_size(activity.open_requests()));
        }
        let summary = (H::LOGGED && engine.config.access_log)
            .then(|| RequestSummary::of(&request, client.clone()));
        let must_close = !is_http2 && expects_in_vain(&request);
        async move {
            let mut response = handler.handle(request, peer).await;
            if response.extensions().get::<HangUp>().is_some() {
                drop(ResponseBody::wrap(response, exchange, summary));
                return Err(io::Error::from(ErrorKind::ConnectionAborted));
            }
            if must_close {
                response
                    .headers_mut()
                    .insert(header::CONNECTION, HeaderValue::from_static("close"));
            }
            if !is_http2 {
                *response.extensions_mut() = spelling_of(response.headers()).await;
            }
            Ok(ResponseBody::wrap(response, exchange, summary))
        }
    });
    let builder = http_builder(&engine, &activity);
    let io = TokioIo::new(MonitoredStream::new(stream, activity.clone()));
    let mut connection = std::pin::pin!(builder.serve_connection_with_upgrades(io, service));
    // In a set of its own it is polled only when it is woken, and not with each request.
    let mut must_end = FuturesUnordered::from_iter([async {
        tokio::select! {
            biased;
            () = activity.expiry(engine.config.header_timeout, engine.config.send_timeout) => End::Now,
            () = draining.cancelled() => End::AfterResponses,
        }
    }]);
    tokio::select! {
        biased;
        _ = &mut connection => return,
        end = must_end.next() => match end {
            Some(End::AfterResponses) => connection.as_mut().graceful_shutdown(),
            Some(End::Now) | None => return,
        },
    }
    let _ = connection.await;
}

/// No 100 Continue is sent for an empty body, after which botocore misreads the next response on the connection.
fn expects_in_vain(request: &http::Request<Incoming>) -> bool {
    request.method() != Method::GET
        && request.headers().contains_key(header::EXPECT)
        && request.body().is_end_stream()
}

async fn refuse(accepted: Accepted, limit: usize) {
    let detail = format!(
        "all {limit} connections are in use; try again, or raise max_connections and the open-file limit"
    );
    let json = Problem::new(StatusCode::SERVICE_UNAVAILABLE, detail).json();
    let head = "HTTP/1.1 503 Service Unavailable\r\nContent-Type: application/problem+json\r\nRetry-After: 1\r\nConnection: close";
    let answer = async {
        let mut stream = accepted.open().await?;
        stream
            .write_all(format!("{head}\r\nContent-Length: {}\r\n\r\n{json}", json.len()).as_bytes())
            .await?;
        stream.shutdown().await?;
        // Closing with the request unread would reset the connection and lose the answer.
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    };
    let _ = tokio::time::timeout(Duration::from_millis(500), answer).await;
}
