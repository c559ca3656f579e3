//! Asking the origin on a request's behalf: alone or for a crowd, and what to do when it fails.

use super::{Found, Lookup};
use crate::cache::contact::{Contact, Errand, Manner};
use crate::cache::gate::{Leader, Question, Turn};
use crate::cache::respond::Serving;
use crate::cache::status::CacheStatus;
use crate::clock;
use crate::origin::Failure;
use crate::policy::freshness::{Outage, Reuse};
use crate::policy::storable;
use crate::policy::vary::Selector;
use crate::store::{Entry, Held};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

impl Lookup<'_> {
    fn errand(&self, entry: &Arc<Entry>, stored: Option<Held>) -> Errand {
        let expects_pass =
            self.ask.request.is_personal() || entry.uncacheable_until.load(Relaxed) > clock::now();
        let manner = match stored {
            _ if self.whole => Manner::Whole,
            None if expects_pass => Manner::AsSent,
            _ => Manner::Widened,
        };
        Errand {
            ask: self.ask.clone(),
            entry: entry.clone(),
            generation: entry.generation(),
            stored,
            manner,
        }
    }

    fn turn(&self, errand: &Errand) -> Turn {
        let request = &self.ask.request;
        // Any variant tells which headers the origin chooses by.
        let known = errand
            .entry
            .find(|_| true)
            .and_then(|any| Selector::new(request, &any.head.load().headers));
        let selector = known
            .unwrap_or(Selector { fields: Vec::new(), credential: request.credential.clone() });
        self.engine.gates.join(Question {
            entry: errand.entry.id,
            generation: errand.generation,
            selector,
        })
    }

    pub(super) fn revalidate_in_background(&self, entry: &Arc<Entry>, version: &Held) {
        let errand = self.errand(entry, Some(version.clone()));
        if let (Ok(()), Turn::Lead(leader)) = (self.reach(), self.turn(&errand)) {
            drop(self.send(errand, Some(leader)));
        }
    }

    /// In a task of its own, so that the answer is stored and shared even if this client leaves.
    fn send(
        &self,
        errand: Errand,
        leader: Option<Leader>,
    ) -> tokio::task::JoinHandle<Option<Result<Contact, Failure>>> {
        let engine = self.engine.clone();
        self.engine.spawn(async move {
            let contact = engine.contact(&errand).await;
            match (leader, &contact) {
                (Some(leader), Ok(Contact::Stored { version, status, shareable: true, .. })) => {
                    leader.share(Ok((version.clone(), *status)))
                }
                (Some(leader), Err(failure)) => leader.share(Err(failure.clone())),
                _ => {}
            }
            contact
        })
    }

    pub(super) async fn consult_origin(
        &mut self,
        entry: &Arc<Entry>,
        stored: Option<Held>,
    ) -> Result<Found, Failure> {
        self.reach()?;
        let _waiting = self.ask.awaiting_origin();
        let (errand, began) = (self.errand(entry, stored.clone()), clock::now());
        // An answer that is already on its way is too old for a client that demands a new one.
        let shares = self.shares
            && errand.manner == Manner::Widened
            && !self.ask.request.directives.no_cache;
        let leader = match shares.then(|| self.turn(&errand)) {
            Some(Turn::Wait(waiter)) => {
                return match waiter.answer().await {
                    Some(Ok((version, status))) => Ok(self.collapse(version, status)),
                    Some(Err(failure)) => self.stand_in(stored, failure),
                    None => {
                        self.shares = false;
                        Ok(Found::Nothing)
                    }
                };
            }
            // The last leader may have finished between this request's look-up and its turn.
            Some(Turn::Lead(_)) if self.has_news(entry, stored.as_ref(), began) => {
                return Ok(Found::Nothing);
            }
            Some(Turn::Lead(leader)) => Some(leader),
            None => None,
        };
        let contact = self
            .send(errand, leader)
            .await
            .ok()
            .flatten()
            .ok_or_else(|| Failure::local("the cache is closing"))?;
        match contact {
            Ok(Contact::Stored { version, status, own_headers, .. }) => {
                let stored = !version.is_removed() && stored.is_none_or(|old| old.id != version.id);
                let status =
                    CacheStatus { origin_status: Some(status), stored, ..self.outcome.into() };
                Ok(Found::Version(Serving {
                    own_headers,
                    fetched_for_this: stored || version.is_removed(),
                    ..self.serving(version, status)
                }))
            }
            Ok(Contact::Unstored { reply, asked }) => {
                let stands_in = |version: &Held| {
                    storable::is_passing_error(reply.status)
                        && self.survives(version, Outage::ServerError)
                };
                if let Some(version) = stored.filter(stands_in) {
                    let cause = Failure::Status { status: reply.status, retry_after: None };
                    return Ok(self.serve_stale(version, cause, Some(reply.status)));
                }
                self.engine.pass_on(self.ask, reply, asked, self.outcome).await.map(Found::Response)
            }
            Err(failure) => self.stand_in(stored, failure),
        }
    }

    fn has_news(&self, entry: &Arc<Entry>, stored: Option<&Held>, began: u64) -> bool {
        entry.find(|version| self.suits(version)).is_some_and(|version| {
            let head = version.head.load();
            stored.is_none_or(|old| old.id != version.id)
                || self.freshness(&version, &head, began).reuse() == Reuse::Now
        })
    }

    /// Uses the answer to another client's request, where nothing made it that client's own.
    fn collapse(&mut self, version: Held, status: http::StatusCode) -> Found {
        let (head, request) = (version.head.load_full(), &self.ask.request);
        if !self.suits(&version) {
            return Found::Nothing;
        }
        let personal = (head.arrival.with_cookie || request.has_cookie || request.authorised)
            && request.credential.is_none();
        if personal && !self.freshness(&version, &head, clock::now()).is_fresh() {
            self.shares = false;
            return Found::Nothing;
        }
        Found::Version(self.serving(
            version,
            CacheStatus { origin_status: Some(status), collapsed: true, ..self.outcome.into() },
        ))
    }

    fn survives(&self, version: &Held, outage: Outage) -> bool {
        self.freshness(version, &version.head.load(), clock::now()).survives(outage)
    }

    fn stand_in(&self, stored: Option<Held>, failure: Failure) -> Result<Found, Failure> {
        let outage = if failure.is_outage() { Outage::Unreachable } else { Outage::ServerError };
        let refused = matches!(failure, Failure::Refused { status, .. } if !storable::is_passing_error(status));
        match stored.filter(|version| !refused && self.survives(version, outage)) {
            Some(version) => Ok(self.serve_stale(version, failure, None)),
            None => Err(failure),
        }
    }

    fn serve_stale(
        &self,
        version: Held,
        cause: Failure,
        origin_status: Option<http::StatusCode>,
    ) -> Found {
        tracing::warn!(%cause, "serving a stored response, as the origin failed");
        let stale_by = self.freshness(&version, &version.head.load(), clock::now()).stale_by();
        let status = CacheStatus { origin_status, stale_by, ..self.outcome.into() };
        Found::Version(Serving { reach: Err(cause), ..self.serving(version, status) })
    }
}
