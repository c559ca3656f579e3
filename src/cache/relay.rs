//! Streaming requests and responses through, with nothing stored.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use http::{HeaderMap, Method, StatusCode, header};
use http_body::Frame;
use http_body_util::{BodyExt, BodyStream};

use super::contact::Asked;
use super::respond::{precondition_response, set_content_range, unsatisfiable};
use super::status::{CacheStatus, Outcome};
use super::{Ask, Body, Engine, Problem, Purpose, Response};
use crate::origin::{Download, Failure, Reply, Upload};
use crate::policy::conditional::{self, Verdict};
use crate::policy::head::remove_body_digests;
use crate::policy::range::{Extent, Span, clip};
use crate::policy::{fields, path};

impl Engine {
    /// A GET or HEAD as the client sent it.
    pub(super) async fn relay(&self, ask: &Ask, outcome: Outcome) -> Result<Response, Failure> {
        Ok(untouched(ask, ask.origin.fetch(&ask.as_sent(self)).await?, outcome))
    }

    /// Any other method, and any request that the client signed.
    pub(super) async fn relay_any(
        self: &Arc<Self>,
        ask: Arc<Ask>,
        upload: Option<Upload>,
    ) -> Response {
        if ask.method == Method::TRACE && ask.namespace().holds_credentials() {
            return Problem::new(
                StatusCode::FORBIDDEN,
                "TRACE would echo the credentials that this namespace adds",
            )
            .response();
        }
        let outcome = if matches!(ask.method, Method::GET | Method::HEAD) {
            Outcome::Bypass
        } else {
            Outcome::Method
        };
        let engine = self.clone();
        // In a task of its own, so that a client who leaves cannot skip the invalidation.
        let exchange = self.spawn(async move {
            let call = ask.as_sent(&engine);
            let reply = match ask.request.is_signed() {
                true => ask.origin.forward_signed(call, upload).await,
                false => ask.origin.forward(&call, upload).await,
            };
            if !ask.method.is_safe() {
                engine.invalidate_after(&ask, &reply).await;
            }
            reply.map(|reply| untouched(&ask, reply, outcome))
        });
        let done = exchange
            .await
            .ok()
            .flatten()
            .unwrap_or_else(|| Err(Failure::local("the cache is closing")));
        done.unwrap_or_else(|failure| Problem::from(failure).after(outcome))
    }

    /// RFC 9111 §4.4. A write whose answer was lost may have happened, so that counts too.
    async fn invalidate_after(&self, ask: &Ask, reply: &Result<Reply, Failure>) {
        let no_headers = HeaderMap::new();
        let answered = match reply {
            Ok(reply) if reply.status.is_success() || reply.status.is_redirection() => {
                &reply.headers
            }
            Err(Failure::Broken { .. } | Failure::Timeout { .. }) => &no_headers,
            _ => return,
        };
        let url = ask.namespace().origin_url(ask.target.as_str());
        let same_site = |other: &String| {
            url.parse().ok().zip(other.parse().ok()).is_some_and(|(a, b)| path::same_origin(&a, &b))
        };
        let named = [
            answered.get(header::LOCATION),
            answered.get(header::CONTENT_LOCATION),
            ask.request.headers.get("destination"),
        ];
        let others = named.into_iter().flatten();
        let others = others.filter_map(|value| path::resolve(&url, value.as_bytes()));
        let mut targets = vec![(&ask.origin, ask.target.to_string())];
        // Several namespaces may lead to one URL, and each keeps a copy of its own.
        for url in others.filter(same_site).chain([url.clone()]) {
            let url = url.split('#').next().unwrap_or_default();
            for origin in &self.origins {
                let leads_there =
                    |path: &String| self.route(path).is_some_and(|to| Arc::ptr_eq(to, origin));
                let path = origin.namespace.proxy_path(url).filter(leads_there);
                targets.extend(path.map(|path| (origin, path)));
            }
        }
        targets.dedup_by(|a, b| Arc::ptr_eq(a.0, b.0) && a.1 == b.1);
        for (origin, target) in targets {
            if let Ok(entry) = self.entry(origin, &target).await {
                self.store.invalidate(&entry);
            }
        }
    }

    /// Answers with a reply that turned out not to be storable, cut back to what the client asked for.
    pub(super) async fn pass_on(
        &self,
        ask: &Ask,
        reply: Box<Reply>,
        asked: Asked,
        outcome: Outcome,
    ) -> Result<Response, Failure> {
        let (mut reply, request) = (*reply, &ask.request);
        let status = CacheStatus { origin_status: Some(reply.status), ..outcome.into() };
        let Asked::Tailored(range) = asked else { return Ok(untouched(ask, reply, outcome)) };
        let judged = request.conditional && reply.status.is_success();
        let verdict = if judged {
            conditional::judge(&request.headers, &reply.headers)
        } else {
            Verdict::Proceed
        };
        if let Some(response) = precondition_response(verdict, &reply.headers) {
            return Ok(status.stamp(response));
        }
        let several = request.ranges.0.len() > 1;
        let extent = range
            .filter(|_| reply.status.is_success())
            .map(|range| Extent::of(reply.status, &reply.headers, Some(range)));
        match (extent, request.ranges.0.first()) {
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
                        ask,
                        reply.body,
                        sent.start - span.start..sent.end - span.start,
                    ));
                    (*response.status_mut(), *response.headers_mut()) =
                        (StatusCode::PARTIAL_CONTENT, reply.headers);
                    return Ok(status.stamp(response));
                }
            }
            (Some(Extent::Part { .. }), _) => {}
            _ if several && reply.status == StatusCode::RANGE_NOT_SATISFIABLE => {}
            _ => return Ok(untouched(ask, reply, outcome)),
        }
        drop(reply);
        self.relay(ask, outcome).await
    }
}

fn untouched(ask: &Ask, reply: Reply, outcome: Outcome) -> Response {
    let empty = ask.is_head()
        || fields::content_length(&reply.headers) == Some(0)
        || http_body::Body::is_end_stream(&reply.body);
    let mut response = Response::new(if empty {
        Body::default()
    } else {
        relayed(ask, BodyStream::new(reply.body))
    });
    (*response.status_mut(), *response.headers_mut()) = (reply.status, reply.headers);
    CacheStatus { origin_status: Some(reply.status), ..outcome.into() }.stamp(response)
}

fn relayed(
    ask: &Ask,
    frames: impl Stream<Item = Result<Frame<Bytes>, Failure>> + Send + 'static,
) -> Body {
    let traffic = (ask.purpose == Purpose::Client).then(|| ask.origin.traffic.clone());
    Body::stream(frames.inspect_ok(move |frame| {
        if let (Some(traffic), Some(data)) = (&traffic, frame.data_ref()) {
            traffic.fetched_bytes.add(data.len() as u64);
        }
    }))
}

/// The bytes of a body that lie in `wanted`.
fn slice(ask: &Ask, body: Download, wanted: Span) -> Body {
    relayed(
        ask,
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
