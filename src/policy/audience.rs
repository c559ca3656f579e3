//! Whose a response is, and whom an answer speaks for.

use super::content;
use super::head::Head;
use super::request::RequestHead;
use super::target::Target;
use super::validator::{self, Validator};
use super::vary::Selector;
use crate::config::Rules;

/// Whether credentials fetched a response and nothing marks it as everyone's. Its bytes may be
/// shared, but only with clients for whom the origin confirms it.
pub fn is_personal(head: &Head, selector: &Selector, rules: &Rules) -> bool {
    let arrival = &head.arrival;
    if selector.credential.is_some() || !(arrival.had_credentials() || head.directives.private) {
        return false;
    }
    // A store calls an object public whoever may have it, as that is only its metadata.
    if arrival.presigned
        || head.directives.private
        || (arrival.authorised && !head.directives.shares_authorised())
    {
        return true;
    }
    // A redirect given to a known user may be all that guards a target which calls itself public.
    if arrival.target != Target::Direct {
        return true;
    }
    let is_forced = rules.force_max_age.is_some() && !arrival.authorised;
    !is_marked_common(head) && !is_forced
}

/// Over TLS an origin may state a lifetime with only its client's own cache in mind.
pub fn is_meant_for_one(head: &Head) -> bool {
    head.arrival.from_run && !head.directives.shares_authorised()
}

/// Whether a response says by itself that anyone may have it.
pub fn is_marked_common(head: &Head) -> bool {
    let stated = &head.directives;
    match head.stated_lifetime {
        _ if stated.no_cache || is_meant_for_one(head) => false,
        Some(seconds) => seconds > 0,
        None => stated.public && !stated.forbids_stale(),
    }
}

/// Whether the origin gave or confirmed a response for this request's very credentials.
pub fn is_granted(head: &Head, request: &RequestHead) -> bool {
    request.identity.as_ref().is_some_and(|identity| head.arrival.granted_to.contains(identity))
}

/// When it last did so.
pub fn granted_at(head: &Head, request: &RequestHead) -> Option<u64> {
    head.arrival
        .grants()
        .find(|(identity, _)| Some(*identity) == request.identity.as_ref())
        .map(|(_, at)| at)
}

/// Whether a strong ETag or a digest lets the origin confirm a response for another client.
pub fn can_be_confirmed(head: &Head, rules: &Rules) -> bool {
    let has_etag =
        matches!(Validator::of(&head.headers, rules.validator), Some(Validator::Etag(_)));
    head.status == http::StatusCode::OK && (has_etag || content::digest_of(&head.headers).is_some())
}

/// Whether the answer to this request shows what all who use a stored response would get now.
pub fn speaks_for(request: &RequestHead, head: &Head, selector: &Selector, rules: &Rules) -> bool {
    if is_personal(head, selector, rules) {
        head.arrival.granted_to.iter().all(|granted| Some(granted) == request.identity.as_ref())
    } else {
        request.identity.is_none()
    }
}

/// Whether an equal date shows that a stored response is the one for this request. Two users'
/// pages at one URL often have the same.
pub fn trusts_dates(
    request: &RequestHead,
    head: &Head,
    selector: &Selector,
    rules: &Rules,
) -> bool {
    let involves_credentials = head.arrival.had_credentials() || request.identity.is_some();
    !involves_credentials
        || head.arrival.cross_origin
        || selector.credential.is_some()
        || (is_granted(head, request) && (request.presigned || !is_personal(head, selector, rules)))
}

/// Whether a stored response's ETag shows that it is the one for this request.
pub fn trusts_etag(
    request: &RequestHead,
    head: &Head,
    selector: &Selector,
    rules: &Rules,
    length: u64,
) -> bool {
    validator::tells_files_apart(&head.headers, length)
        || is_granted(head, request)
        || trusts_dates(request, head, selector, rules)
}
