//! WebDAV names resources in headers and bodies too. Clients know them by proxy path, and the
//! origin by its own.

use http::request::Parts;
use http::{HeaderValue, StatusCode, header};

use super::route::Route;
use crate::cache::{Engine, IfUnreadable, Problem, Response, edit_multistatus};
use crate::config::{Namespace, Source, below, split_url};
use crate::policy::multistatus::Editor;
use crate::policy::spelling::normal;
use crate::policy::{address, fields, path, sigv4};

/// Whether a namespace's origin speaks of its resources by `http` URLs.
fn is_translated(namespace: &Namespace) -> bool {
    matches!(namespace.source, Source::Http(_) | Source::AnyUrl)
}

/// For any method but GET and HEAD.
pub fn translate_request(engine: &Engine, head: &mut Parts, route: &Route) -> Result<(), Problem> {
    if !is_translated(&route.origin.namespace) || sigv4::is_signed(&head.headers) {
        return Ok(());
    }
    if matches!(head.method.as_str(), "PROPFIND" | "PROPPATCH" | "REPORT" | "SEARCH") {
        head.headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
    }
    if matches!(head.method.as_str(), "COPY" | "MOVE")
        && let Some(destination) = head.headers.get("destination")
    {
        let outside = || {
            Problem::new(
                StatusCode::FORBIDDEN,
                "the Destination lies outside this namespace's origin",
            )
        };
        let url = origin_url(engine, head, route, destination.as_bytes()).ok_or_else(outside)?;
        head.headers.insert("destination", url.parse().map_err(|_| outside())?);
    }
    let conditions = fields::text(&head.headers, "if")
        .map(|text| with_tags(text, |tag| origin_url(engine, head, route, tag.as_bytes())));
    if let Some(conditions) = conditions.and_then(|text| text.parse().ok()) {
        head.headers.insert("if", conditions);
    }
    Ok(())
}

/// The origin's URL for one that a client gave. None unless it lies under the request's own origin.
/// A bare path that leads nowhere there as a proxy path may be the origin's own.
fn origin_url(engine: &Engine, head: &Parts, route: &Route, given: &[u8]) -> Option<String> {
    translate(engine, head, route, given).or_else(|| {
        let source = route.origin.namespace.origin_url(route.target.path());
        let at_origin = path::resolve(&source, given).filter(|_| given.starts_with(b"/"))?;
        translate(engine, head, route, at_origin.as_bytes())
    })
}

fn translate(engine: &Engine, head: &Parts, route: &Route, given: &[u8]) -> Option<String> {
    let own = &route.origin.namespace;
    let host = head.uri.authority().map(|host| host.as_str());
    let host = host.or(fields::text(&head.headers, header::HOST)).unwrap_or("localhost");
    let asked = path::canonical_url(&format!("http://{host}{}", route.target.path()))?;
    let url = path::resolve(&asked, given)?;
    let (named_host, named_path) = split_url(url.split('#').next()?);
    let is_on_proxy = !route.forward
        && (without_port(named_host) == without_port(split_url(&asked).0)
            || address::names_loopback(named_host));
    let at_origin = own.proxy_path(&url).filter(|_| !(own.is_url_mode() && is_on_proxy));
    let target = at_origin.or_else(|| is_on_proxy.then(|| named_path.to_owned()))?;
    let located = engine.resolve(target.parse().ok()?).ok()?;
    let url = located.origin.namespace.origin_url(located.target.as_str());
    let source = own.origin_url(route.target.path());
    let is_inside = match own.source {
        Source::AnyUrl => path::same_origin(&url.parse().ok()?, &source.parse().ok()?),
        _ => below(&url, own.source.base()).is_some(),
    };
    // An origin holds it against the Host that it is sent.
    let sent_host = own.headers.iter().find(|added| added.name == header::HOST);
    let url = match sent_host.and_then(|added| added.value().ok()) {
        Some(host) => url.replacen(split_url(&url).0, host.to_str().ok()?, 1),
        None => url,
    };
    is_inside.then_some(url)
}

fn without_port(host: &str) -> &str {
    host.rsplit_once(':').filter(|(_, port)| !port.contains(']')).map_or(host, |(name, _)| name)
}

/// An `If` header with its resource tags, which stand outside the lists, replaced (RFC 4918 §10.4).
fn with_tags(header: &str, replace: impl Fn(&str) -> Option<String>) -> String {
    let respell = |part: &str| {
        let (start, rest) = part.split_once('<').filter(|(start, _)| !start.contains('('))?;
        let (tag, rest) = rest.split_once('>')?;
        Some(format!("{start}<{}>{rest}", replace(tag)?))
    };
    header
        .split_inclusive(')')
        .map(|part| respell(part).unwrap_or_else(|| part.to_owned()))
        .collect()
}

/// Has a multistatus name its members by their proxy paths. `target` is the request's.
pub async fn translate_response(
    response: Response,
    namespace: &Namespace,
    target: &str,
) -> Response {
    if !is_translated(namespace) {
        return response;
    }
    let url = namespace.origin_url(target);
    let (base, prefix) = match namespace.source {
        Source::AnyUrl => ("", format!("/{}", url.strip_suffix(split_url(&url).1).unwrap_or(&url))),
        _ => (split_url(namespace.source.base()).1, namespace.prefix.clone()),
    };
    let editor =
        ProxyPaths { base: normal(base).into_owned(), prefix, host: split_url(&url).0.to_owned() };
    edit_multistatus(response, editor, IfUnreadable::PassOn).await
}

struct ProxyPaths {
    host: String,
    /// The origin's base path, in its normal spelling.
    base: String,
    prefix: String,
}

impl Editor for ProxyPaths {
    fn rename(&self, href: &str) -> Option<String> {
        let path = match split_url(href) {
            _ if href.starts_with('/') => href,
            (host, path)
                if href.contains("://") && without_port(host) == without_port(&self.host) =>
            {
                path
            }
            _ => return None,
        };
        let depth = self.base.matches('/').count();
        let edge = path.match_indices('/').nth(depth).map_or(path.len(), |(edge, _)| edge);
        let (base, rest) = path.split_at(edge);
        let renamed = format!("{}{rest}", self.prefix);
        let renamed = if renamed.is_empty() { "/".to_owned() } else { renamed };
        (normal(base) == self.base && renamed != href).then_some(renamed)
    }
}
