//! One log line for each request, written when its response has ended or broken off.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use http::{HeaderValue, Method, StatusCode, Uri, header};
use http_body::{Frame, SizeHint};

use super::activity::Exchange;
use super::outbox::{Outbox, Piece};
use crate::cache::{Body, Response};
use crate::policy::path;

/// What is logged of a request. Of its headers that is only Range, so no credential can slip in.
pub struct RequestSummary {
    peer: Arc<str>,
    method: Method,
    uri: Uri,
    range: Option<HeaderValue>,
    at: Instant,
}

impl RequestSummary {
    pub fn of<B>(request: &http::Request<B>, peer: Arc<str>) -> Self {
        let range = request.headers().get(header::RANGE).cloned();
        Self {
            peer,
            method: request.method().clone(),
            uri: request.uri().clone(),
            range,
            at: Instant::now(),
        }
    }
}

/// A response body on its way to a client.
pub struct ResponseBody {
    body: Body,
    exchange: Exchange,
    outbox: Option<Arc<Outbox>>,
    summary: Option<RequestSummary>,
    status: StatusCode,
    sent: u64,
}

impl ResponseBody {
    pub fn wrap(
        response: Response,
        exchange: Exchange,
        summary: Option<RequestSummary>,
    ) -> http::Response<Self> {
        let status = response.status();
        exchange.head_is_ready();
        response.map(|body| Self {
            body,
            exchange,
            outbox: Outbox::current(),
            summary,
            status,
            sent: 0,
        })
    }
}

impl http_body::Body for ResponseBody {
    type Data = Piece;
    type Error = std::io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<std::io::Result<Frame<Piece>>>> {
        let this = &mut *self;
        this.exchange.set_working(false);
        if let Some(outbox) = &this.outbox {
            ready!(outbox.poll_room(context));
        }
        let polled = Pin::new(&mut this.body).poll_frame(context);
        this.exchange.set_working(polled.is_pending());
        // A stream whose end is queued could no longer be reset.
        if let (Poll::Ready(None), Some(outbox)) = (&polled, &this.outbox) {
            ready!(outbox.poll_empty(context));
        }
        polled.map_ok(|frame| {
            frame.map_data(|bytes| {
                this.sent += bytes.len() as u64;
                Piece::new(bytes, this.outbox.clone())
            })
        })
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for ResponseBody {
    fn drop(&mut self) {
        let Some(RequestSummary { peer, method, uri, range, at }) = &self.summary else { return };
        let absolute = uri.host().map(|host| {
            format!(
                "{}://{host}{}",
                uri.scheme_str().unwrap_or("http"),
                uri.path_and_query().map_or("", |target| target.as_str())
            )
        });
        let target = absolute
            .as_deref()
            .or(uri.path_and_query().map(|target| target.as_str()))
            .unwrap_or_default();
        tracing::info!(
            target: "access",
            client = &**peer,
            method = method.as_str(),
            path = &*path::redacted(target),
            range = range.as_ref().and_then(|range| range.to_str().ok()),
            status = self.status.as_u16(),
            cache = self.body.status.outcome.name(),
            bytes = self.sent,
            micros = at.elapsed().as_micros() as u64,
            "request"
        );
    }
}
