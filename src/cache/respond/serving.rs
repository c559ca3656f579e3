//! A version that has been chosen to answer a request.

use http::HeaderMap;

use super::status::CacheStatus;
use crate::cache::fill::OriginAccess;
use crate::store::VersionHandle;

pub struct Serving {
    pub version: VersionHandle,
    pub status: CacheStatus,
    pub access: OriginAccess,
    /// Headers, such as Set-Cookie, that are for this client alone.
    pub own_headers: HeaderMap,
    /// This request's own exchange with the origin made the version.
    pub fetched_for_this: bool,
    /// All of its bytes, where they have just been stored and need no more checks.
    pub content: Option<bytes::Bytes>,
    pub now: u64,
}
