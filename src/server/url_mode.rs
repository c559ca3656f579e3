//! The guards that keep URL mode from being an open proxy, or a way in for a web page.

use http::request::Parts;
use http::{HeaderMap, HeaderValue, StatusCode, header};

use super::listen::Peer;
use crate::cache::Problem;
use crate::policy::{address, fields};

pub fn check_client(head: &Parts, peer: Peer, forward: bool) -> Result<(), Problem> {
    let refuse = |detail: &str| Err(Problem::new(StatusCode::FORBIDDEN, detail));
    let headers = &head.headers;
    let host = head
        .uri
        .authority()
        .map(|authority| authority.as_str())
        .or_else(|| headers.get(header::HOST).map(|host| host.to_str().unwrap_or_default()));
    if peer != Peer::Local {
        if !peer.is_on_this_machine() {
            return refuse("URL mode serves only this machine");
        }
        if !forward && !host.is_none_or(address::names_loopback) {
            return refuse(
                "URL mode answers only to the host names localhost, 127.0.0.1 and [::1]",
            );
        }
    }
    let from_elsewhere = headers
        .get_all("sec-fetch-site")
        .iter()
        .any(|site| site != "none" && site != "same-origin")
        || headers.get(header::ORIGIN).is_some_and(|origin| {
            origin.to_str().ok().and_then(|origin| origin.split_once("://")).map(|(_, host)| host)
                != host
        });
    if from_elsewhere {
        refuse("URL mode does not serve requests made by web pages")
    } else {
        Ok(())
    }
}

pub fn clean_request(headers: &mut HeaderMap) {
    headers.remove(header::COOKIE);
    // It would tell one site which other site's page was open.
    if fields::text(headers, header::REFERER).is_some_and(|referer| referer.contains("/http")) {
        headers.remove(header::REFERER);
    }
}

/// All sites share one browser origin here, so none may run scripts or set state for it.
pub fn clean_response(headers: &mut HeaderMap) {
    for name in [
        "set-cookie",
        "set-cookie2",
        "clear-site-data",
        "strict-transport-security",
        "alt-svc",
        "service-worker-allowed",
        "access-control-allow-origin",
        "access-control-allow-credentials",
        "nel",
        "report-to",
    ] {
        headers.remove(name);
    }
    headers.append(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static("sandbox"));
}
