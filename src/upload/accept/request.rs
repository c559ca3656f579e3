//! Which requests are written back, and what they ask for.

use http::{HeaderName, Method, StatusCode, header};

use crate::cache::{Located, Problem, Request};
use crate::policy::digest::Algorithm;
use crate::policy::fields;
use crate::policy::header_kind::HeaderKind;
use crate::policy::range::{ContentRange, Span};

/// Whether a request is written back. One that carries the client's own credentials for the origin
/// cannot be sent later without them, and a query or a collection is not a plain object.
pub fn is_queueable(request: &Request) -> bool {
    let headers = &request.head.headers;
    let is_write = matches!(request.method, Method::PUT | Method::DELETE)
        || (request.method == Method::PATCH && headers.contains_key(header::CONTENT_RANGE));
    is_write
        && request.namespace().write_back
        && request.target.query().is_none()
        && !request.target.path().ends_with('/')
        && !headers.keys().any(must_be_sent)
}

/// Whether a header may mean something to the origin that the journal does not hold: a credential,
/// a lock token, a source to copy, an access rule. Whatever is not known to be harmless may.
fn must_be_sent(name: &HeaderName) -> bool {
    #[rustfmt::skip]
    let is_harmless = matches!(
        name.as_str(),
        "content-disposition" | "expires" | "transfer-encoding" | "trailer" | "digest" | "repr-digest"
        | "depth" | "translate" | "x-expected-entity-length" | "x-transfer-status" | "x-amz-date"
        | "x-amz-content-sha256" | "x-amz-user-agent" | "x-amz-sdk-checksum-algorithm" | "x-amz-api-version"
    ) || name.as_str().strip_prefix("x-amz-checksum-").and_then(Algorithm::named).is_some() || ["x-amz-meta-", "x-pelican-"].iter().any(|prefix| name.as_str().starts_with(prefix));
    !is_harmless && HeaderKind::of(name) != HeaderKind::Ordinary
}

pub fn bad_request(detail: &str) -> Problem {
    Problem::new(StatusCode::BAD_REQUEST, detail)
}

/// A PATCH's `Content-Range`.
pub struct Patch {
    pub span: Span,
    /// The object's length after it, if the client says.
    pub total: Option<u64>,
}

/// A PUT, PATCH or DELETE.
pub struct WriteRequest<'a> {
    pub request: &'a Request,
    pub located: Located,
    pub patch: Option<Patch>,
}

impl<'a> WriteRequest<'a> {
    pub fn parse(request: &'a Request) -> Result<Self, Problem> {
        let headers = &request.head.headers;
        let mut patch = None;
        if request.method == Method::PATCH {
            let Some(ContentRange { span: Some(span), length }) = ContentRange::of(headers) else {
                return Err(bad_request(
                    "write Content-Range as bytes FIRST-LAST/* or bytes FIRST-LAST/LENGTH",
                ));
            };
            patch = Some(Patch { span, total: length });
        } else if headers.contains_key(header::CONTENT_RANGE) {
            return Err(bad_request("a range is written with PATCH"));
        }
        Ok(Self { request, located: request.located(), patch })
    }

    /// None for a chunked PUT.
    pub fn body_length(&self) -> Option<u64> {
        match &self.patch {
            Some(patch) => Some(patch.span.end - patch.span.start),
            None => fields::content_length(&self.request.head.headers),
        }
    }
}
