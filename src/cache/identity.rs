//! Whether a reply from the origin is of a stored version.

use super::request::Request;
use crate::origin::Reply;
use crate::policy::head::{Arrival, Head};
use crate::policy::validator::{Validator, tells_files_apart};
use crate::policy::{audience, content, fields};
use crate::store::{UNKNOWN, Version};

/// Whether a reply carries the very bytes of a version. `length` is that of the whole, if stated.
pub fn is_same_version(version: &Version, reply: &Reply, length: Option<u64>) -> bool {
    let (headers, head) = (&reply.headers, version.head.load());
    let Some(validator) = version.validator() else { return false };
    let has_etag = matches!(validator, Validator::Etag(_))
        && (head.arrival.target.is_unknown() || tells_files_apart(&head.headers, version.length()));
    validator.matches(headers)
        && head.arrival.target.shares_validators_with(&reply.redirects.target, has_etag)
        && fields::content_coding(headers) == fields::content_coding(&head.headers)
        && (version.length() == UNKNOWN || length.is_none_or(|length| length == version.length()))
}

/// Whether the bytes of a reply to this request may be stored in a version that others read.
pub fn may_join(version: &Version, request: &Request, reply: &Reply) -> bool {
    let (stored, rules) = (version.head.load(), request.rules());
    if request.head.identity.is_none() || reply.redirects.cross_origin {
        return true;
    }
    let head = Head::new(reply.status, &reply.headers, Arrival::default(), rules);
    let selector = version.selector();
    let is_proved = match version.validator() {
        Some(Validator::Etag(_)) => {
            audience::trusts_etag(&request.head, &stored, selector, rules, version.length())
        }
        _ if content::digest_of(&stored.headers).is_some() => true,
        _ => audience::trusts_dates(&request.head, &stored, selector, rules),
    };
    (!head.directives.private || stored.directives.private)
        && !head.directives.no_store
        && (is_proved || audience::is_marked_common(&head))
}
