//! The response to one request from one version: preconditions, ranges and headers.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, StatusCode, header};
use smallvec::smallvec;

use super::content::{Content, Multipart};
use super::plan::first_lacking;
use super::reader::Reader;
use super::status::{CacheStatus, Outcome};
use super::{Ask, Body, Engine, Problem, Response};
use crate::origin::Failure;
use crate::policy::conditional::{self, Verdict};
use crate::policy::fields;
use crate::policy::head::remove_body_digests;
use crate::policy::range::{ContentRange, Span, Spans};
use crate::store::{Held, UNKNOWN};

pub const BYTES: HeaderValue = HeaderValue::from_static("bytes");

/// Whether missing blocks may be fetched, or else why not.
pub type Reach = Result<(), Failure>;

pub struct Serving {
    pub version: Held,
    pub status: CacheStatus,
    pub reach: Reach,
    pub own_headers: HeaderMap,
    /// This request's own contact with the origin made the version.
    pub fetched_for_this: bool,
    pub now: u64,
}

impl Engine {
    pub(super) async fn respond(
        self: &Arc<Self>,
        ask: &Arc<Ask>,
        mut serving: Serving,
    ) -> Result<Response, Failure> {
        let (head, request) = (serving.version.head.load_full(), &ask.request);
        let mut headers = head.headers.clone();
        headers.insert(header::AGE, age_value(head.age(serving.now)));
        if !serving.own_headers.is_empty() {
            fields::overlay(&mut headers, &serving.own_headers);
        }
        let judged = request.conditional && head.status.is_success();
        let verdict =
            if judged { conditional::judge(&request.headers, &headers) } else { Verdict::Proceed };
        if let Some(response) = precondition_response(verdict, &headers) {
            self.store.note_read(&serving.version, &(0..0), serving.now);
            return Ok(serving.status.stamp(response));
        }

        let seekable = head.status == StatusCode::OK;
        let ranged = seekable && verdict == Verdict::Proceed && !request.ranges.0.is_empty();
        if ranged && serving.version.length() == UNKNOWN {
            Box::pin(Reader::await_length(self, ask, &serving.version)).await;
        }
        let length = serving.version.length();
        if length != UNKNOWN && head.status != StatusCode::NO_CONTENT {
            headers.insert(header::CONTENT_LENGTH, length.into());
            if seekable {
                headers.insert(header::ACCEPT_RANGES, BYTES);
            }
        }
        // While the length is unknown no range can be labelled, so the whole is sent (RFC 9110 §14.2).
        let partial = ranged && length != UNKNOWN;
        let spans: Spans = if partial {
            request.ranges.resolve(length)
        } else {
            smallvec![Span { start: 0, end: length }]
        };
        let multipart = match &spans[..] {
            [] => return Ok(serving.status.stamp(unsatisfiable(length))),
            [_] if !partial => None,
            [span] => {
                set_content_range(&mut headers, span, length);
                None
            }
            _ => Some(Multipart::new(&mut headers, &spans, length)?),
        };
        if partial {
            remove_body_digests(&mut headers);
        }

        if request.wants_digest && seekable {
            Box::pin(self.add_digests(ask, &serving.version, &mut headers)).await?;
        }

        let body = if ask.is_head() {
            Body::default()
        } else if length == 0 && !serving.version.awaits_verification() {
            self.store.note_read(&serving.version, &(0..0), serving.now);
            Body::default()
        } else {
            if serving.status.outcome == Outcome::Hit
                && spans.iter().any(|span| first_lacking(&serving.version, span).is_some())
            {
                serving.status.outcome = Outcome::Partial;
            }
            let mut content = Content::new(self, ask, &serving, spans, multipart);
            serving.status.collapsed |= Box::pin(content.prepare(&serving)).await?;
            if serving.status.outcome == Outcome::Hit && content.has_fetched() {
                serving.status.outcome = Outcome::Partial;
            }
            content.into_body()
        };
        let mut response = Response::new(body);
        *response.status_mut() = if partial { StatusCode::PARTIAL_CONTENT } else { head.status };
        *response.headers_mut() = headers;
        Ok(serving.status.stamp(response))
    }
}

/// For an age in milliseconds.
pub fn age_value(age: u64) -> HeaderValue {
    (age / 1000).min(crate::policy::directives::MAX_SECONDS).into()
}

pub fn precondition_response(verdict: Verdict, headers: &HeaderMap) -> Option<Response> {
    match verdict {
        Verdict::Proceed | Verdict::IgnoreRange => None,
        Verdict::Failed => Some(
            Problem::new(
                StatusCode::PRECONDITION_FAILED,
                "the object is not the version that the request names",
            )
            .bare(),
        ),
        Verdict::NotModified => {
            let mut response = Response::default();
            (*response.status_mut(), *response.headers_mut()) =
                (StatusCode::NOT_MODIFIED, conditional::not_modified_headers(headers));
            Some(response)
        }
    }
}

pub fn unsatisfiable(length: u64) -> Response {
    let detail = format!("no range that was asked for lies within the object's {length} bytes");
    let mut response = Problem::new(StatusCode::RANGE_NOT_SATISFIABLE, detail).bare();
    insert_content_range(
        response.headers_mut(),
        &ContentRange { span: None, length: Some(length) },
    );
    response
}

/// Sets Content-Length to match.
pub fn set_content_range(headers: &mut HeaderMap, span: &Span, length: u64) {
    insert_content_range(headers, &ContentRange { span: Some(span.clone()), length: Some(length) });
    headers.insert(header::CONTENT_LENGTH, (span.end - span.start).into());
}

fn insert_content_range(headers: &mut HeaderMap, range: &ContentRange) {
    if let Ok(value) = HeaderValue::from_str(range.show(&mut String::with_capacity(72))) {
        headers.insert(header::CONTENT_RANGE, value);
    }
}
