//! One request on a data listener: checks, routing, and the last touches to its response.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode, header};
use http_body_util::BodyExt;

use super::connection::MAX_HEADER_BYTES;
use super::route::{self, Route};
use super::{Peer, url_mode};
use crate::cache::{Ask, Engine, Problem, Purpose, Response};
use crate::config::Namespace;
use crate::origin::BoxError;
use crate::policy::fields;
use crate::policy::range::MAX_RANGES;
use crate::policy::request::Request;

impl super::Handler for Arc<Engine> {
    const LOGGED: bool = true;

    fn handle(
        &self,
        request: http::Request<hyper::body::Incoming>,
        peer: Peer,
    ) -> impl Future<Output = Response> + Send {
        handle(self, request, peer)
    }
}

pub async fn handle<B>(engine: &Arc<Engine>, request: http::Request<B>, peer: Peer) -> Response
where
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    let (head, body) = request.into_parts();
    let (ask, forward) = match admit(engine, head, peer) {
        Ok(admitted) => admitted,
        Err(problem) => return problem.response(),
    };
    let origin = ask.origin.clone();
    let mut response = match engine.answer_at_once(&ask) {
        Some(hit) => hit,
        // Boxed, or each hit would pay for moving the state of all that may follow.
        None => {
            Box::pin(engine.answer(
                ask,
                (!body.is_end_stream()).then(|| body.map_err(Into::into).boxed_unsync()),
            ))
            .await
        }
    };
    if !forward
        && (response.status().is_redirection() || matches!(response.status().as_u16(), 201 | 202))
    {
        localise(response.headers_mut(), &origin.namespace);
    }
    if origin.namespace.is_url_mode() {
        url_mode::clean_response(response.headers_mut());
    }
    response
}

fn admit(
    engine: &Engine,
    mut head: http::request::Parts,
    peer: Peer,
) -> Result<(Ask, bool), Problem> {
    // hyper only bounds its buffer, which one large read can overshoot.
    let lines = head.headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 4);
    if lines.sum::<usize>() > MAX_HEADER_BYTES {
        let detail = format!("a request may have at most {MAX_HEADER_BYTES} bytes of headers");
        return Err(Problem::new(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, detail));
    }
    if head.method == Method::CONNECT {
        let detail = "a tunnel cannot be cached; ask for http://localhost:7878/https://host/path instead of setting https_proxy";
        return Err(Problem::new(StatusCode::NOT_IMPLEMENTED, detail));
    }
    if fields::list(&head.headers, header::VIA).any(|hop| hop.contains(&engine.pseudonym)) {
        let detail = "this request has passed through this proxy already; check the origin URL and the proxy variables";
        return Err(Problem::new(StatusCode::LOOP_DETECTED, detail));
    }
    let Route { origin, target, forward } = route::find(engine, &head, peer)?;
    if origin.namespace.is_url_mode() {
        url_mode::clean_request(&mut head.headers);
    }
    // What the origin will not see must not choose a variant or a credential's copy either.
    if head.headers.contains_key(header::CONNECTION) {
        fields::remove_hop_by_hop(&mut head.headers);
    }
    // Range means something only to GET (RFC 9110 §14.2), but a signature may cover it anywhere.
    let mut request = Request::new(head.headers, &origin.namespace.rules).map_err(|_| {
        Problem::new(
            StatusCode::RANGE_NOT_SATISFIABLE,
            format!("a request may have at most {MAX_RANGES} ranges"),
        )
    })?;
    if head.method != Method::GET {
        request.ranges.0.clear();
    }
    if request.is_signed() {
        match head.uri.authority().and_then(|authority| authority.as_str().parse().ok()) {
            _ if origin.namespace.is_url_mode() && !forward => {
                drop(request.headers.remove(header::HOST))
            }
            Some(host) => drop(request.headers.entry(header::HOST).or_insert(host)),
            None => {}
        }
    }
    Ok((Ask { purpose: Purpose::Client, origin, method: head.method, target, request }, forward))
}

/// Keeps a client that is sent to another of the origin's URLs on the proxy.
fn localise(headers: &mut HeaderMap, namespace: &Namespace) {
    let path = fields::text(headers, header::LOCATION).and_then(|url| namespace.proxy_path(url));
    // Two slashes at the start would name a host.
    let path = path.map(|path| if path.starts_with("//") { format!("/.{path}") } else { path });
    if let Some(path) = path.and_then(|path| path.parse().ok()) {
        headers.insert(header::LOCATION, path);
    }
}
