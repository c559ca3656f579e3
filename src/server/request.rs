//! Refusing what no namespace could serve, and putting the rest in the cache's terms.

use http::request::Parts;
use http::{HeaderMap, Method, StatusCode, header};

use super::connection::MAX_HEADER_BYTES;
use super::route::Route;
use super::url_mode;
use crate::cache::{Engine, Located, PieceSize, Problem, Purpose, Request};
use crate::policy::fields;
use crate::policy::range::MAX_RANGES;
use crate::policy::request::RequestHead;

pub fn check(engine: &Engine, head: &Parts) -> Result<(), Problem> {
    // hyper only bounds its buffer, which one large read can overshoot.
    let lines = head.headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 4);
    if lines.sum::<usize>() > MAX_HEADER_BYTES {
        let detail = format!("a request may have at most {MAX_HEADER_BYTES} bytes of headers");
        return Err(Problem::new(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, detail));
    }
    if head.method == Method::CONNECT {
        let detail = "a tunnel cannot be cached; instead of setting https_proxy, use `rangecache run -- COMMAND` or ask for http://localhost:7878/https://host/path";
        return Err(Problem::new(StatusCode::NOT_IMPLEMENTED, detail));
    }
    if fields::list(&head.headers, header::VIA).any(|hop| hop.contains(&engine.pseudonym)) {
        let detail = "this request has passed through this proxy already; check the origin URL and the proxy variables";
        return Err(Problem::new(StatusCode::LOOP_DETECTED, detail));
    }
    Ok(())
}

pub fn for_cache(
    head: &mut Parts,
    route: Route,
    token: Option<String>,
) -> Result<Request, Problem> {
    let Route { origin, target, forward } = route;
    if origin.namespace.is_guarded() {
        url_mode::clean_request(&mut head.headers);
    }
    // HTTP/2 lets a client mark a header as only the proxy's own may be.
    if head.version >= http::Version::HTTP_2 {
        head.headers.values_mut().for_each(|value| value.set_sensitive(false));
    }
    // What the origin will not see must not choose a variant or a credential's copy either.
    if head.headers.contains_key(header::CONNECTION) {
        remove_hop_by_hop(&mut head.headers, &head.method);
    }
    let Ok(mut request_head) =
        RequestHead::new(std::mem::take(&mut head.headers), &origin.namespace.rules)
    else {
        let detail = format!("a request may have at most {MAX_RANGES} ranges");
        return Err(Problem::new(StatusCode::RANGE_NOT_SATISFIABLE, detail));
    };
    if origin.namespace.rules.ignore_no_cache {
        let asked = &mut request_head.directives;
        (asked.no_cache, asked.max_age, asked.min_fresh) = (false, None, None);
    }
    // Range means something only to GET (RFC 9110 §14.2), but a signature may cover it anywhere.
    if head.method != Method::GET {
        request_head.ranges.0.clear();
    }
    if request_head.is_signed() {
        if origin.namespace.is_url_mode() && !forward {
            request_head.headers.remove(header::HOST);
        } else if let Some(authority) = head.uri.authority()
            && let Ok(host) = authority.as_str().parse()
        {
            request_head.headers.entry(header::HOST).or_insert(host);
        }
    }
    let object = Located { origin, target, token };
    let mut request = Request::new(Purpose::Client, object, head.method.clone(), request_head);
    request.piece_size = head.extensions.get().copied().unwrap_or(PieceSize::UNSHARED);
    if let Some(run) = head.extensions.remove() {
        request.mark(run);
    }
    Ok(request)
}

/// A write keeps its If-None-Match, which is what holds a create-only token to its scope.
fn remove_hop_by_hop(headers: &mut HeaderMap, method: &Method) {
    let create_only = headers.get(header::IF_NONE_MATCH).filter(|_| !method.is_safe()).cloned();
    fields::remove_hop_by_hop(headers);
    if let Some(condition) = create_only {
        headers.entry(header::IF_NONE_MATCH).or_insert(condition);
    }
}
