//! While the origin cannot be had, a client gets the playlist, page or listing that a collection
//! pinned. A later one, or one with more renditions, would lead it to files that are not there.

use std::time::Duration;

use http::header;

use super::service::Proxy;
use crate::cache::{Outcome, Request, Response};
use crate::policy::playlist::MAX_BYTES;
use crate::policy::storable::is_transient_error;

/// A player that has all it needs on disk should not wait longer for a silent origin.
const PATIENCE: Duration = Duration::from_secs(2);

fn shows_origin_is_up(response: &Response) -> bool {
    let status = response.body().status;
    status.stale_by.is_none() && status.origin_status.is_some_and(|own| !is_transient_error(own))
}

/// Whether a stored response suits this client better than the walk's, which named no user, type or language.
fn is_own_variant(request: &Request, stored: &Response, pinned: &Response) -> bool {
    let differs = |name| stored.headers().get(name) != pinned.headers().get(name);
    let names_a_user = request.head.identity.is_some() || request.head.credential.is_some();
    stored.status().is_success()
        && (names_a_user || [header::CONTENT_TYPE, header::CONTENT_LANGUAGE].iter().any(differs))
}

async fn have_same_content(one: &mut Response, other: &mut Response) -> bool {
    one.status() == other.status()
        && one.body_mut().peek(MAX_BYTES).await == other.body_mut().peek(MAX_BYTES).await
}

impl Proxy {
    /// Whether a response was made from what is stored because the origin could not be asked.
    pub(super) fn lacked_origin(&self, response: &Response) -> bool {
        let status = response.body().status;
        self.engine.config.offline || (status.stale_by.is_some() && status.outcome != Outcome::Hit)
    }

    pub(super) async fn or_pinned_document(
        &self,
        request: &Request,
        mut stored: Response,
    ) -> Response {
        if shows_origin_is_up(&stored) {
            return stored;
        }
        let Some(mut pinned) = self.upkeep.pins.document(request).await else { return stored };
        if is_own_variant(request, &stored, &pinned)
            || self.upkeep.uploads.read(request).await.is_some()
            || have_same_content(&mut stored, &mut pinned).await
        {
            return stored;
        }
        if self.lacked_origin(&stored) || is_transient_error(stored.status()) {
            return pinned;
        }
        // A fresh copy says nothing of whether the files that it names can be fetched.
        let mut check = request.clone();
        check.head.directives.no_cache = true;
        let checked = tokio::time::timeout(PATIENCE, self.engine.answer(check, None)).await;
        checked.ok().filter(shows_origin_is_up).unwrap_or(pinned)
    }
}
