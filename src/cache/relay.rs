//! Streaming requests and responses through, with nothing stored.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use http::{Method, StatusCode};
use http_body::Frame;
use http_body_util::{BodyExt, BodyStream};

use super::context::Context;
use super::invalidate;
use super::request::{Purpose, Request};
use super::respond::{
    Body, CacheStatus, Outcome, Problem, Response, precondition_response, set_content_range,
    unsatisfiable,
};
use crate::origin::{Download, Failure, Reply, Upload};
use crate::policy::conditional::{self, Verdict};
use crate::policy::fields;
use crate::policy::head::remove_body_digests;
use crate::policy::range::{Extent, Span, Spec, clip};

/// What the origin was asked for.
#[derive(Clone, Copy)]
pub enum Forwarded {
    AsSent,
    Tailored(Option<Spec>),
}

/// A GET or HEAD as the client sent it.
pub async fn as_sent(
    context: &Context,
    request: &Request,
    outcome: Outcome,
) -> Result<Response, Failure> {
    Ok(untouched(request, request.origin.fetch(&request.as_sent(context)).await?, outcome))
}

/// Any other method, and any request that the client signed.
pub async fn forward(
    context: &Arc<Context>,
    request: Arc<Request>,
    upload: Option<Upload>,
) -> Response {
    if request.method == Method::TRACE && request.namespace().holds_credentials() {
        return Problem::new(
            StatusCode::FORBIDDEN,
            "TRACE would echo the credentials that this namespace adds",
        )
        .response();
    }
    let outcome = if matches!(request.method, Method::GET | Method::HEAD) {
        Outcome::Bypass
    } else {
        Outcome::Method
    };
    let shared = context.clone();
    // In a task of its own, so that a client who leaves cannot skip the invalidation.
    let exchange = context.spawn(async move {
        let call = request.as_sent(&shared);
        let reply = if request.head.is_signed() {
            request.origin.forward_signed(call, upload).await
        } else {
            request.origin.forward(&call, upload).await
        };
        if !request.method.is_safe() {
            invalidate::after_write(&shared, &request, &reply).await;
        }
        reply.map(|reply| untouched(&request, reply, outcome))
    });
    let done = exchange
        .await
        .ok()
        .flatten()
        .unwrap_or_else(|| Err(Failure::local("the cache is closing")));
    done.unwrap_or_else(|failure| Problem::from(failure).after(outcome))
}

/// Answers with a reply that turned out not to be storable, cut back to what the client asked for.
pub async fn pass_on(
    context: &Context,
    request: &Request,
    reply: Box<Reply>,
    asked: Forwarded,
    outcome: Outcome,
) -> Result<Response, Failure> {
    let (mut reply, request_head) = (*reply, &request.head);
    let status = CacheStatus { origin_status: Some(reply.status), ..outcome.into() };
    let Forwarded::Tailored(range) = asked else { return Ok(untouched(request, reply, outcome)) };
    let judged = request_head.conditional && reply.status.is_success();
    let verdict = if judged {
        conditional::judge(&request_head.headers, &reply.headers)
    } else {
        Verdict::Proceed
    };
    if let Some(response) = precondition_response(verdict, &reply.headers) {
        return Ok(status.stamp(response));
    }
    let several = request_head.ranges.0.len() > 1;
    let extent = range
        .filter(|_| reply.status.is_success())
        .map(|range| Extent::of(reply.status, &reply.headers, Some(range)));
    match (extent, request_head.ranges.0.first()) {
        (Some(Extent::Part { span, length: Some(length) }), Some(spec))
            if !several && verdict == Verdict::Proceed =>
        {
            let Some(wanted) = spec.resolve(length) else {
                return Ok(status.stamp(unsatisfiable(length)));
            };
            if span.contains(&wanted.start) {
                let sent = wanted.start..wanted.end.min(span.end);
                remove_body_digests(&mut reply.headers);
                set_content_range(&mut reply.headers, &sent, length);
                let mut response = Response::new(slice(
                    request,
                    reply.body,
                    sent.start - span.start..sent.end - span.start,
                ));
                *response.status_mut() = StatusCode::PARTIAL_CONTENT;
                *response.headers_mut() = reply.headers;
                return Ok(status.stamp(response));
            }
        }
        (Some(Extent::Part { .. }), _) => {}
        _ if several && reply.status == StatusCode::RANGE_NOT_SATISFIABLE => {}
        _ => return Ok(untouched(request, reply, outcome)),
    }
    drop(reply);
    as_sent(context, request, outcome).await
}

fn untouched(request: &Request, reply: Reply, outcome: Outcome) -> Response {
    request.size_pieces(&reply.body);
    let empty = request.is_head()
        || fields::content_length(&reply.headers) == Some(0)
        || http_body::Body::is_end_stream(&reply.body);
    let mut response = Response::new(if empty {
        Body::default()
    } else {
        relayed(request, BodyStream::new(reply.body))
    });
    *response.status_mut() = reply.status;
    *response.headers_mut() = reply.headers;
    CacheStatus { origin_status: Some(reply.status), ..outcome.into() }.stamp(response)
}

fn relayed(
    request: &Request,
    frames: impl Stream<Item = Result<Frame<Bytes>, Failure>> + Send + 'static,
) -> Body {
    let traffic = (request.purpose == Purpose::Client).then(|| request.origin.traffic.clone());
    Body::stream(frames.inspect_ok(move |frame| {
        if let (Some(traffic), Some(data)) = (&traffic, frame.data_ref()) {
            traffic.fetched_bytes.add(data.len() as u64);
        }
    }))
}

/// The bytes of a body that lie in `wanted`.
fn slice(request: &Request, body: Download, wanted: Span) -> Body {
    request.size_pieces(&body);
    relayed(
        request,
        stream::try_unfold((body, 0), move |(mut body, mut at)| {
            let wanted = wanted.clone();
            async move {
                while at < wanted.end {
                    let frame = body.frame().await.ok_or_else(|| {
                        body.broken("the body is shorter than its Content-Range")
                    })??;
                    let Ok(data) = frame.into_data() else { continue };
                    let piece = clip(&data, at, &wanted);
                    at += data.len() as u64;
                    if !piece.is_empty() {
                        return Ok(Some((Frame::data(piece), (body, at))));
                    }
                }
                Ok(None)
            }
        }),
    )
}
