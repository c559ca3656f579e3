//! Dropping what a write through the proxy has made stale.

use std::sync::Arc;

use http::{HeaderMap, header};

use super::context::Context;
use super::request::Request;
use crate::origin::{Failure, Reply};
use crate::policy::path;

/// RFC 9111 §4.4. A write whose answer was lost may have happened, so that counts too.
pub async fn after_write(context: &Context, request: &Request, reply: &Result<Reply, Failure>) {
    let no_headers = HeaderMap::new();
    let answered = match reply {
        Ok(reply) if reply.status.is_success() || reply.status.is_redirection() => &reply.headers,
        Err(Failure::Broken { .. } | Failure::Timeout { .. }) => &no_headers,
        _ => return,
    };
    let url = request.namespace().origin_url(request.target.as_str());
    let same_site = |other: &String| {
        url.parse().ok().zip(other.parse().ok()).is_some_and(|(a, b)| path::same_origin(&a, &b))
    };
    let named = [
        answered.get(header::LOCATION),
        answered.get(header::CONTENT_LOCATION),
        request.head.headers.get("destination"),
    ];
    let others = named.into_iter().flatten();
    let others = others.filter_map(|value| path::resolve(&url, value.as_bytes()));
    let mut targets = vec![(&request.origin, request.target.to_string())];
    // Several namespaces may lead to one URL, and each keeps a copy of its own.
    for url in others.filter(same_site).chain([url.clone()]) {
        let url = url.split('#').next().unwrap_or_default();
        for origin in &context.origins {
            let leads_there =
                |path: &String| context.route(path).is_some_and(|to| Arc::ptr_eq(to, origin));
            let path = origin.namespace.proxy_path(url).filter(leads_there);
            targets.extend(path.map(|path| (origin, path)));
        }
    }
    targets.dedup_by(|a, b| Arc::ptr_eq(a.0, b.0) && a.1 == b.1);
    for (origin, target) in targets {
        if let Ok(entry) = context.entry(origin, &target).await {
            context.store.invalidate(&entry);
        }
    }
}
