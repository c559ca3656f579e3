//! A client's preconditions, judged against a response (RFC 9110 §13).

use http::{HeaderMap, HeaderName, header};

use super::validator::{is_weak, opaque};
use super::{date, fields};

pub const HEADERS: [HeaderName; 5] = [
    header::IF_MATCH,
    header::IF_UNMODIFIED_SINCE,
    header::IF_NONE_MATCH,
    header::IF_MODIFIED_SINCE,
    header::IF_RANGE,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Proceed,
    /// If-Range failed, so the client gets the whole representation.
    IgnoreRange,
    NotModified,
    Failed,
}

/// Follows the order of RFC 9110 §13.2.2.
pub fn judge(request: &HeaderMap, response: &HeaderMap) -> Verdict {
    let etag = fields::text(response, header::ETAG);
    let modified = || date::of_header(response, header::LAST_MODIFIED);
    // If-Match compares weakly too: VLC drops the W/ from a tag when it seeks.
    let lists_etag = |name: HeaderName| {
        let listed =
            |item: &str| item == "*" || etag.is_some_and(|etag| opaque(etag) == opaque(item));
        request.contains_key(&name).then(|| fields::list(request, name).any(listed))
    };
    let unmodified = || Some(date::of_header(request, header::IF_UNMODIFIED_SINCE)? >= modified()?);
    if lists_etag(header::IF_MATCH).or_else(unmodified) == Some(false) {
        return Verdict::Failed;
    }
    // With no Last-Modified, a cache goes by Date (§4.3.2).
    let not_modified = || {
        let since = date::of_header(request, header::IF_MODIFIED_SINCE)?;
        Some(since >= modified().or_else(|| date::of_header(response, header::DATE))?)
    };
    if lists_etag(header::IF_NONE_MATCH).or_else(not_modified) == Some(true) {
        return Verdict::NotModified;
    }
    let Some(condition) = request.get(header::IF_RANGE) else { return Verdict::Proceed };
    let condition = condition.to_str().unwrap_or_default();
    let current = match date::parse(condition) {
        Some(at) => {
            modified() == Some(at)
                && date::of_header(response, header::DATE).is_some_and(|sent| sent > at)
        }
        None => !is_weak(condition) && etag == Some(condition),
    };
    if current { Verdict::Proceed } else { Verdict::IgnoreRange }
}

/// What a 304 repeats of the response that it stands for (RFC 9110 §15.4.5).
pub fn not_modified_headers(response: &HeaderMap) -> HeaderMap {
    let describes_body = |name: &HeaderName| {
        let name = name.as_str();
        name.starts_with("content-")
            && !matches!(name, "content-location" | "content-security-policy")
    };
    response
        .iter()
        .filter(|(name, _)| !describes_body(name))
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect()
}
