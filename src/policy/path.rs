//! Paths, queries and URLs. What goes to an origin keeps its bytes; these functions only judge them.

use std::borrow::Cow;

use http::Uri;
use iri_string::types::{UriAbsoluteStr, UriReferenceStr};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode, utf8_percent_encode};

use crate::config::has_valid_port;

const NEVER_RAW: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');
const NOT_IN_PATHS: &AsciiSet =
    &NEVER_RAW.add(b'{').add(b'}').add(b'|').add(b'^').add(b'\\').add(b'[').add(b']');

/// The path as the most liberal origin would read it: decoded twice, with backslashes as slashes,
/// and without parameters, empty segments or `.`. None if it holds a `..` segment.
pub fn liberal_reading(path: &str) -> Option<Cow<'_, str>> {
    if !path.contains(['%', '\\', ';']) && !path.contains("/.") && !path.contains("//") {
        return Some(Cow::Borrowed(path));
    }
    let once: Vec<u8> = percent_decode(path.as_bytes()).collect();
    let twice = percent_decode(&once).decode_utf8_lossy();
    let mut read = String::new();
    for segment in twice.split(['/', '\\']) {
        match segment.split([';', '\0']).next().unwrap_or_default() {
            ".." => return None,
            "" | "." => {}
            name => read.extend(["/", name]),
        }
    }
    Some(Cow::Owned(read))
}

/// Leaves out the query parameters that `ignored` names. A final `*` in a name matches any ending.
pub fn without_parameters<'a>(target: &'a str, ignored: &[String]) -> Cow<'a, str> {
    let Some((path, query)) = (!ignored.is_empty()).then(|| target.split_once('?')).flatten()
    else {
        return Cow::Borrowed(target);
    };
    let is_ignored = |name: &str| {
        ignored.iter().any(|pattern| {
            pattern.strip_suffix('*').map_or(pattern == name, |start| name.starts_with(start))
        })
    };
    let kept: Vec<_> = query
        .split('&')
        .filter(|pair| !is_ignored(pair.split('=').next().unwrap_or(pair)))
        .collect();
    if kept.is_empty() {
        Cow::Borrowed(path)
    } else {
        Cow::Owned(format!("{path}?{}", kept.join("&")))
    }
}

/// The first value of a query parameter, decoded.
pub fn parameter(query: &str, name: &str) -> Option<String> {
    let value = query.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))?;
    Some(percent_decode(value.as_bytes()).decode_utf8_lossy().into_owned())
}

/// A path or URL fit for a log: no user, no password and no query values.
pub fn redacted(target: &str) -> Cow<'_, str> {
    if !target.contains(['?', '@']) {
        return Cow::Borrowed(target);
    }
    let (path, query) =
        target.split_once('?').map_or((target, None), |(path, query)| (path, Some(query)));
    let mut shown = path.to_owned();
    if let Some((scheme, rest)) = path.split_once(":/") {
        let rest = rest.trim_start_matches('/');
        if let Some(at) = rest.split('/').next().and_then(|authority| authority.rfind('@')) {
            shown = format!("{scheme}://{}", &rest[at + 1..]);
        }
    }
    for (index, pair) in query.into_iter().flat_map(|query| query.split('&')).enumerate() {
        shown.push(if index == 0 { '?' } else { '&' });
        // A bare word may be the token itself, and so may one that only ends in base64 padding.
        match pair.split_once('=') {
            Some((name, value)) if !value.trim_matches('=').is_empty() => {
                shown.extend([name, "=*"])
            }
            _ => shown.push('*'),
        }
    }
    Cow::Owned(shown)
}

/// An `http` or `https` URL in one spelling: lower-case host, no default port, a path. It may have
/// only one slash after the scheme, as clients that tidy paths leave it. None if it names a user.
pub fn canonical_url(text: &str) -> Option<String> {
    let (scheme, rest) = text.split_once(":/")?;
    let (scheme, default_port) = [("http", 80), ("https", 443)]
        .into_iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(scheme))?;
    let rest = rest.strip_prefix('/').unwrap_or(rest);
    let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    let authority: http::uri::Authority = authority.parse().ok()?;
    if authority.as_str().contains('@')
        || authority.host().is_empty()
        || !has_valid_port(&authority)
    {
        return None;
    }
    let port =
        authority.port_u16().filter(|&port| port != default_port).map(|port| format!(":{port}"));
    let slash = if path.starts_with('/') { "" } else { "/" };
    Some(format!(
        "{scheme}://{}{}{slash}{path}",
        authority.host().to_ascii_lowercase(),
        port.unwrap_or_default()
    ))
}

/// Resolves a Location against the URL that sent it (RFC 3986 §5). None unless it is `http` or `https`.
pub fn resolve(base: &str, location: &[u8]) -> Option<String> {
    let location = percent_encoding::percent_encode(location.trim_ascii(), NEVER_RAW).to_string();
    // An absolute target is often signed, so its path and query must not be tidied.
    if let Some(absolute) = canonical_url(&location) {
        return Some(absolute);
    }
    let (reference, query) = location.split_at(location.find(['?', '#']).unwrap_or(location.len()));
    if reference.is_empty() && !query.starts_with('?') {
        // Only here does the base keep its query.
        return canonical_url(&format!("{}{query}", base.split('#').next()?));
    }
    let base = strict(base.split(['?', '#']).next()?);
    let reference = strict(reference);
    let resolved = UriReferenceStr::new(&reference)
        .ok()?
        .resolve_against(UriAbsoluteStr::new(&base).ok()?)
        .to_string();
    canonical_url(&(resolved + query))
}

/// A link in a document at `base`, which may be in a bucket or a federation. It loses its fragment.
pub fn resolve_link(base: &str, link: &str) -> Option<String> {
    let link = link.trim().split('#').next().unwrap_or_default();
    // A browser takes a percent sign that escapes nothing for itself.
    let is_escape = |rest: &str| {
        rest.as_bytes().get(..2).is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit))
    };
    let mut parts = link.split('%');
    let first = parts.next().unwrap_or_default().to_owned();
    let link =
        parts.fold(first, |link, rest| link + if is_escape(rest) { "%" } else { "%25" } + rest);
    match base.split_once("://").filter(|(scheme, _)| !scheme.starts_with("http")) {
        Some((scheme, rest)) if canonical_url(&link).is_none() && !link.starts_with("//") => {
            Some(resolve(&format!("http://{rest}"), link.as_bytes())?.replacen("http", scheme, 1))
        }
        Some(_) => resolve("https://host/", link.as_bytes()),
        None => resolve(base, link.as_bytes()),
    }
}

/// A URL as pip leaves it in a path, `https%3A/host%3A443/path`, with its colons back.
pub fn with_plain_colons(url: &str) -> Cow<'_, str> {
    let scheme = url.split('/').next().unwrap_or_default();
    let rest = url[scheme.len()..].trim_start_matches('/');
    let (start, path) =
        url.split_at(url.len() - rest.len() + rest.find(['/', '?']).unwrap_or(rest.len()));
    if !start.contains('%') {
        return Cow::Borrowed(url);
    }
    let escapes = [("%3A", ":"), ("%3a", ":"), ("%5B", "["), ("%5D", "]")];
    Cow::Owned(
        escapes
            .iter()
            .fold(start.to_owned(), |start, (escape, plain)| start.replace(escape, plain))
            + path,
    )
}

/// Escapes what servers leave raw in a path but RFC 3986 forbids. An IPv6 host keeps its brackets.
fn strict(url: &str) -> String {
    let path_start = match url.split_once("//") {
        Some((scheme, rest)) if !scheme.contains('/') => {
            scheme.len() + 2 + rest.find('/').unwrap_or(rest.len())
        }
        _ => 0,
    };
    let (origin, path) = url.split_at(path_start);
    format!("{origin}{}", utf8_percent_encode(path, NOT_IN_PATHS))
}

/// Scheme, host and port are the same (RFC 9110 §4.3.1).
pub fn same_origin(a: &Uri, b: &Uri) -> bool {
    a.scheme() == b.scheme()
        && port(a) == port(b)
        && a.host().zip(b.host()).is_some_and(|(a, b)| a.eq_ignore_ascii_case(b))
}

pub fn port(url: &Uri) -> u16 {
    url.port_u16().unwrap_or(if url.scheme_str() == Some("https") { 443 } else { 80 })
}
