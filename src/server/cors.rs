//! Letting the web pages that `allow_origin` names read through the cache.

use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};

use crate::cache::Response;
use crate::policy::fields;

const EXPOSED: &str = "Accept-Ranges, Age, Cache-Status, Content-Encoding, Content-Length, Content-Range, Date, ETag, *";

/// The origin of the allowed page that makes this read, which then looks like any other client's.
pub fn admit(pages: &[String], head: &mut Parts) -> Option<HeaderValue> {
    let headers = &mut head.headers;
    let method = match head.method {
        Method::OPTIONS => fields::text(headers, header::ACCESS_CONTROL_REQUEST_METHOD)?,
        ref method => method.as_str(),
    };
    // A media element sends no Origin. No page can name another site as its Referer.
    let is_from = |page: &&String| match headers.get(header::ORIGIN) {
        Some(origin) => origin == page.as_str(),
        None => fields::text(headers, header::REFERER)
            .and_then(|referer| referer.strip_prefix(page.as_str()))
            .is_some_and(|path| path.starts_with('/')),
    };
    let page = pages.iter().find(is_from).filter(|_| matches!(method, "GET" | "HEAD"))?;
    headers.remove(header::ORIGIN);
    headers.remove("sec-fetch-site");
    page.parse().ok()
}

/// For a request that was admitted.
pub fn preflight(head: &Parts) -> Option<Response> {
    let mut response = (head.method == Method::OPTIONS).then(Response::default)?;
    *response.status_mut() = StatusCode::NO_CONTENT;
    let headers = response.headers_mut();
    headers.insert(header::ACCESS_CONTROL_ALLOW_METHODS, HeaderValue::from_static("GET, HEAD"));
    headers.insert(header::ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("600"));
    headers.insert("access-control-allow-private-network", HeaderValue::from_static("true"));
    for names in head.headers.get_all(header::ACCESS_CONTROL_REQUEST_HEADERS) {
        headers.append(header::ACCESS_CONTROL_ALLOW_HEADERS, names.clone());
    }
    Some(response)
}

pub fn label(headers: &mut HeaderMap, page: Option<HeaderValue>) {
    headers.append(header::VARY, HeaderValue::from_static("Origin"));
    if let Some(page) = page {
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, page);
        headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(EXPOSED));
        headers.remove("cross-origin-resource-policy");
    }
}
