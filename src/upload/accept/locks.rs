//! The WebDAV locks that were taken through this proxy. Only the origin can judge a write to a
//! locked resource, so none is queued.

use std::time::Duration;

use http::StatusCode;
use tokio::time::Instant;

use crate::policy::spelling::ancestors;

const LOCKS_REMEMBERED: usize = 4096;
/// A longer lock is refreshed sooner, or met at delivery.
const LIFE: Duration = Duration::from_secs(3600);

pub struct Locks(quick_cache::sync::Cache<String, Instant>);

impl Locks {
    pub fn new() -> Self {
        Self(quick_cache::sync::Cache::new(LOCKS_REMEMBERED))
    }

    /// Takes note of the origin's answer to a request that streamed through.
    pub fn record(&self, method: &str, resource: String, status: StatusCode) {
        match method {
            "LOCK" if status.is_success() => self.0.insert(resource, Instant::now()),
            "UNLOCK" | "DELETE" | "MOVE" if status.is_success() => drop(self.0.remove(&resource)),
            _ => {}
        }
    }

    pub fn may_cover(&self, resource: &str) -> bool {
        let is_locked = |name| self.0.get(name).is_some_and(|since| since.elapsed() < LIFE);
        ancestors(resource).chain([resource]).any(is_locked)
    }
}
