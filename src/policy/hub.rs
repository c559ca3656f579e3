//! What the cache knows of the Hugging Face Hub.
//!
//! Its client prefers Xet, whose pieces come from short-lived URLs that cannot be cached. It
//! downloads plainly if it sees no Xet hash, in a file's headers or in a listing.

use http::{HeaderMap, HeaderName, header};
use serde_json::Value;

use super::fields;

/// The client refuses a plain download of more.
const LARGEST_PLAIN: u64 = 50_000_000_000;
const XET_MEDIA_TYPE: &str = "application/vnd.xet-fileinfo+json";
static XET_HASH: HeaderName = HeaderName::from_static("x-xet-hash");

/// For a large file this is its SHA-256.
pub fn linked_digest(headers: &HeaderMap) -> Option<&str> {
    Some(fields::text(headers, "x-linked-etag")?.trim_matches('"'))
}

/// Whether the client reads this header of a redirect, which it no longer sees once that is followed.
pub fn describes_file(name: &HeaderName, redirect: &HeaderMap) -> bool {
    let is_for_xet = name == header::LINK || name.as_str().starts_with("x-xet-");
    name == "x-repo-commit"
        || name.as_str().starts_with("x-linked-")
        || (is_for_xet && needs_xet(redirect))
}

fn needs_xet(headers: &HeaderMap) -> bool {
    let size = fields::text(headers, "x-linked-size").and_then(fields::number);
    size.or(fields::content_length(headers)).is_some_and(|size| size > LARGEST_PLAIN)
}

pub fn is_listing(path: &str) -> bool {
    path.split_once("/api/").is_some_and(|(_, rest)| {
        ["models/", "datasets/", "spaces/"].iter().any(|kind| rest.starts_with(kind))
            && (rest.contains("/tree/") || rest.contains("/paths-info/"))
    })
}

/// With that type accepted, the Hub describes a file and does not redirect to it.
pub fn steer_request(headers: &mut HeaderMap) {
    if fields::text(headers, header::ACCEPT).is_some_and(|kinds| kinds.contains(XET_MEDIA_TYPE)) {
        let others: Vec<_> = fields::list(headers, header::ACCEPT)
            .filter(|kind| !kind.contains(XET_MEDIA_TYPE))
            .collect();
        let others = if others.is_empty() { "*/*".into() } else { others.join(", ") };
        headers.extend(others.parse().ok().map(|kinds| (header::ACCEPT, kinds)));
    }
}

pub fn steer_response(headers: &mut HeaderMap) {
    if headers.contains_key(&XET_HASH) && !needs_xet(headers) {
        headers.remove(&XET_HASH);
        headers.remove("x-xet-refresh-route");
        headers.remove(header::LINK);
    }
}

/// None if the listing needs no change.
pub fn steer_listing(json: &[u8]) -> Option<Vec<u8>> {
    let mut entries: Vec<Value> = serde_json::from_slice(json).ok()?;
    let small = entries.iter_mut().filter(|entry| entry["size"].as_u64() <= Some(LARGEST_PLAIN));
    let steered = small.filter_map(|entry| entry.as_object_mut()?.remove("xetHash")).count();
    serde_json::to_vec(&entries).ok().filter(|_| steered > 0)
}

/// The URL of a listing's next page, as it is written.
pub fn next_page(headers: &HeaderMap) -> Option<&str> {
    let mut links =
        fields::text(headers, header::LINK)?.split('<').filter_map(|link| link.split_once('>'));
    links
        .find(|(_, parameters)| parameters.replace('"', "").contains("rel=next"))
        .map(|(url, _)| url)
}

/// A repository at a revision.
#[derive(Debug, PartialEq, Eq)]
pub struct Repository {
    /// Its URL in the API, and that of its files.
    pub api: String,
    pub home: String,
    pub revision: String,
    /// Empty, or with a final slash.
    pub folder: String,
}

impl Repository {
    /// From a URL such as a browser shows: `SITE/[datasets/]OWNER/NAME[/tree/REVISION[/FOLDER]]`.
    pub fn named_by(url: &str) -> Option<Self> {
        let (scheme, rest) =
            url.split_once("://").filter(|(scheme, _)| scheme.starts_with("http"))?;
        let (host, path) = rest.split_once('/').filter(|_| !url.contains('?'))?;
        let segments: Vec<_> = path.trim_end_matches('/').split('/').collect();
        let (kind, start, segments) = match &segments[..] {
            [kind @ ("datasets" | "spaces"), rest @ ..] => (*kind, format!("{kind}/"), rest),
            all => ("models", String::new(), all),
        };
        let (name, revision, folder) = match segments {
            [owner, name] => (format!("{owner}/{name}"), "main", &[][..]),
            [owner, name, "tree" | "resolve", revision, folder @ ..] => {
                (format!("{owner}/{name}"), *revision, folder)
            }
            [name, "tree", revision, folder @ ..] => ((*name).to_owned(), *revision, folder),
            _ => return None,
        };
        Some(Self {
            api: format!("{scheme}://{host}/api/{kind}/{name}"),
            home: format!("{scheme}://{host}/{start}{name}"),
            revision: revision.into(),
            folder: folder.iter().flat_map(|segment| [segment, "/"]).collect(),
        })
    }
}
