//! Offering a player only the pinned rendition, while the others cannot be had.

use std::time::Duration;

use super::service::Proxy;
use crate::cache::{Request, Response};
use crate::policy::storable::is_transient_error;

/// A player that has all it needs on disk should not wait longer for a silent origin.
const PATIENCE: Duration = Duration::from_secs(2);

fn shows_origin_is_up(response: &Response) -> bool {
    let status = response.body().status;
    status.stale_by.is_none() && status.origin_status.is_some_and(|own| !is_transient_error(own))
}

impl Proxy {
    /// `full` is the answer to a request for a playlist.
    pub(super) async fn or_pinned_rendition(&self, request: &Request, full: Response) -> Response {
        if shows_origin_is_up(&full) {
            return full;
        }
        let Some(trimmed) = self.upkeep.pins.trimmed_playlist(request).await else { return full };
        // A fresh copy says nothing of whether the other renditions can be fetched.
        if full.body().status.stale_by.is_some() || is_transient_error(full.status()) {
            return trimmed;
        }
        let mut check = request.clone();
        check.head.directives.no_cache = true;
        let checked = tokio::time::timeout(PATIENCE, self.engine.answer(check, None)).await;
        checked.ok().filter(shows_origin_is_up).unwrap_or(trimmed)
    }
}
