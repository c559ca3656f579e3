//! Whether a response may be stored, and is worth storing (§3).

use http::{StatusCode, header};

use super::audience::can_be_confirmed;
use super::content;
use super::freshness::{allows_heuristic_lifetime, namespace_lifetime, takes_namespace_lifetime};
use super::head::Head;
use super::request::RequestHead;
use crate::config::Rules;

/// Why a response is passed on and not kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unstorable {
    Status,
    NoStore,
    Private,
    Authorised,
    /// It refuses one client's credentials, which says nothing of the object.
    Refusal,
    /// It has neither a lifetime nor a validator, so it could never be used again.
    NeverReusable,
}

pub fn check(request: &RequestHead, head: &Head, rules: &Rules) -> Result<(), Unstorable> {
    let stated = &head.directives;
    // These answer one request's range, conditions or pace, and say nothing of the object.
    let of_one_request =
        matches!(head.status.as_u16(), ..200 | 304 | 412 | 416 | 428 | 429 | 431 | 511);
    if of_one_request || (stated.must_understand && head.status.canonical_reason().is_none()) {
        return Err(Unstorable::Status);
    }
    // §5.2.2.3: must-understand lifts no-store for a cache that knows the status.
    if request.directives.no_store || (stated.no_store && !stated.must_understand) {
        return Err(Unstorable::NoStore);
    }
    let is_kept_for_each =
        request.presigned || (rules.share_authorised && can_be_confirmed(head, rules));
    if stated.private && request.credential.is_none() && !is_kept_for_each {
        return Err(Unstorable::Private);
    }
    if request.identity.is_some() && head.status.is_client_error() {
        return Err(Unstorable::Refusal);
    }
    // Another origin's answer is not to the credentials. The redirect was, so each client is checked.
    let cross_origin = head.arrival.cross_origin;
    if request.is_personal() && !stated.shares_authorised() && !cross_origin && !is_kept_for_each {
        return Err(Unstorable::Authorised);
    }
    if head.stated_lifetime.is_none() && !allows_heuristic_lifetime(head) {
        return Err(Unstorable::Status);
    }
    // A date cannot tell one user's page from another's, so with a cookie only an ETag will do.
    let impersonal = !request.has_cookie_or_key || request.credential.is_some() || cross_origin;
    let revalidates = head.headers.contains_key(header::ETAG)
        || content::digest_of(&head.headers).is_some()
        || (impersonal && head.unchanged_for.is_some());
    let lives = match head.stated_lifetime {
        Some(seconds) => {
            seconds > 0 || stated.stale_while_revalidate.or(stated.stale_if_error).is_some()
        }
        None => impersonal && namespace_lifetime(head.status, rules).is_some(),
    };
    let overridden =
        rules.force_max_age.is_some() || (impersonal && !rules.revalidate_grace.is_zero());
    let useful = revalidates
        || (lives && !stated.no_cache)
        || (overridden && takes_namespace_lifetime(head.status));
    useful.then_some(()).ok_or(Unstorable::NeverReusable)
}

pub fn is_gone(status: StatusCode) -> bool {
    matches!(status, StatusCode::NOT_FOUND | StatusCode::GONE)
}

/// The statuses that mean "try again", and that `stale-if-error` covers.
pub fn is_transient_error(status: StatusCode) -> bool {
    matches!(status.as_u16(), 408 | 429 | 500 | 502..=504 | 520..=530)
}
