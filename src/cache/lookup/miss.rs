//! Asking the origin on a request's behalf: alone or for a crowd, and what to do when it fails.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::coalesce::{Key, Leader, Turn};
use super::upstream::{Fetched, Form, Upstream};
use super::{Found, Lookup};
use crate::cache::relay;
use crate::cache::respond::{CacheStatus, Serving};
use crate::clock;
use crate::origin::Failure;
use crate::policy::freshness::{Outage, Reuse};
use crate::policy::storable;
use crate::policy::vary::Selector;
use crate::store::{Entry, VersionHandle};

impl Lookup<'_> {
    fn upstream(&self, entry: &Arc<Entry>, stored: Option<VersionHandle>) -> Upstream {
        let expects_pass =
            self.request.head.is_personal() || entry.uncacheable_until.load(Relaxed) > clock::now();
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
        let selector = known.unwrap_or(Selector {
            fields: Vec::new(),
            credential: request_head.credential.clone(),
        });
        self.lookups.coalescer.join(Key {
            entry: upstream.entry.id,
            generation: upstream.generation,
            selector,
        })
    }

    pub(super) fn revalidate_in_background(&self, entry: &Arc<Entry>, version: &VersionHandle) {
        let upstream = self.upstream(entry, Some(version.clone()));
        if let (Ok(()), Turn::Lead(leader)) = (self.access(), self.turn(&upstream)) {
            self.send(upstream, Some(leader));
        }
    }

    /// In a task of its own, so that the answer is stored and shared even if this client leaves.
    fn send(
        &self,
        upstream: Upstream,
        leader: Option<Leader>,
    ) -> tokio::task::JoinHandle<Option<Result<Fetched, Failure>>> {
        self.context.spawn(async move {
            let fetched = upstream.run().await;
            match (leader, &fetched) {
                (Some(leader), Ok(Fetched::Stored { version, status, shareable: true, .. })) => {
                    leader.share(Ok((version.clone(), *status)))
                }
                (Some(leader), Err(failure)) => leader.share(Err(failure.clone())),
                _ => {}
            }
            fetched
        })
    }

    pub(super) async fn fetch(
        &mut self,
        entry: &Arc<Entry>,
        stored: Option<VersionHandle>,
    ) -> Result<Found, Failure> {
        self.access()?;
        let _waiting = self.request.awaiting_origin();
        let (upstream, began) = (self.upstream(entry, stored.clone()), clock::now());
        // An answer that is already on its way is too old for a client that demands a new one.
        let shares =
            self.shares && upstream.form == Form::Widened && !self.request.head.directives.no_cache;
        let leader = match shares.then(|| self.turn(&upstream)) {
            Some(Turn::Wait(waiter)) => {
                return match waiter.answer().await {
                    Some(Ok((version, status))) => Ok(self.collapse(version, status)),
                    Some(Err(failure)) => self.stale_or_fail(stored, failure),
                    None => {
                        self.shares = false;
                        Ok(Found::Nothing)
                    }
                };
            }
            // The last leader may have finished between this request's look-up and its turn.
            Some(Turn::Lead(_)) if self.was_refreshed(entry, stored.as_ref(), began) => {
                return Ok(Found::Nothing);
            }
            Some(Turn::Lead(leader)) => Some(leader),
            None => None,
        };
        let fetched = self
            .send(upstream, leader)
            .await
            .ok()
            .flatten()
            .ok_or_else(|| Failure::local("the cache is closing"))?;
        match fetched {
            Ok(Fetched::Stored { version, status, own_headers, .. }) => {
                let stored = !version.is_removed() && stored.is_none_or(|old| old.id != version.id);
                let status =
                    CacheStatus { origin_status: Some(status), stored, ..self.outcome.into() };
                Ok(Found::Version(Serving {
                    own_headers,
                    fetched_for_this: stored || version.is_removed(),
                    ..self.serving(version, status)
                }))
            }
            Ok(Fetched::Unstored { reply, asked }) => {
                let stands_in = |version: &VersionHandle| {
                    storable::is_transient_error(reply.status)
                        && self.survives(version, Outage::ServerError)
                };
                if let Some(version) = stored.filter(stands_in) {
                    let cause = Failure::Status { status: reply.status, retry_after: None };
                    return Ok(self.serve_stale(version, cause, Some(reply.status)));
                }
                relay::pass_on(self.context, self.request, reply, asked, self.outcome)
                    .await
                    .map(Found::Response)
            }
            Err(failure) => self.stale_or_fail(stored, failure),
        }
    }

    fn was_refreshed(
        &self,
        entry: &Arc<Entry>,
        stored: Option<&VersionHandle>,
        began: u64,
    ) -> bool {
        entry.find(|version| self.suits(version)).is_some_and(|version| {
            let head = version.head.load();
            stored.is_none_or(|old| old.id != version.id)
                || self.freshness(&version, &head, began).reuse() == Reuse::Now
        })
    }

    /// Uses the answer to another client's request, where nothing made it that client's own.
    fn collapse(&mut self, version: VersionHandle, status: http::StatusCode) -> Found {
        let (head, request_head) = (version.head.load_full(), &self.request.head);
        if !self.suits(&version) {
            return Found::Nothing;
        }
        let personal =
            (head.arrival.with_cookie || request_head.has_cookie || request_head.authorised)
                && request_head.credential.is_none();
        if personal && !self.freshness(&version, &head, clock::now()).is_fresh() {
            self.shares = false;
            return Found::Nothing;
        }
        Found::Version(self.serving(
            version,
            CacheStatus { origin_status: Some(status), collapsed: true, ..self.outcome.into() },
        ))
    }

    fn survives(&self, version: &VersionHandle, outage: Outage) -> bool {
        self.freshness(version, &version.head.load(), clock::now()).survives(outage)
    }

    fn stale_or_fail(
        &self,
        stored: Option<VersionHandle>,
        failure: Failure,
    ) -> Result<Found, Failure> {
        let outage = if failure.is_outage() { Outage::Unreachable } else { Outage::ServerError };
        let refused = matches!(failure, Failure::Refused { status, .. } if !storable::is_transient_error(status));
        match stored.filter(|version| !refused && self.survives(version, outage)) {
            Some(version) => Ok(self.serve_stale(version, failure, None)),
            None => Err(failure),
        }
    }

    fn serve_stale(
        &self,
        version: VersionHandle,
        cause: Failure,
        origin_status: Option<http::StatusCode>,
    ) -> Found {
        tracing::warn!(%cause, "serving a stored response, as the origin failed");
        let stale_by = self.freshness(&version, &version.head.load(), clock::now()).stale_by();
        let status = CacheStatus { origin_status, stale_by, ..self.outcome.into() };
        Found::Version(Serving { access: Err(cause), ..self.serving(version, status) })
    }
}
