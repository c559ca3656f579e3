//! Whose a response is, and whom an answer speaks for.

use super::head::Head;
use super::request::RequestHead;
use super::target::Target;
use super::validator;
use super::vary::Selector;
use crate::config::Rules;

/// Whether credentials fetched a response and nothing marks it as everyone's. Its bytes may be
/// shared, but only with clients for whom the origin confirms it.
pub fn is_personal(head: &Head, selector: &Selector, rules: &Rules) -> bool {
    let arrival = &head.arrival;
    if !arrival.had_credentials() || selector.credential.is_some() {
        return false;
    }
    // A redirect given to a known user may be all that guards a target which calls itself public.
    if arrival.target != Target::Direct {
        return true;
    }
    let is_forced = rules.force_max_age.is_some() && !arrival.authorised;
    !is_marked_common(head) && !is_forced
}

/// Whether a response says by itself that anyone may have it.
pub fn is_marked_common(head: &Head) -> bool {
    let stated = &head.directives;
    match head.stated_lifetime {
        _ if stated.no_cache => false,
        Some(seconds) => seconds > 0,
        None => stated.public && !stated.forbids_stale(),
    }
}

/// Whether the origin gave or confirmed a response for this request's very credentials.
pub fn is_granted(head: &Head, request: &RequestHead) -> bool {
    request.identity.as_ref().is_some_and(|identity| head.arrival.granted_to.contains(identity))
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
        || (is_granted(head, request) && !is_personal(head, selector, rules))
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
