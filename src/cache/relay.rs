//! Streaming requests and responses through, with nothing stored.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use http::{HeaderMap, Method, StatusCode, header};
use http_body::Frame;
use http_body_util::{BodyExt, BodyStream};

use super::context::Context;
use super::invalidate;
use super::request::{Purpose, Request};
use super::respond::{
    Body, CacheStatus, Outcome, Problem, Response, precondition_response, unsatisfiable,
};
use crate::origin::{Download, Failure, Origin, Reply, Upload};
use crate::policy::conditional::{self, Verdict};
use crate::policy::head::remove_body_digests;
use crate::policy::range::{ContentRange, Extent, Span, Spec, clip};
use crate::policy::scope::Action;
use crate::policy::{date, fields};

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
        let reply = if request.head.is_verbatim() {
            request.origin.forward_signed(call, upload).await
        } else {
            request.origin.forward(&call, upload).await
        };
        if Action::of(&request.method) != Action::Read {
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
/// The origin is asked again only for bytes that the reply does not hold, or holds too far in.
pub async fn pass_on(
    context: &Context,
    request: &Request,
    reply: Box<Reply>,
    asked: Forwarded,
    outcome: Outcome,
) -> Result<Response, Failure> {
    let (mut reply, ranges) = (*reply, &request.head.ranges.0);
    let status = CacheStatus { origin_status: Some(reply.status), ..outcome.into() };
    let Forwarded::Tailored(range) = asked else { return Ok(untouched(request, reply, outcome)) };
    let verdict = judge(request, &reply);
    if let Some(response) =
        verdict.and_then(|verdict| precondition_response(verdict, &reply.headers))
    {
        return Ok(status.stamp(response));
    }
    let extent = match reply.status {
        StatusCode::OK => Some(Extent::of(reply.status, &reply.headers, range)),
        StatusCode::PARTIAL_CONTENT => {
            range.map(|_| Extent::of(reply.status, &reply.headers, range))
        }
        _ => None,
    };
    let own =
        ranges.first().copied().filter(|_| ranges.len() == 1 && verdict == Some(Verdict::Proceed));
    match (extent, own) {
        (Some(extent @ Extent::Part { .. }), Some(own)) => {
            if let Some(length) = extent.length().filter(|&length| own.resolve(length).is_none()) {
                return Ok(status.stamp(unsatisfiable(length)));
            }
            if let Some(span) = held_part(own, &extent) {
                return Ok(status.stamp(cut(request, reply, &extent, span)));
            }
        }
        (Some(extent @ Extent::Part { .. }), None) if extent.is_all() && verdict.is_some() => {
            reply.status = StatusCode::OK;
            reply.headers.remove(header::CONTENT_RANGE);
            return Ok(untouched(request, reply, outcome));
        }
        (Some(Extent::Part { .. }), None) => {}
        (Some(extent @ Extent::Whole { length: Some(length) }), Some(own))
            if range != Some(own) =>
        {
            if own.resolve(length).is_none() {
                return Ok(status.stamp(unsatisfiable(length)));
            }
            return Ok(match held_part(own, &extent) {
                Some(span) => status.stamp(cut(request, reply, &extent, span)),
                None => untouched(request, reply, outcome),
            });
        }
        _ if ranges.len() > 1 && reply.status == StatusCode::RANGE_NOT_SATISFIABLE => {}
        _ => return Ok(untouched(request, reply, outcome)),
    }
    drop(reply);
    as_sent(context, request, outcome).await
}

/// The client's preconditions, judged against a reply. None if only the origin can judge them.
fn judge(request: &Request, reply: &Reply) -> Option<Verdict> {
    if !request.head.conditional || !reply.status.is_success() {
        return Some(Verdict::Proceed);
    }
    let (asked, is_part) = (&request.head.headers, reply.status == StatusCode::PARTIAL_CONTENT);
    let lacks = |name| is_part && !reply.headers.contains_key(name);
    let by_date = date::of_header(asked, header::IF_RANGE).is_some();
    let cannot_tell = if by_date {
        lacks(header::LAST_MODIFIED) || lacks(header::DATE)
    } else {
        lacks(header::ETAG)
    };
    match conditional::judge(asked, &reply.headers) {
        // The origin had the If-Range, and chose to send a part.
        Verdict::IgnoreRange if cannot_tell => Some(Verdict::Proceed),
        Verdict::Failed if lacks(header::ETAG) => None,
        verdict => Some(verdict),
    }
}

/// As much of a range, from its start, as a reply holds.
fn held_part(own: Spec, extent: &Extent) -> Option<Span> {
    let (held, wanted) = (extent.span(), own.resolve(extent.length().unwrap_or(u64::MAX))?);
    held.contains(&wanted.start).then(|| wanted.start..wanted.end.min(held.end))
}

fn cut(request: &Request, reply: Reply, extent: &Extent, span: Span) -> Response {
    let (mut headers, offset) = (reply.headers, extent.span().start);
    remove_body_digests(&mut headers);
    label(&mut headers, &span, extent.length());
    let mut response =
        Response::new(slice(request, reply.body, span.start - offset..span.end - offset));
    *response.status_mut() = StatusCode::PARTIAL_CONTENT;
    *response.headers_mut() = headers;
    response
}

fn label(headers: &mut HeaderMap, span: &Span, length: Option<u64>) {
    let range = ContentRange { span: Some(span.clone()), length };
    if let Ok(value) = range.to_string().parse() {
        headers.insert(header::CONTENT_RANGE, value);
    }
    headers.insert(header::CONTENT_LENGTH, (span.end - span.start).into());
}

/// A reply to a request that went round the cache.
pub fn relayed(origin: &Origin, method: &Method, reply: Reply) -> Response {
    let traffic = origin.traffic.clone();
    let count = move |frame: &Frame<Bytes>| {
        traffic.fetched_bytes.add(frame.data_ref().map_or(0, Bytes::len) as u64)
    };
    let is_empty = method == Method::HEAD || http_body::Body::is_end_stream(&reply.body);
    let body = if is_empty {
        Body::default()
    } else {
        Body::stream(BodyStream::new(reply.body).inspect_ok(count))
    };
    let mut response = Response::new(body);
    (*response.status_mut(), *response.headers_mut()) = (reply.status, reply.headers);
    let outcome = if method.is_safe() { Outcome::Bypass } else { Outcome::Method };
    CacheStatus { origin_status: Some(reply.status), ..outcome.into() }.stamp(response)
}

fn untouched(request: &Request, reply: Reply, outcome: Outcome) -> Response {
    request.size_pieces(&reply.body);
    let empty = request.is_head()
        || fields::content_length(&reply.headers) == Some(0)
        || http_body::Body::is_end_stream(&reply.body);
    let mut response = Response::new(if empty {
        Body::default()
    } else {
        counted(request, BodyStream::new(reply.body))
    });
    *response.status_mut() = reply.status;
    *response.headers_mut() = reply.headers;
    CacheStatus { origin_status: Some(reply.status), ..outcome.into() }.stamp(response)
}

fn counted(
    request: &Request,
    frames: impl Stream<Item = Result<Frame<Bytes>, Failure>> + Send + 'static,
) -> Body {
    let traffic = (request.purpose == Purpose::Client).then(|| request.origin.traffic.clone());
    let tally = request.tally.clone();
    Body::stream(frames.inspect_ok(move |frame| {
        let bytes = frame.data_ref().map_or(0, Bytes::len) as u64;
        traffic.iter().for_each(|traffic| traffic.fetched_bytes.add(bytes));
        tally.iter().for_each(|tally| tally.fetched_bytes.add(bytes));
    }))
}

/// The bytes of a body that lie in `wanted`.
fn slice(request: &Request, body: Download, wanted: Span) -> Body {
    request.size_pieces(&body);
    counted(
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
