//! Whether a reply from the origin is of a stored version.

use crate::origin::Reply;
use crate::policy::fields;
use crate::store::{UNKNOWN, Version};

/// Whether a reply carries the very bytes of a version. `length` is that of the whole, if stated.
pub fn is_same_version(version: &Version, reply: &Reply, length: Option<u64>) -> bool {
    let (headers, head) = (&reply.headers, version.head.load());
    version.validator().is_some_and(|validator| validator.matches(headers))
        && fields::content_coding(headers) == fields::content_coding(&head.headers)
        && (version.length() == UNKNOWN || length.is_none_or(|length| length == version.length()))
}
