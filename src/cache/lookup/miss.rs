//! Asking the origin on a request's behalf: alone or for a crowd, and what to do when it fails.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http::{HeaderMap, StatusCode};

use super::admit::Fetched;
use super::coalesce::{Answer, Key, Leader, Turn};
use super::upstream::{Form, Upstream};
use super::{Found, Lookup};
use crate::cache::relay;
use crate::cache::respond::{CacheStatus, Serving};
use crate::clock;
use crate::origin::Failure;
use crate::policy::directives::Directives;
use crate::policy::reuse::{Occasion, Reuse};
use crate::policy::validator::{Validator, tells_files_apart};
use crate::policy::vary::Selector;
use crate::policy::{audience, fields, storable};
use crate::store::{Entry, Role, VersionHandle};

/// Each round that brings a request nothing costs it a round trip. After this many it goes alone.
const MAX_LOST_ROUNDS: usize = 4;

impl Lookup<'_> {
    fn upstream(&self, entry: &Arc<Entry>, stored: Option<VersionHandle>) -> Upstream {
        let expects_pass = self.request.head.expects_own_answer(self.request.rules())
            || entry.uncacheable_until.load(Relaxed) > clock::now();
        let form = match stored {
            _ if self.whole => Form::Whole,
            None if expects_pass => Form::AsSent,
            _ => Form::Widened,
        };
        Upstream {
            context: self.context.clone(),
            fills: self.lookups.fills.clone(),
            request: self.request.clone(),
            entry: entry.clone(),
            _asking: self.context.asking.add(entry),
            generation: entry.generation(),
            stored,
            form,
        }
    }

    fn turn(&self, upstream: &Upstream) -> Turn {
        let request_head = &self.request.head;
        // Any variant tells which headers the origin chooses by.
        let known = upstream
            .entry
            .find(|_| true)
            .and_then(|any| Selector::new(request_head, &any.head.load().headers));
        let selector = known
            .unwrap_or(Selector { credential: request_head.credential.clone(), ..Selector::ANY });
        self.lookups.coalescer.join(Key {
            entry: upstream.entry.id,
            generation: upstream.generation,
            selector,
        })
    }

    pub(super) fn revalidate_in_background(&self, entry: &Arc<Entry>, version: &VersionHandle) {
        let upstream = self.upstream(entry, Some(version.clone()));
        if let (Ok(()), Turn::Lead(leader, attendance)) = (self.access(), self.turn(&upstream)) {
            self.context.spawn(async move {
                let _attendance = attendance;
                lead(upstream, Some(leader)).await
            });
        }
    }

    /// None if this request waited for another in vain, and must look again.
    pub(super) async fn fetch(
        &mut self,
        entry: &Arc<Entry>,
        stored: Option<(VersionHandle, Reuse)>,
    ) -> Result<Option<Found>, Failure> {
        self.access()?;
        let _waiting = self.request.awaiting_origin();
        let (stored, reuse) =
            stored.or_else(|| Some((self.pinned_variant(entry)?, Reuse::CheckClient))).unzip();
        let upstream = self.upstream(entry, stored.clone());
        // An answer that is already on its way is too old for a client that demands a new one.
        let shares = self.shares
            && self.lost_rounds < MAX_LOST_ROUNDS
            && upstream.form == Form::Widened
            && reuse != Some(Reuse::CheckClient)
            && !self.request.head.directives.no_cache;
        let (leader, _attendance) = match shares.then(|| self.turn(&upstream)) {
            Some(Turn::Wait(waiter)) => {
                let Some(answer) = waiter.answer().await else { return Ok(None) };
                return self.take_answer(answer, stored);
            }
            // The last leader may have finished between this request's look-up and its turn.
            Some(Turn::Lead(..)) if self.was_refreshed(entry, stored.as_ref()) => {
                self.lost_rounds += 1;
                return Ok(None);
            }
            Some(Turn::Lead(leader, attendance)) => (Some(leader), Some(attendance)),
            None => (None, None),
        };
        // In a task of its own, so that the answer is stored and shared even if this client leaves.
        let fetched = self.context.spawn(lead(upstream, leader)).await.ok().flatten();
        match fetched.ok_or_else(|| Failure::local("the cache is closing"))? {
            Ok(fetched) => self.take_own(fetched, stored).await,
            Err(failure) => self.stale_or_fail(stored, failure),
        }
        .map(Some)
    }

    /// A pin's version for other request headers, which the origin may confirm for these too (§4.3.1).
    fn pinned_variant(&self, entry: &Arc<Entry>) -> Option<VersionHandle> {
        let (version, request, rules) =
            (self.context.pinned(entry)?, &self.request.head, self.request.rules());
        let head = version.head.load_full();
        let may_suit = version.role() == Role::Current
            && Some(version.id) != self.unusable
            && version.selector().credential == request.credential
            && !version.selector().matches(request, &head.headers)
            && !request.expects_own_answer(rules)
            && !audience::is_personal(&head, version.selector(), rules)
            && fields::content_coding(&head.headers).is_empty();
        let can_be_shown = matches!(version.validator(), Some(Validator::Etag(_)))
            && tells_files_apart(&head.headers, version.length());
        (may_suit && can_be_shown).then_some(version)
    }

    async fn take_own(
        &self,
        fetched: Fetched,
        stored: Option<VersionHandle>,
    ) -> Result<Found, Failure> {
        match fetched {
            Fetched::Stored { version, status, own_headers, content, .. } => {
                let stored = !version.is_removed() && stored.is_none_or(|old| old.id != version.id);
                let status =
                    CacheStatus { origin_status: Some(status), stored, ..self.outcome.into() };
                Ok(Found::Version(Serving {
                    own_headers,
                    content,
                    fetched_for_this: stored || version.is_removed(),
                    ..self.serving(version, status)
                }))
            }
            Fetched::Unstored { reply, asked } => {
                let stands_in = |version: &VersionHandle| {
                    storable::is_transient_error(reply.status)
                        && self.may_serve(version, Occasion::ServerError)
                };
                if let Some(version) = stored.filter(stands_in) {
                    let cause = Failure::Status { status: reply.status, retry_after: None };
                    return Ok(self.serve_stale(version, cause, Some(reply.status)));
                }
                relay::pass_on(self.context, self.request, reply, asked, self.outcome)
                    .await
                    .map(Found::Response)
            }
        }
    }

    /// Uses the answer to another client's request, where nothing made it that client's own.
    fn take_answer(
        &mut self,
        answer: Answer,
        stored: Option<VersionHandle>,
    ) -> Result<Option<Found>, Failure> {
        match answer {
            Answer::Version(version, status)
                if Some(version.id) != self.unusable
                    && self.may_serve(&version, Occasion::Collapsed) =>
            {
                let status = CacheStatus {
                    origin_status: Some(status),
                    collapsed: true,
                    ..self.outcome.into()
                };
                return Ok(Some(Found::Version(self.serving(version, status))));
            }
            // One exchange that breaks or hangs may be bad luck. A second is the origin's state.
            Answer::Failed(failure)
                if self.lost_rounds > 0
                    || !matches!(failure, Failure::Broken { .. } | Failure::Timeout { .. }) =>
            {
                return self.stale_or_fail(stored, failure).map(Some);
            }
            Answer::GoAlone => self.shares = false,
            Answer::Version(..) | Answer::Failed(_) | Answer::ElectAnother => self.lost_rounds += 1,
        }
        Ok(None)
    }

    fn was_refreshed(&self, entry: &Arc<Entry>, stored: Option<&VersionHandle>) -> bool {
        self.choose(entry).is_some_and(|(version, reuse)| {
            reuse == Reuse::Fresh || stored.is_none_or(|old| old.id != version.id)
        })
    }

    fn stale_or_fail(
        &self,
        stored: Option<VersionHandle>,
        failure: Failure,
    ) -> Result<Found, Failure> {
        let outage =
            if failure.is_outage() { Occasion::Unreachable } else { Occasion::ServerError };
        let refused = matches!(failure, Failure::Refused { status, .. } if !storable::is_transient_error(status));
        match stored.filter(|version| !refused && self.may_serve(version, outage)) {
            Some(version) => Ok(self.serve_stale(version, failure, None)),
            None => Err(failure),
        }
    }

    fn serve_stale(
        &self,
        version: VersionHandle,
        cause: Failure,
        origin_status: Option<StatusCode>,
    ) -> Found {
        tracing::warn!(%cause, "serving a stored response, as the origin failed");
        let status =
            CacheStatus { origin_status, stale_by: self.stale_by(&version), ..self.outcome.into() };
        Found::Version(Serving { access: Err(cause), ..self.serving(version, status) })
    }
}

fn is_unshareable(headers: &HeaderMap) -> bool {
    let stated = Directives::of_response(headers);
    stated.private || stated.no_store
}

/// Asks the origin, and tells those who wait what its answer means for them.
async fn lead(upstream: Upstream, leader: Option<Leader>) -> Result<Fetched, Failure> {
    let fetched = upstream.run().await;
    let Some(leader) = leader else { return fetched };
    let request = &upstream.request;
    let was_particular =
        request.is_head() || request.head.identity.is_some() || request.has_ignored_query();
    leader.share(match &fetched {
        Ok(Fetched::Stored { version, status, shareable: true, .. }) => {
            Answer::Version(version.clone(), *status)
        }
        Ok(Fetched::Stored { .. }) => Answer::ElectAnother,
        Ok(Fetched::Unstored { reply, .. }) => match reply.status.as_u16() {
            200..=299 if !request.is_head() && is_unshareable(&reply.headers) => Answer::GoAlone,
            304 | 401 | 403 | 412 | 416 => Answer::ElectAnother,
            _ if was_particular => Answer::ElectAnother,
            _ => Answer::GoAlone,
        },
        Err(failure) if failure.is_outage() => Answer::Failed(failure.clone()),
        Err(_) => Answer::ElectAnother,
    });
    fetched
}
