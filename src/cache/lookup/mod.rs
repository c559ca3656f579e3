//! A GET or HEAD from start to finish: use what is stored, ask the origin, or give up on the cache.

mod consult;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use http::{HeaderMap, Method};

use crate::cache::plan::will_land;
use crate::cache::respond::{Reach, Serving};
use crate::cache::status::{CacheStatus, Outcome};
use crate::cache::{Ask, Engine, Obtained, Problem, Purpose, Response, Unobtainable};
use crate::clock;
use crate::origin::{Failure, Upload};
use crate::policy::freshness::{Freshness, Reuse};
use crate::policy::head::Head;
use crate::policy::storable;
use crate::store::{Entry, Held, VersionId};

/// An object that changes this often during one request is simply passed through.
const ATTEMPTS: usize = 4;
const OPENING_WAIT: std::time::Duration = std::time::Duration::from_millis(500);

impl Engine {
    pub async fn answer(self: &Arc<Self>, ask: Ask, upload: Option<Upload>) -> Response {
        let (ask, began) = (Arc::new(ask), Instant::now());
        let response =
            match matches!(ask.method, Method::GET | Method::HEAD) && !ask.request.is_signed() {
                true => Lookup::new(self, &ask).answer().await,
                false => Box::pin(self.relay_any(ask.clone(), upload)).await,
            };
        let (traffic, status) = (&ask.origin.traffic, response.body().status);
        traffic.requests[status.served() as usize].observe(began.elapsed());
        if status.collapsed {
            traffic.coalesced.add(1);
        }
        response
    }

    /// A version from which the ask's range, or with `whole` any part, can be read.
    pub async fn obtain(
        self: &Arc<Self>,
        ask: &Arc<Ask>,
        whole: bool,
    ) -> Result<Obtained, Unobtainable> {
        let mut lookup = Lookup::new(self, ask);
        let entry = self
            .entry(&ask.origin, ask.target.as_str())
            .await
            .map_err(|failure| Unobtainable::Problem(failure.into()))?;
        let serving = match lookup.obtain(&entry, whole).await {
            Err(Unobtainable::Problem(problem))
                if problem.status.is_server_error() && ask.purpose == Purpose::Read =>
            {
                lookup.pinned_instead(&entry).ok_or(Unobtainable::Problem(problem))?
            }
            obtained => obtained?,
        };
        Ok(Obtained { engine: self.clone(), ask: ask.clone(), serving })
    }

    /// The whole version that a pin keeps, whether or not the origin still has it.
    pub(super) fn pinned(&self, entry: &Arc<Entry>) -> Option<Held> {
        entry.find(|version| version.is_complete() && self.store.standing(version.id).pinned)
    }
}

/// What one attempt has in hand to answer with.
enum Found {
    Version(Serving),
    Response(Response),
    /// Another request's answer did not suit this one.
    Nothing,
}

struct Lookup<'a> {
    engine: &'a Arc<Engine>,
    ask: &'a Arc<Ask>,
    outcome: Outcome,
    /// A version that lacks bytes which it can no longer get.
    unusable: Option<VersionId>,
    /// Whether to wait for another request's contact with the origin.
    shares: bool,
    /// Whether to ask for the whole object, since a range did not bring enough.
    whole: bool,
}

impl<'r> Lookup<'r> {
    fn new(engine: &'r Arc<Engine>, ask: &'r Arc<Ask>) -> Self {
        Self { engine, ask, outcome: Outcome::Bypass, unusable: None, shares: true, whole: false }
    }

    async fn answer(&mut self) -> Response {
        let (engine, ask) = (self.engine, self.ask);
        let bypasses = ask.request.directives.no_store && self.reach().is_ok();
        // A cache that cannot read its index still serves, from the origin.
        let entry = match engine.entry(&ask.origin, ask.target.as_str()) {
            _ if bypasses => None,
            entry if engine.has_opened.load(Relaxed) || self.reach().is_err() => entry.await.ok(),
            entry => Box::pin(self.while_opening(entry)).await,
        };
        let mut answer = self.run(entry.as_ref()).await;
        let origin_failed = match &answer {
            Ok(response) => storable::is_passing_error(response.status()),
            Err(failure) => !matches!(failure, Failure::NotCached | Failure::Forbidden(_)),
        };
        if let Some(serving) =
            entry.filter(|_| origin_failed).and_then(|entry| self.pinned_instead(&entry))
        {
            answer = Box::pin(engine.respond(ask, serving)).await;
        }
        answer.unwrap_or_else(|failure| {
            let asked_origin =
                !matches!(failure, Failure::Offline | Failure::NotCached | Failure::Forbidden(_));
            Problem::from(failure).after(if asked_origin { self.outcome } else { Outcome::Refused })
        })
    }

    /// A pin means available offline, whatever the origin said of staleness.
    fn pinned_instead(&self, entry: &Arc<Entry>) -> Option<Serving> {
        let version = self.engine.pinned(entry)?;
        let stale_by =
            self.freshness(&version, &version.head.load(), clock::now()).stale_by().or(Some(0));
        let outcome = if self.engine.config.offline { Outcome::Hit } else { Outcome::Stale };
        Some(self.serving(version, CacheStatus { stale_by, ..outcome.into() }))
    }

    async fn obtain(&mut self, entry: &Arc<Entry>, whole: bool) -> Result<Serving, Unobtainable> {
        let failed = |failure: Failure| Unobtainable::Problem(failure.into());
        for _ in 0..ATTEMPTS {
            let serving = match self.find(entry).await.map_err(failed)? {
                Found::Version(serving) => serving,
                Found::Response(response) if response.status().is_success() => {
                    return Err(Unobtainable::Uncacheable(Box::new(response)));
                }
                Found::Response(response) => {
                    return Err(Unobtainable::answered(response.status(), response.headers()));
                }
                Found::Nothing => continue,
            };
            let (version, head) = (&serving.version, serving.version.head.load_full());
            if !head.status.is_success() {
                return Err(Unobtainable::answered(head.status, &head.headers));
            }
            let mut spans = self.ask.request.ranges.resolve(version.length());
            if whole || self.ask.request.ranges.0.is_empty() {
                spans = smallvec::smallvec![crate::policy::range::Span {
                    start: 0,
                    end: version.length()
                }];
            }
            if version.is_resumable() || will_land(version, &spans, true) {
                return Ok(serving);
            }
            (self.unusable, self.shares) = (Some(version.id), false);
            self.whole |= serving.fetched_for_this;
        }
        Err(failed(Failure::Changed))
    }

    async fn run(&mut self, entry: Option<&Arc<Entry>>) -> Result<Response, Failure> {
        let (engine, ask) = (self.engine, self.ask);
        for attempt in 0..ATTEMPTS {
            let Some(entry) = entry else { break };
            let serving = match self.find(entry).await? {
                Found::Version(serving) => serving,
                Found::Response(response) => return Ok(response),
                Found::Nothing => continue,
            };
            let (version, own) = (serving.version.clone(), serving.fetched_for_this);
            self.outcome = if serving.status.outcome == Outcome::Hit {
                Outcome::Partial
            } else {
                serving.status.outcome
            };
            match engine.respond(ask, serving).await {
                // Nothing was sent yet, so the client need not know.
                Err(Failure::Changed)
                    if version.is_resumable() || ask.request.ranges.0.len() < 2 =>
                {
                    self.unusable = Some(version.id);
                    self.shares &= attempt == 0;
                    self.whole |= own && (attempt > 0 || !version.is_resumable());
                }
                // The origin can cut several ranges from one version itself, and explain its own refusal.
                Err(Failure::Changed) => break,
                Err(Failure::Status { status, .. }) if !storable::is_passing_error(status) => break,
                done => return done,
            }
        }
        self.reach()?;
        Box::pin(engine.relay(ask, self.outcome)).await
    }

    /// A large index can take seconds to open, and the origin need not wait for that.
    async fn while_opening(
        &self,
        entry: impl Future<Output = Result<Arc<Entry>, Failure>>,
    ) -> Option<Arc<Entry>> {
        tokio::time::timeout(OPENING_WAIT, self.engine.store.opening()).await.ok()?;
        self.engine.has_opened.store(true, Relaxed);
        entry.await.ok()
    }

    fn reach(&self) -> Reach {
        match self.ask.request.directives.only_if_cached {
            _ if self.engine.config.offline => Err(Failure::Offline),
            true => Err(Failure::NotCached),
            false => Ok(()),
        }
    }

    fn suits(&self, version: &crate::store::Version) -> bool {
        Some(version.id) != self.unusable && self.ask.is_suited_by(version)
    }

    fn freshness<'a>(&'a self, version: &Held, head: &'a Head, now: u64) -> Freshness<'a> {
        Freshness::new(head, &self.ask.request, self.ask.rules(), version.entry.spread(), now)
    }

    fn serving(&self, version: Held, status: CacheStatus) -> Serving {
        Serving {
            version,
            status,
            reach: self.reach(),
            own_headers: HeaderMap::new(),
            fetched_for_this: false,
            now: clock::now(),
        }
    }

    async fn find(&mut self, entry: &Arc<Entry>) -> Result<Found, Failure> {
        let Some(version) = entry.find(|version| self.suits(version)) else {
            if self.unusable.is_none() {
                self.outcome = match entry.is_empty() {
                    _ if self.ask.request.is_personal() => Outcome::Bypass,
                    true => Outcome::UriMiss,
                    false => Outcome::VaryMiss,
                };
            }
            return Box::pin(self.consult_origin(entry, None)).await;
        };
        let mut serving = self.serving(version, Outcome::Hit.into());
        let head = serving.version.head.load();
        let freshness = self.freshness(&serving.version, &head, serving.now);
        serving.status.stale_by = freshness.stale_by();
        match freshness.reuse() {
            Reuse::Now => {}
            _ if self.engine.config.offline => {}
            Reuse::WhileRevalidating if self.ask.purpose == Purpose::Client => {
                self.revalidate_in_background(entry, &serving.version)
            }
            reuse => {
                drop(head);
                self.outcome =
                    if reuse == Reuse::Refused { Outcome::Request } else { Outcome::Stale };
                return Box::pin(self.consult_origin(entry, Some(serving.version))).await;
            }
        }
        Ok(Found::Version(serving))
    }
}
