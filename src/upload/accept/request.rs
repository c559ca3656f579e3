//! Which requests are written back, and what they ask for.

use http::{Method, StatusCode, header};

use crate::cache::{Located, Problem, Request};
use crate::policy::fields;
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
        && !headers.keys().any(|name| must_be_sent(name.as_str()))
}

/// Whether a header is a credential, or tells S3 how to keep the object. The journal holds neither.
fn must_be_sent(name: &str) -> bool {
    let credentials = ["auth", "cookie", "token", "-key", "apikey", "signature"];
    let orders =
        ["acl", "copy-source", "grant-", "object-lock", "server-side", "storage-class", "tagging"];
    let s3 = name.strip_prefix("x-amz-").unwrap_or_default();
    !s3.starts_with("meta-")
        && (name == "if"
            || credentials.iter().any(|word| name.contains(word))
            || orders.iter().any(|order| s3.starts_with(order)))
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
        let located =
            Located { origin: request.origin.clone(), target: request.target.clone(), token: None };
        Ok(Self { request, located, patch })
    }

    /// None for a chunked PUT.
    pub fn body_length(&self) -> Option<u64> {
        match &self.patch {
            Some(patch) => Some(patch.span.end - patch.span.start),
            None => fields::content_length(&self.request.head.headers),
        }
    }
}
