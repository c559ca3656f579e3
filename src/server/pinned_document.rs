//! While the origin cannot be had, a client gets the playlist, page, listing or redirect that a
//! collection pinned. A later one, or one with more renditions, would lead it to files that are not
//! there.

use http::header;

use super::service::Proxy;
use crate::cache::{Outcome, Request, Response};
use crate::policy::fields;
use crate::policy::playlist::MAX_BYTES;
use crate::policy::spelling::normal;
use crate::policy::storable::is_transient_error;

fn shows_origin_is_up(response: &Response) -> bool {
    let status = response.body().status;
    status.stale_by.is_none() && status.origin_status.is_some_and(|own| !is_transient_error(own))
}

fn location(response: &Response) -> Option<&str> {
    fields::text(response.headers(), header::LOCATION)
        .filter(|_| response.status().is_redirection())
}

/// Whether a stored response suits this client better than the walk's, which named no user, type or language.
fn is_own_variant(request: &Request, stored: &Response, pinned: &Response) -> bool {
    let differs = |name| stored.headers().get(name) != pinned.headers().get(name);
    let is_credential =
        |name: &str| ["cookie", "authorization"].iter().any(|own| name.eq_ignore_ascii_case(own));
    let is_users_own = request.head.credential.is_some()
        || (request.head.identity.is_some()
            && fields::list(stored.headers(), header::VARY).any(is_credential));
    // These two choose only how an answer is wrapped.
    let is_wrapping =
        |name: &str| ["accept-encoding", "origin"].iter().any(|own| name.eq_ignore_ascii_case(own));
    let is_chosen = fields::list(stored.headers(), header::VARY)
        .any(|name| !is_wrapping(name) && request.head.headers.contains_key(name));
    if location(stored).is_some() {
        return is_users_own || is_chosen;
    }
    // A redirect takes the place only of another, or of a failure.
    if location(pinned).is_some() {
        return stored.status().as_u16() < 400;
    }
    let is_other_kind = [header::CONTENT_TYPE, header::CONTENT_LANGUAGE].iter().any(differs);
    stored.status().is_success() && (is_users_own || (is_chosen && is_other_kind))
}

async fn have_same_content(one: &mut Response, other: &mut Response) -> bool {
    if let Some(own) = location(one) {
        return location(other).is_some_and(|other| normal(own) == normal(other));
    }
    let labels = [header::ETAG, header::CONTENT_LENGTH, header::CONTENT_RANGE];
    one.status() == other.status()
        && labels.iter().all(|name| one.headers().get(name) == other.headers().get(name))
        && one.body_mut().peek(MAX_BYTES).await == other.body_mut().peek(MAX_BYTES).await
}

impl Proxy {
    /// Whether a response was made from what is stored because the origin could not be asked.
    pub(super) fn lacked_origin(&self, request: &Request, response: &Response) -> bool {
        let status = response.body().status;
        self.engine.config.offline
            || request.head.offline
            || (status.stale_by.is_some() && status.outcome != Outcome::Hit)
    }

    pub(super) async fn or_pinned_document(
        &self,
        request: &Request,
        mut stored: Response,
    ) -> Response {
        if shows_origin_is_up(&stored)
            || (request.head.directives.only_if_cached && stored.status().is_success())
        {
            return stored;
        }
        let Some(mut pinned) = self.upkeep.pins.document(request).await else { return stored };
        if is_own_variant(request, &stored, &pinned)
            || self.upkeep.uploads.read(request).await.is_some()
            || have_same_content(&mut stored, &mut pinned).await
        {
            return stored;
        }
        if self.lacked_origin(request, &stored) || is_transient_error(stored.status()) {
            return pinned;
        }
        // A fresh copy says nothing of whether the files that it names can be fetched.
        let mut check = request.clone();
        check.head.directives.no_cache = true;
        Some(self.engine.answer(check, None).await).filter(shows_origin_is_up).unwrap_or(pinned)
    }
}
