//! A write's `If-Match`, `If-None-Match` and `If-Unmodified-Since` (RFC 9110, section 13).

use http::{HeaderMap, StatusCode, header};

use super::known::Known;
use crate::cache::{Engine, Problem, Request};
use crate::policy::conditional::{self, Verdict};
use crate::policy::fields;
use crate::upload::queue::{Identity, LOCAL_ETAG, Record, Remote};
use crate::upload::read::local_headers;

/// Evaluates them against the newest local state, and returns what the upload must find at the origin.
pub fn evaluate(
    request: &Request,
    queued: Option<&Record>,
    known: &Known,
) -> Result<Remote, Problem> {
    let sent = &request.head.headers;
    let replaces = queued.map_or(&known.remote, |queued| &queued.replaces).clone();
    if !request.head.conditional {
        return Ok(replaces);
    }
    let current = match (queued, &known.remote) {
        (Some(queued), _) => queued.content.as_ref().map(|content| local_headers(queued, content)),
        (None, Remote::Present(_)) => Some(known.headers.clone()),
        (None, Remote::Absent) => None,
        (None, Remote::Unknown | Remote::Any) => return defer_to_upload(sent),
    };
    if !hold(sent, current.as_ref()) {
        return Err(Problem::new(
            StatusCode::PRECONDITION_FAILED,
            "the object is not in the state that the request names",
        ));
    }
    Ok(replaces)
}

/// `current` is the object's headers, or None if there is no object.
fn hold(sent: &HeaderMap, current: Option<&HeaderMap>) -> bool {
    let has_if_match = sent.contains_key(header::IF_MATCH);
    let Some(current) = current else { return !has_if_match };
    let mut conditions = sent.clone();
    conditions.remove(header::IF_MODIFIED_SINCE);
    let hold_for = |state: &HeaderMap| {
        !matches!(conditional::judge(&conditions, state), Verdict::Failed | Verdict::NotModified)
    };
    if hold_for(current) {
        return true;
    }
    // A client may still have the ETag that it was given before delivery.
    let Some(local) = current.get(LOCAL_ETAG) else { return false };
    has_if_match && hold_for(&HeaderMap::from_iter([(header::ETAG, local.clone())]))
}

/// For a write that streams through: a client may still have the ETag that it was given before delivery.
pub async fn restore_origin_etags(engine: &Engine, request: &mut Request) {
    for name in ["if-match", "if-none-match", "if"] {
        let sent = fields::text(&request.head.headers, name);
        let Some(sent) = sent.filter(|sent| sent.contains("\"local-")) else { continue };
        let Ok(entry) = engine.entry(&request.origin, request.target.as_str()).await else {
            return;
        };
        let restored = entry.all().iter().find_map(|version| {
            let headers = &version.head.load().headers;
            let local = fields::text(headers, LOCAL_ETAG)?;
            sent.replace(local, fields::text(headers, header::ETAG)?).parse().ok()
        });
        if let Some(restored) = restored {
            request.head.headers.insert(name, restored);
        }
    }
}

/// Where nothing is known, the upload carries the condition out, if it is one that it can.
fn defer_to_upload(sent: &HeaderMap) -> Result<Remote, Problem> {
    let if_match: Vec<_> = fields::list(sent, header::IF_MATCH).collect();
    match (fields::text(sent, header::IF_NONE_MATCH), &if_match[..]) {
        (Some("*"), []) => Ok(Remote::Absent),
        (None, [etag]) if *etag != "*" => Ok(Remote::Present(Identity {
            etag: Some((*etag).to_owned()),
            modified: None,
            length: None,
        })),
        _ => Err(Problem::new(
            StatusCode::GATEWAY_TIMEOUT,
            "the precondition cannot be judged while the origin does not answer",
        )),
    }
}
