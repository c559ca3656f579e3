//! The last changes to a response's headers, whoever made it.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, header};

use super::url_mode;
use crate::cache::Response;
use crate::config::Namespace;
use crate::origin::Origin;
use crate::policy::directives::Directives;
use crate::policy::fields;

/// What those changes depend on, kept from the request.
pub struct Rewrite {
    pub origin: Arc<Origin>,
    /// The client uses this as a forward proxy.
    pub forward: bool,
    pub protected: bool,
    pub token_in_query: bool,
}

impl Rewrite {
    pub fn apply(&self, response: &mut Response) {
        let namespace = &self.origin.namespace;
        let status = response.status();
        let headers = response.headers_mut();
        if !self.forward && (status.is_redirection() || matches!(status.as_u16(), 201 | 202)) {
            rewrite_location(headers, namespace);
        }
        if namespace.is_url_mode() {
            url_mode::clean_response(headers);
        }
        if self.protected {
            keep_from_shared_caches(headers, self.token_in_query);
        }
    }
}

/// Keeps a client that is sent to another of the origin's URLs on the proxy.
fn rewrite_location(headers: &mut HeaderMap, namespace: &Namespace) {
    let path = fields::text(headers, header::LOCATION).and_then(|url| namespace.proxy_path(url));
    // Two slashes at the start would name a host.
    let path = path.map(|path| if path.starts_with("//") { format!("/.{path}") } else { path });
    if let Some(path) = path.and_then(|path| path.parse().ok()) {
        headers.insert(header::LOCATION, path);
    }
}

/// A cache downstream would share the answer if it saw no Authorization, or if the origin, knowing
/// nothing of this proxy's rules, called it public.
fn keep_from_shared_caches(headers: &mut HeaderMap, token_in_query: bool) {
    headers.remove("cdn-cache-control");
    if token_in_query || Directives::of_response(headers).shares_authorised() {
        headers.append(header::CACHE_CONTROL, HeaderValue::from_static("private"));
    }
}
