//! Header syntax that many rules share.

use http::header::{self, AsHeaderName};
use http::{HeaderMap, HeaderName};

/// Splits at commas outside quoted strings, and drops empty items (RFC 9110 §5.6.1).
pub fn split_list(text: &str) -> impl Iterator<Item = &str> {
    let mut quoted = false;
    let mut escaped = false;
    text.split(move |letter| {
        match letter {
            _ if escaped => escaped = false,
            '\\' if quoted => escaped = true,
            '"' => quoted = !quoted,
            _ => return letter == ',' && !quoted,
        }
        false
    })
    .map(str::trim)
    .filter(|item| !item.is_empty())
}

/// The items of a list header, over all its lines.
pub fn list(headers: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &str> {
    // One stray byte must not hide the directives around it.
    let lines = headers.get_all(name).into_iter().flat_map(|line| line.as_bytes().utf8_chunks());
    lines.flat_map(|chunk| split_list(chunk.valid()))
}

pub fn text(headers: &HeaderMap, name: impl AsHeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

pub fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = text(headers, header::AUTHORIZATION)?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

/// Digits only. A number too large to hold becomes the largest one.
pub fn number(text: &str) -> Option<u64> {
    (!text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()))
        .then(|| text.parse().unwrap_or(u64::MAX))
}

pub fn content_length(headers: &HeaderMap) -> Option<u64> {
    // Transfer-Encoding overrides the length (RFC 9112 §6.3).
    if headers.contains_key(header::TRANSFER_ENCODING) {
        return None;
    }
    list(headers, header::CONTENT_LENGTH).next().and_then(number)
}

/// The content codings in lower case, or an empty string for none.
pub fn content_coding(headers: &HeaderMap) -> String {
    let codings = list(headers, header::CONTENT_ENCODING)
        .filter(|coding| !coding.eq_ignore_ascii_case("identity"));
    codings.collect::<Vec<_>>().join(",").to_ascii_lowercase()
}

/// Removes what concerns only one connection (RFC 9110 §7.6.1) or one proxy (§3.1).
pub fn remove_hop_by_hop(headers: &mut HeaderMap) {
    if headers.contains_key(header::TRANSFER_ENCODING) {
        headers.remove(header::CONTENT_LENGTH);
    }
    let named: Vec<HeaderName> =
        list(headers, header::CONNECTION).filter_map(|name| name.parse().ok()).collect();
    for name in named {
        headers.remove(name);
    }
    let is_hop_by_hop = |name: &&HeaderName| {
        matches!(
            name.as_str(),
            "connection"
                | "keep-alive"
                | "proxy-connection"
                | "te"
                | "transfer-encoding"
                | "upgrade"
                | "proxy-authenticate"
                | "proxy-authentication-info"
                | "proxy-authorization"
        )
    };
    while let Some(name) = headers.keys().find(is_hop_by_hop).cloned() {
        headers.remove(name);
    }
}

/// Replaces each header of `target` that `newer` has, keeping repeats.
pub fn overlay(target: &mut HeaderMap, newer: &HeaderMap) {
    for name in newer.keys() {
        target.remove(name);
    }
    for (name, value) in newer {
        target.append(name, value.clone());
    }
}

#[cfg(test)]
pub fn headers(lines: &[&str]) -> HeaderMap {
    let pairs = lines.iter().map(|line| line.split_once(':').unwrap());
    pairs
        .map(|(name, value)| {
            (name.parse::<HeaderName>().unwrap(), value.trim().as_bytes().try_into().unwrap())
        })
        .collect()
}
