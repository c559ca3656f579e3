//! A request for an origin, and what its redirects leave for the next one.

use http::{HeaderMap, HeaderValue, Method, Uri};

use crate::policy::target::Target;

#[derive(Clone)]
pub struct OriginRequest {
    pub method: Method,
    /// As `Namespace::origin_url` gives it.
    pub url: String,
    pub headers: HeaderMap,
    pub resolved_url: Option<ResolvedUrl>,
    /// In a revalidation, where the validators came from. No other hop is sent them.
    pub validators_of: Option<Target>,
    /// The SHA-256 that the content is expected to have, should the answer not name one.
    pub content_digest: Option<bytes::Bytes>,
    /// No client waits for it.
    pub is_background: bool,
}

/// What redirects added to a reply.
#[derive(Clone)]
pub struct RedirectChain {
    /// Where the last one led. Later requests may go straight there until that stops working.
    pub resolved_url: Option<ResolvedUrl>,
    /// The shortest lifetime that a hop stated, in seconds.
    pub lifetime: Option<u64>,
    /// A hop was for this client alone, so what it led to is too.
    pub private: bool,
    pub forbids_stale: bool,
    /// A 302, 303 or 307 stated no lifetime.
    pub is_temporary: bool,
    pub target: Target,
    /// The reply is to a request without the client's credentials.
    pub cross_origin: bool,
}

impl Default for RedirectChain {
    fn default() -> Self {
        Self {
            resolved_url: None,
            lifetime: None,
            private: false,
            forbids_stale: false,
            is_temporary: false,
            target: Target::Direct,
            cross_origin: false,
        }
    }
}

#[derive(Clone)]
pub struct ResolvedUrl {
    pub(super) url: Uri,
    pub(super) guarded: bool,
    pub(super) target: Target,
    /// What the redirects on the way set for this URL.
    pub(super) cookie: Option<HeaderValue>,
}

impl ResolvedUrl {
    /// One of several servers that hold the object under the same validators.
    pub(super) fn replica(url: Uri, guarded: bool) -> Self {
        Self { url, guarded, target: Target::Direct, cookie: None }
    }
}

impl OriginRequest {
    pub fn new(method: http::Method, url: String, headers: http::HeaderMap) -> Self {
        Self {
            method,
            url,
            headers,
            resolved_url: None,
            validators_of: None,
            content_digest: None,
            is_background: false,
        }
    }
}
