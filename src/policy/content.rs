//! Content that a service names by its SHA-256, and that is the same under any URL.

use bytes::Bytes;
use http::{HeaderMap, HeaderName};

use super::validator::FACTS;
use super::{fields, hub, oci};

fn decode(text: &str) -> Option<Bytes> {
    hex::decode(text).ok().filter(|digest| digest.len() == 32).map(Bytes::from)
}

pub fn named_by_url(url: &str) -> Option<Bytes> {
    decode(oci::blob_digest(url)?)
}

/// What a URL, or the headers of its response or redirect, say that the content is.
pub fn named(url: &str, headers: &HeaderMap) -> Option<Bytes> {
    named_by_url(url).or_else(|| decode(hub::linked_digest(headers)?))
}

/// Puts the name among a response's facts, where it serves as a checksum and a validator.
pub fn label(headers: &mut HeaderMap, digest: &[u8]) {
    if fields::content_coding(headers).is_empty()
        && let Ok(fact) = format!("content={}", hex::encode(digest)).parse()
    {
        headers.insert(HeaderName::from_static(FACTS), fact);
    }
}

/// The name that `label` has put there.
pub fn digest_of(headers: &HeaderMap) -> Option<Bytes> {
    decode(fields::text(headers, FACTS)?.strip_prefix("content=")?)
}
