//! One origin response within a flight: asking for it, and checking that it is the same version.

use std::time::Duration;

use http::{Method, StatusCode, header};

use super::Fills;
use super::state::RangeSupport;
use crate::cache::identity::is_same_version;
use crate::cache::request::Request;
use crate::origin::{Download, Failure, Reply, ResolvedUrl};
use crate::policy::range::{ContentRange, Extent, Span, Spec, may_refuse_ranges};
use crate::policy::storable::is_gone;
use crate::policy::{date, digest, fields};
use crate::store::{UNKNOWN, Version, VersionHandle};

pub struct RangeBody {
    pub body: Download,
    /// The bytes of the version that the body has yet to give.
    pub span: Span,
    /// The origin sent the whole, and not a range.
    pub is_whole: bool,
    /// The body holds every byte, under whichever status.
    pub is_all: bool,
    pub announces_checksum: bool,
    pub latency: Duration,
    pub resolved_url: Option<ResolvedUrl>,
}

impl RangeBody {
    pub fn new(reply: Reply, extent: &Extent) -> Self {
        Self {
            span: extent.span(),
            is_whole: matches!(extent, Extent::Whole { .. }),
            is_all: extent.is_all(),
            announces_checksum: digest::is_announced(&reply.headers),
            latency: Duration::from_millis(reply.received_at.saturating_sub(reply.asked_at)),
            resolved_url: reply.redirects.resolved_url,
            body: reply.body,
        }
    }
}

pub struct RangeRequest<'a> {
    pub request: &'a Request,
    pub version: &'a VersionHandle,
    pub span: Span,
    pub support: RangeSupport,
    pub resolved_url: Option<ResolvedUrl>,
}

impl Fills {
    /// Returns a response that holds the span's first byte, and what the origin turned out to make of ranges.
    pub(super) async fn request_range(
        &self,
        range_request: RangeRequest<'_>,
    ) -> Result<(RangeBody, RangeSupport), Failure> {
        let RangeRequest { request, version, span, mut support, resolved_url } = range_request;
        let validator = version.validator().ok_or(Failure::Changed)?;
        loop {
            let range = (support != RangeSupport::Refused).then(|| match span.end {
                UNKNOWN => Spec::From(span.start),
                end => Spec::Bounded { first: span.start, last: end - 1 },
            });
            let mut call = request.for_range(&self.context, range);
            call.method = Method::GET;
            call.resolved_url = resolved_url.clone();
            // The client's demand for freshness was met when the version was chosen.
            call.headers.remove(header::CACHE_CONTROL);
            call.headers.remove(header::PRAGMA);
            call.headers
                .insert(header::ACCEPT_ENCODING, http::HeaderValue::from_static("identity"));
            if range.is_some() {
                call.headers.insert(
                    header::IF_RANGE,
                    validator.if_range().parse().map_err(Failure::local)?,
                );
            }
            let reply = request.origin.fetch(&call).await?;
            let extent = match reply.status {
                StatusCode::OK if is_whole_by_length(&reply, version) => {
                    Extent::Whole { length: Some(version.length()) }
                }
                StatusCode::OK | StatusCode::PARTIAL_CONTENT => {
                    Extent::of(reply.status, &reply.headers, range)
                }
                status if range.is_some() && may_refuse_ranges(status) => Extent::Unusable,
                status
                    if is_gone(status)
                        || status.is_redirection()
                        || status == StatusCode::PRECONDITION_FAILED =>
                {
                    return Err(Failure::Changed);
                }
                status => return Err(Failure::Status { status, retry_after: retry_after(&reply) }),
            };
            if extent == Extent::Unusable {
                let shrank = ContentRange::of(&reply.headers)
                    .and_then(|range| range.length)
                    .is_some_and(|length| length <= span.start);
                match range {
                    _ if shrank && version.length() != UNKNOWN => return Err(Failure::Changed),
                    None => {
                        return Err(Failure::BadAnswer(
                            "its Content-Range does not match its body".into(),
                        ));
                    }
                    Some(_) => support = RangeSupport::Refused,
                }
                continue;
            }
            if !is_same_version(version, &reply, extent.length()) {
                return Err(Failure::Changed);
            }
            self.context
                .store
                .state_checksums(version, digest::stated(&reply.headers, extent.is_all()));
            let response = RangeBody::new(reply, &extent);
            if let Some(length) = extent.length() {
                self.context.store.set_length(version, length);
            }
            if range.is_some() && span != (0..version.length()) {
                support =
                    if response.is_whole { RangeSupport::Ignored } else { RangeSupport::Works };
            }
            return Ok((response, support));
        }
    }
}

fn is_whole_by_length(reply: &Reply, version: &Version) -> bool {
    fields::content_length(&reply.headers) == Some(version.length())
}

fn retry_after(reply: &Reply) -> Option<Duration> {
    let text = fields::text(&reply.headers, header::RETRY_AFTER)?;
    let seconds = fields::number(text)
        .or_else(|| Some(date::parse(text)?.saturating_sub(reply.received_at / 1000)))?;
    Some(Duration::from_secs(seconds))
}
