//! From a request's target to a namespace and a path within it.

use std::sync::Arc;

use http::request::Parts;
use http::uri::PathAndQuery;
use http::{StatusCode, Version};

use super::listen::Peer;
use super::url_mode;
use crate::cache::{Engine, Located, MAX_URL_BYTES, Problem};
use crate::origin::Origin;
use crate::policy::{address, path};

pub struct Route {
    pub origin: Arc<Origin>,
    pub target: PathAndQuery,
    /// The client uses this as a forward proxy, and so knows objects by their origin URLs.
    pub forward: bool,
}

pub fn find(engine: &Engine, head: &Parts, peer: Peer) -> Result<Route, Problem> {
    let bad = |detail: &str| Problem::new(StatusCode::BAD_REQUEST, detail);
    let mut target =
        head.uri.path_and_query().cloned().unwrap_or_else(|| PathAndQuery::from_static("/"));
    if target.as_str().len() > MAX_URL_BYTES {
        return Err(Problem::new(
            StatusCode::URI_TOO_LONG,
            format!("a URL may have at most {MAX_URL_BYTES} bytes"),
        ));
    }
    // HTTP/2 always names the authority, so only HTTP/1 can mean another host by it.
    let forward = head.version < Version::HTTP_2
        && head.uri.scheme().is_some()
        && !names_this_proxy(head, peer);
    if forward {
        let url = path::canonical_url(&head.uri.to_string())
            .ok_or_else(|| bad("only http and https URLs without a user are served"))?;
        let found =
            engine.origins.iter().filter_map(|origin| origin.namespace.proxy_path(&url)).next();
        let found = found.ok_or_else(|| {
            Problem::new(StatusCode::FORBIDDEN, "that URL is under none of this proxy's origins")
        })?;
        target = found.parse().map_err(|_| bad("the URL is not valid"))?;
    }
    if engine.config.is_url_mode() {
        url_mode::check_client(head, peer, forward)?;
    }
    if let Some(path) = super::pelican::data_path(engine, target.as_str()) {
        target = path.parse().map_err(|_| bad("the URL is not valid"))?;
    }
    let Located { origin, target, .. } = engine.resolve(target)?;
    Ok(Route { origin, target, forward })
}

fn names_this_proxy(head: &Parts, peer: Peer) -> bool {
    let (Peer::Tcp { local, .. }, Some(authority)) = (peer, head.uri.authority()) else {
        return false;
    };
    path::port(&head.uri) == local.port()
        && (address::names_loopback(authority.as_str())
            || address::literal(authority.host()) == Some(local.ip()))
}
