//! Whether a reply from the origin is of a stored version.

use crate::origin::Reply;
use crate::policy::fields;
use crate::policy::validator::Validator;
use crate::store::{UNKNOWN, Version};

/// Whether a reply carries the very bytes of a version. `length` is that of the whole, if stated.
pub fn is_same_version(version: &Version, reply: &Reply, length: Option<u64>) -> bool {
    let (headers, head) = (&reply.headers, version.head.load());
    let Some(validator) = version.validator() else { return false };
    let has_etag = matches!(validator, Validator::Etag(_));
    validator.matches(headers)
        && head.arrival.target.shares_validators_with(&reply.redirects.target, has_etag)
        && fields::content_coding(headers) == fields::content_coding(&head.headers)
        && (version.length() == UNKNOWN || length.is_none_or(|length| length == version.length()))
}
