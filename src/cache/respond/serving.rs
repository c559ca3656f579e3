//! A version that has been chosen to answer a request.

use std::sync::Arc;

use http::HeaderMap;

use super::status::CacheStatus;
use crate::cache::fill::OriginAccess;
use crate::policy::head::Head;
use crate::store::VersionHandle;

pub struct Serving {
    pub version: VersionHandle,
    /// What is said of the bytes, where that is not their version's own head.
    pub head: Option<Arc<Head>>,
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

impl Serving {
    pub fn new(version: VersionHandle, status: CacheStatus, access: OriginAccess) -> Self {
        let now = crate::clock::now();
        Self {
            version,
            head: None,
            status,
            access,
            own_headers: HeaderMap::new(),
            fetched_for_this: false,
            content: None,
            now,
        }
    }

    pub fn head(&self) -> Arc<Head> {
        self.head.clone().unwrap_or_else(|| self.version.head.load_full())
    }
}
