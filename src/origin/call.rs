//! A request for an origin, and what its redirects leave for the next one.

use http::{HeaderMap, Method, Uri};

#[derive(Clone)]
pub struct OriginRequest {
    pub method: Method,
    /// As `Namespace::origin_url` gives it.
    pub url: String,
    pub headers: HeaderMap,
    pub resolved_url: Option<ResolvedUrl>,
}

/// What redirects added to a reply.
#[derive(Clone, Default)]
pub struct RedirectChain {
    /// Where the last one led. Later requests may go straight there until that stops working.
    pub resolved_url: Option<ResolvedUrl>,
    /// The shortest lifetime that a hop stated, in seconds.
    pub lifetime: Option<u64>,
    /// A hop was for this client alone, so what it led to is too.
    pub private: bool,
}

#[derive(Clone)]
pub struct ResolvedUrl {
    pub(super) url: Uri,
    pub(super) guarded: bool,
}
