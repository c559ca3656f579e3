//! A client's request, routed to its namespace, and the requests to the origin that come of it.

use std::sync::Arc;

use http::uri::PathAndQuery;
use http::{HeaderValue, Method, header};

use super::Engine;
use crate::config::{Namespace, Rules};
use crate::origin::{Call, Origin};
use crate::policy::range::Spec;
use crate::policy::request::Request;
use crate::policy::{conditional, fields};

pub struct Ask {
    pub origin: Arc<Origin>,
    pub method: Method,
    /// The proxy path and query, byte for byte.
    pub target: PathAndQuery,
    pub request: Request,
}

impl Ask {
    pub fn namespace(&self) -> &Namespace {
        &self.origin.namespace
    }

    pub fn rules(&self) -> &Rules {
        &self.origin.namespace.rules
    }

    pub fn is_head(&self) -> bool {
        self.method == Method::HEAD
    }

    /// The request as the client made it, less what was meant only for this proxy.
    pub(super) fn as_sent(&self, engine: &Engine) -> Call {
        let mut headers = self.request.headers.clone();
        fields::remove_hop_by_hop(&mut headers);
        headers.append(header::VIA, engine.via.clone());
        if !self.request.is_signed() {
            headers.remove(header::HOST);
            headers.remove(header::EXPECT);
            if matches!(self.method, Method::GET | Method::HEAD) {
                headers.remove(header::CONTENT_LENGTH);
            }
            if !self.request.ranges.0.is_empty() {
                headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
            }
        }
        Call {
            method: self.method.clone(),
            url: self.namespace().origin_url(self.target.as_str()),
            headers,
            shortcut: None,
        }
    }

    /// The request with the cache's own range and none of the client's conditions.
    pub(super) fn for_range(&self, engine: &Engine, range: Option<Spec>) -> Call {
        let mut call = self.as_sent(engine);
        for name in conditional::HEADERS.iter().chain([&header::RANGE]) {
            call.headers.remove(name);
        }
        if let Some(range) = range.and_then(|range| range.to_string().parse().ok()) {
            call.headers.insert(header::RANGE, range);
            call.headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        }
        call
    }
}
