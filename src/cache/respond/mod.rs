//! The response to one request from one version: preconditions, ranges, headers and body.

mod body;
mod content;
mod headers;
mod multipart;
mod problem;
mod reader;
mod serving;
mod status;
mod webdav;

use std::sync::Arc;

use http::{HeaderMap, StatusCode, header};
use smallvec::smallvec;

pub use body::{Body, Response};
pub use headers::{BYTES, age_value, precondition_response, set_content_range, unsatisfiable};
pub use multipart::Multipart;
pub use problem::Problem;
pub use reader::Reader;
pub use serving::Serving;
pub use status::{CacheStatus, Outcome};
pub use webdav::{IfUnreadable, edit_multistatus, multistatus};

use super::context::Context;
use super::fill::{Fills, OriginAccess, first_lacking};
use super::request::Request;
use crate::origin::Failure;
use crate::policy::conditional::{self, Verdict};
use crate::policy::fields;
use crate::policy::head::{Head, remove_body_digests};
use crate::policy::range::{Span, Spans, Spec};
use crate::store::{Piece, UNKNOWN, VersionHandle};
use content::Content;
use reader::Readers;

/// A range that starts within this is worth waiting for, where the origin may not take ranges.
const NEAR: u64 = 1 << 20;

pub struct Responder {
    context: Arc<Context>,
    fills: Arc<Fills>,
    readers: Arc<Readers>,
}

/// The bytes of a version that a response carries.
struct Selection {
    status: StatusCode,
    spans: Spans,
    multipart: Option<Multipart>,
}

impl Responder {
    pub fn new(context: &Arc<Context>, fills: &Arc<Fills>) -> Self {
        let readers = Arc::new(Readers::new(context, fills));
        Self { context: context.clone(), fills: fills.clone(), readers }
    }

    pub fn reader(
        &self,
        request: &Arc<Request>,
        version: &VersionHandle,
        span: Span,
        access: OriginAccess,
    ) -> Reader {
        self.readers.open(request, version, span, access)
    }

    pub async fn respond(
        &self,
        request: &Arc<Request>,
        mut serving: Serving,
    ) -> Result<Response, Failure> {
        let (head, request_head) = (serving.head(), &request.head);
        let mut headers = head.headers.clone();
        headers.insert(header::AGE, age_value(head.age(serving.now)));
        fields::overlay(&mut headers, &serving.own_headers);
        let judged = request_head.conditional && head.status.is_success();
        let verdict = if judged {
            conditional::judge(&request_head.headers, &headers)
        } else {
            Verdict::Proceed
        };
        if let Some(response) = precondition_response(verdict, &headers) {
            self.context.store.record_use(&serving.version, serving.now);
            return Ok(serving.status.stamp(response));
        }

        let seekable = head.status == StatusCode::OK;
        let ranged = seekable && verdict == Verdict::Proceed && !request_head.ranges.0.is_empty();
        if ranged && serving.version.length() == UNKNOWN {
            Box::pin(self.await_length(request, &serving, &head)).await?;
        }
        let length = serving.version.length();
        let Some(selection) = select(request, &head, ranged, length, &mut headers)? else {
            return Ok(serving.status.stamp(unsatisfiable(length)));
        };
        if request_head.wants_digest && seekable {
            Box::pin(self.fills.add_digests(request, &serving.version, &mut headers)).await?;
        }

        let status = selection.status;
        let mut response = Response::new(self.body(request, &mut serving, selection).await?);
        response.body_mut().source =
            request.head.from_run.then(|| Box::new(serving.version.clone()));
        *response.status_mut() = status;
        *response.headers_mut() = headers;
        Ok(serving.status.stamp(response))
    }

    /// No range can be labelled while the length is unknown. A short body soon ends. Beside a long
    /// one that is on its way to another client, the origin is the one to cut the range.
    async fn await_length(
        &self,
        request: &Arc<Request>,
        serving: &Serving,
        head: &Head,
    ) -> Result<(), Failure> {
        let may_ask = !serving.fetched_for_this && serving.access.is_ok();
        let is_far = |range: &Spec| range.resolve(u64::MAX).is_some_and(|span| span.start > NEAR);
        if !(may_ask && (head.offers_ranges() || request.head.ranges.0.iter().any(is_far))) {
            self.fills.await_length(request, &serving.version).await;
        }
        if may_ask && serving.version.length() == UNKNOWN { Err(Failure::Changed) } else { Ok(()) }
    }

    async fn body(
        &self,
        request: &Arc<Request>,
        serving: &mut Serving,
        Selection { spans, multipart, .. }: Selection,
    ) -> Result<Body, Failure> {
        let version = &serving.version;
        if request.is_head() {
            return Ok(Body::default());
        }
        if version.length() == 0 && !version.awaits_verification() {
            self.context.store.record_use(version, serving.now);
            return Ok(Body::default());
        }
        if let (Some(content), [span]) = (serving.content.take(), &spans[..]) {
            let piece = Piece::own(content.slice(span.start as usize..span.end as usize));
            self.context.store.server().record(version, span.start, &piece, serving.now);
            request.count_served(piece.bytes.len(), false);
            return Ok(Body::whole(piece.bytes));
        }
        let lacks_bytes = spans.iter().any(|span| first_lacking(version, span).is_some());
        let mut content = Content::new(&self.readers, request, serving, spans, multipart);
        serving.status.collapsed |= Box::pin(content.prepare(serving)).await?;
        if serving.status.outcome == Outcome::Hit && (lacks_bytes || content.has_fetched()) {
            serving.status.outcome = Outcome::Partial;
        }
        Ok(content.into_body())
    }
}

/// Chooses the spans to send and labels them in `headers`. None if no range is satisfiable.
fn select(
    request: &Request,
    head: &Head,
    ranged: bool,
    length: u64,
    headers: &mut HeaderMap,
) -> Result<Option<Selection>, Failure> {
    if length != UNKNOWN && head.status != StatusCode::NO_CONTENT {
        headers.insert(header::CONTENT_LENGTH, length.into());
        if head.status == StatusCode::OK {
            headers.insert(header::ACCEPT_RANGES, BYTES);
        }
    }
    // While the length is unknown no range can be labelled, so the whole is sent (RFC 9110 §14.2).
    if !ranged || length == UNKNOWN {
        let spans = smallvec![Span { start: 0, end: length }];
        return Ok(Some(Selection { status: head.status, spans, multipart: None }));
    }
    let spans = request.head.ranges.resolve(length);
    let multipart = match &spans[..] {
        [] => return Ok(None),
        [span] => {
            set_content_range(headers, span, length);
            None
        }
        _ => Some(Multipart::new(headers, &spans, length)?),
    };
    remove_body_digests(headers);
    Ok(Some(Selection { status: StatusCode::PARTIAL_CONTENT, spans, multipart }))
}
