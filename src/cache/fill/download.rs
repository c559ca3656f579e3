//! Asking the origin for a span of a version, and checking that the reply is of that version.

use std::time::Duration;

use http::{HeaderValue, Method, StatusCode, header};

use super::Fills;
use super::planner::{Answer, RangeSupport, Setback};
use super::state::State;
use crate::cache::identity::{is_same_version, may_join};
use crate::cache::request::Request;
use crate::origin::{Download, Failure, OriginRequest, Reply, ResolvedUrl};
use crate::policy::range::{ContentRange, Extent, Span, Spec, may_refuse_ranges};
use crate::policy::{content, digest, fields};
use crate::store::{UNKNOWN, Version, VersionHandle};

pub struct RangeBody {
    pub(super) body: Download,
    /// The bytes of the version that the body has yet to give.
    pub(super) span: Span,
    /// That of the whole version, if it is stated.
    pub(super) length: Option<u64>,
    /// The body holds every byte, under whichever status.
    pub(super) is_all: bool,
    pub(super) announces_checksum: bool,
    latency: Duration,
    resolved_url: Option<ResolvedUrl>,
}

impl RangeBody {
    pub fn new(reply: Reply, extent: &Extent) -> Self {
        Self {
            span: extent.span(),
            length: extent.length(),
            is_all: extent.is_all(),
            announces_checksum: digest::is_announced(&reply.headers),
            latency: Duration::from_millis(reply.received_at.saturating_sub(reply.asked_at)),
            resolved_url: reply.redirects.resolved_url,
            body: reply.body,
        }
    }

    /// Records where it came from, and returns what the planner is told of it.
    pub(super) fn register(&self, state: &mut State, ranges: RangeSupport) -> Answer {
        state.host_capacity = Some(self.body.host_capacity());
        state.resolved_url = self.resolved_url.clone();
        Answer { span: self.span.clone(), ranges, latency: self.latency }
    }
}

pub struct RangeRequest {
    pub span: Span,
    /// False for an origin that refuses ranges.
    pub ranged: bool,
}

impl RangeRequest {
    fn spec(&self) -> Option<Spec> {
        self.ranged.then_some(match self.span.end {
            UNKNOWN => Spec::From(self.span.start),
            end => Spec::Bounded { first: self.span.start, last: end - 1 },
        })
    }
}

impl Fills {
    /// Returns a response that holds the span's first byte, and what it shows of the origin.
    pub(super) async fn request_range(
        &self,
        request: &Request,
        version: &VersionHandle,
        asked: RangeRequest,
        resolved_url: Option<ResolvedUrl>,
    ) -> Result<(RangeBody, RangeSupport), Setback> {
        let mut outgoing = self.outgoing(request, version, asked.spec());
        outgoing.resolved_url = resolved_url;
        let reply = request.origin.fetch(&outgoing).await.map_err(Setback::Failed)?;
        let extent = extent_of(&reply, version, &asked)?;
        if !is_same_version(version, &reply, extent.length()) {
            return Err(mismatch(&reply, version, &extent));
        }
        if !may_join(version, request, &reply) {
            // As a refusal it ends only this client's reading, which then goes to the origin.
            let status = StatusCode::FORBIDDEN;
            return Err(Setback::Failed(Failure::Status { status, retry_after: None }));
        }
        let store = &self.context.store;
        store.state_checksums(version, digest::stated(&reply.headers, extent.is_all()));
        if let Some(length) = extent.length() {
            store.set_length(version, length);
        }
        let ranges = match extent {
            _ if !asked.ranged || asked.span == (0..version.length()) => RangeSupport::Unknown,
            Extent::Whole { .. } => RangeSupport::Ignored,
            _ => RangeSupport::Works,
        };
        let mut response = RangeBody::new(reply, &extent);
        response.span.end = response.span.end.min(version.length());
        Ok((response, ranges))
    }

    fn outgoing(&self, request: &Request, version: &Version, range: Option<Spec>) -> OriginRequest {
        let mut outgoing = request.for_range(&self.context, range);
        outgoing.method = Method::GET;
        outgoing.content_digest = content::digest_of(&version.head.load().headers);
        let headers = &mut outgoing.headers;
        // The client's demand for freshness was met when the version was chosen.
        headers.remove(header::CACHE_CONTROL);
        headers.remove(header::PRAGMA);
        let coding = fields::content_coding(&version.head.load().headers);
        let coding = HeaderValue::try_from(coding).ok().filter(|coding| !coding.is_empty());
        headers.insert(
            header::ACCEPT_ENCODING,
            coding.unwrap_or(HeaderValue::from_static("identity")),
        );
        let condition = version
            .validator()
            .filter(|_| range.is_some())
            .and_then(|validator| validator.if_range());
        if let Some(condition) = condition.and_then(|condition| condition.parse().ok()) {
            headers.insert(header::IF_RANGE, condition);
        }
        outgoing
    }
}

/// Which bytes a reply carries, or why it carries none that can be used.
fn extent_of(reply: &Reply, version: &Version, asked: &RangeRequest) -> Result<Extent, Setback> {
    let extent = match reply.status {
        StatusCode::OK if fields::content_length(&reply.headers) == Some(version.length()) => {
            Extent::Whole { length: Some(version.length()) }
        }
        StatusCode::OK | StatusCode::PARTIAL_CONTENT => {
            Extent::of(reply.status, &reply.headers, asked.spec())
        }
        status if asked.ranged && may_refuse_ranges(status) => Extent::Unusable,
        StatusCode::PRECONDITION_FAILED => return Err(Setback::OtherValidator),
        status => {
            let retry_after = reply.retry_after();
            return Err(Setback::Failed(Failure::Status { status, retry_after }));
        }
    };
    if extent.span().contains(&asked.span.start) {
        return Ok(extent);
    }
    let stated_length =
        ContentRange::of(&reply.headers).and_then(|range| range.length).or(extent.length());
    let has_shrunk = stated_length.is_some_and(|length| length <= asked.span.start);
    Err(if has_shrunk && version.length() != UNKNOWN {
        Setback::Failed(Failure::Changed)
    } else if asked.ranged {
        Setback::RangeRefused
    } else {
        Setback::Failed(Failure::BadAnswer("it sent none of the bytes asked for".into()))
    })
}

fn mismatch(reply: &Reply, version: &Version, extent: &Extent) -> Setback {
    let names_version = reply.headers.contains_key(header::ETAG)
        || reply.headers.contains_key(header::LAST_MODIFIED);
    if extent.length().is_some_and(|length| length != version.length()) {
        Setback::Failed(Failure::Changed)
    } else if names_version {
        Setback::OtherValidator
    } else {
        Setback::NoValidator
    }
}
