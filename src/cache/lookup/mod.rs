//! Deciding how a GET or HEAD is answered: use what is stored, ask the origin, or give up on the cache.

mod admit;
mod coalesce;
mod hit;
mod miss;
mod open;
mod twins;
mod upstream;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub use open::{OpenObject, Unavailable};

use super::context::Context;
use super::fill::{Fills, OriginAccess, will_land};
use super::relay;
use super::request::{Purpose, Request};
use super::respond::{CacheStatus, Outcome, Problem, Responder, Response, Serving};
use crate::clock;
use crate::origin::Failure;
use crate::policy::freshness::Freshness;
use crate::policy::reuse::{Occasion, Reuse};
use crate::policy::{content, storable};
use crate::store::{Entry, Role, Version, VersionHandle, VersionId};
use coalesce::Coalescer;

/// An object that changes this often during one request is simply passed through.
const ATTEMPTS: usize = 4;
const OPENING_WAIT: std::time::Duration = std::time::Duration::from_millis(500);

/// What all look-ups share.
pub struct Lookups {
    context: Arc<Context>,
    fills: Arc<Fills>,
    responder: Arc<Responder>,
    coalescer: Coalescer,
    index_has_opened: AtomicBool,
}

impl Lookups {
    pub fn new(context: &Arc<Context>, fills: &Arc<Fills>, responder: &Arc<Responder>) -> Self {
        Self {
            context: context.clone(),
            fills: fills.clone(),
            responder: responder.clone(),
            coalescer: Coalescer::default(),
            index_has_opened: AtomicBool::new(false),
        }
    }

    pub fn hit(&self, request: &Request) -> Option<Response> {
        hit::answer(&self.context.store, request)
    }

    pub async fn answer(&self, request: &Arc<Request>) -> Response {
        Lookup::new(self, request).answer().await
    }

    pub async fn pinned_version(&self, request: &Arc<Request>) -> Option<VersionHandle> {
        let entry = self.context.entry(&request.origin, request.target.as_str()).await.ok()?;
        Some(Lookup::new(self, request).without_origin(&entry)?.version)
    }

    pub async fn open_object(
        &self,
        request: &Arc<Request>,
        whole: bool,
    ) -> Result<OpenObject, Unavailable> {
        let mut lookup = Lookup::new(self, request);
        let entry = self
            .context
            .entry(&request.origin, request.target.as_str())
            .await
            .map_err(|failure| Unavailable::Problem(failure.into()))?;
        let serving = match lookup.open_object(&entry, whole).await {
            Err(Unavailable::Problem(problem))
                if problem.status.is_server_error() && request.purpose == Purpose::Read =>
            {
                lookup.without_origin(&entry).ok_or(Unavailable::Problem(problem))?
            }
            opened => opened?,
        };
        let own = serving.version.clone();
        let serving = lookup.with_twin(serving).await;
        Ok(OpenObject { responder: self.responder.clone(), request: request.clone(), serving, own })
    }
}

fn is_whole_success(version: &Version) -> bool {
    version.is_complete() && version.head.load().status.is_success()
}

/// What one attempt has in hand to answer with.
enum Found {
    Version(Serving),
    Response(Response),
}

struct Lookup<'a> {
    lookups: &'a Lookups,
    context: &'a Arc<Context>,
    request: &'a Arc<Request>,
    outcome: Outcome,
    /// A version that lacks bytes which it can no longer get.
    unusable: Option<VersionId>,
    /// Whether to wait for another request's contact with the origin.
    shares: bool,
    /// Rounds of waiting that brought nothing for this request.
    lost_rounds: usize,
    /// Whether to ask for the whole object, since the cache itself needs more than a range brought.
    whole: bool,
}

impl<'r> Lookup<'r> {
    fn new(lookups: &'r Lookups, request: &'r Arc<Request>) -> Self {
        Self {
            lookups,
            context: &lookups.context,
            request,
            outcome: Outcome::Bypass,
            unusable: None,
            shares: true,
            lost_rounds: 0,
            whole: false,
        }
    }

    async fn answer(&mut self) -> Response {
        let (context, request) = (self.context, self.request);
        let bypasses = request.head.passes_through
            || (request.head.directives.no_store && self.access().is_ok());
        // A cache that cannot read its index still serves, from the origin.
        let entry = match context.entry(&request.origin, request.target.as_str()) {
            _ if bypasses => None,
            entry if self.lookups.index_has_opened.load(Relaxed) || self.access().is_err() => {
                entry.await.ok()
            }
            entry => Box::pin(self.while_opening(entry)).await,
        };
        let mut answer = self.run(entry.as_ref()).await;
        let origin_failed = match &answer {
            Ok(response) => storable::is_transient_error(response.status()),
            Err(failure) => !matches!(failure, Failure::NotCached | Failure::Forbidden(_)),
        };
        if let Some(serving) =
            entry.filter(|_| origin_failed).and_then(|entry| self.without_origin(&entry))
        {
            answer = Box::pin(self.lookups.responder.respond(request, serving)).await;
        }
        answer.unwrap_or_else(|failure| {
            let asked_origin =
                !matches!(failure, Failure::Offline | Failure::NotCached | Failure::Forbidden(_));
            Problem::from(failure).after(if asked_origin { self.outcome } else { Outcome::Refused })
        })
    }

    /// A pin means available offline, whatever the origin said of staleness.
    fn pinned_fallback(&self, entry: &Arc<Entry>) -> Option<Serving> {
        let version = self.context.pinned(entry)?;
        if !self.may_serve(&version, Occasion::Pinned) {
            return None;
        }
        Some(self.standing_in(version))
    }

    fn standing_in(&self, version: VersionHandle) -> Serving {
        let stale_by = self.stale_by(&version).or(Some(0));
        let outcome = if self.is_offline() { Outcome::Hit } else { Outcome::Stale };
        self.serving(version, CacheStatus { stale_by, ..outcome.into() })
    }

    /// A pinned object, however its origin has failed: the pin's version, or a whole later one
    /// that an outage would leave in use.
    fn without_origin(&self, entry: &Arc<Entry>) -> Option<Serving> {
        let pinned = self.pinned_fallback(entry)?;
        let occasion = if self.is_offline() { Occasion::Offline } else { Occasion::Unreachable };
        let later = self.request.choose(entry, occasion, clock::now(), is_whole_success);
        Some(match later.filter(|(_, reuse)| reuse.serves()) {
            Some((later, _)) if pinned.version.role() == Role::Superseded => {
                self.standing_in(later)
            }
            _ => pinned,
        })
    }

    /// Whether a version has superseded a pinned one, and is no match for it: a part, or a 404.
    fn hides_pinned(&self, version: &VersionHandle) -> bool {
        !is_whole_success(version)
            && version.entry.find(|other| other.role() == Role::Superseded).is_some()
            && self
                .pinned_fallback(&version.entry)
                .is_some_and(|pinned| pinned.version.id != version.id)
    }

    /// Without the origin, a reader that got some ranges from the newer version would join two files.
    fn or_pinned(&self, entry: &Arc<Entry>, serving: Serving) -> Serving {
        let lacks_origin = !matches!(serving.access, Ok(()) | Err(Failure::NotCached));
        let yields = lacks_origin && self.hides_pinned(&serving.version);
        yields.then(|| self.pinned_fallback(entry)).flatten().unwrap_or(serving)
    }

    async fn open_object(
        &mut self,
        entry: &Arc<Entry>,
        whole: bool,
    ) -> Result<Serving, Unavailable> {
        let failed = |failure: Failure| Unavailable::Problem(failure.into());
        for _ in 0..ATTEMPTS {
            let serving = match self.find(entry).await.map_err(failed)? {
                Found::Version(serving) => serving,
                Found::Response(response) if response.status().is_success() => {
                    return Err(Unavailable::Uncacheable(Box::new(response)));
                }
                Found::Response(response) => {
                    return Err(Unavailable::answered(response.status(), response.headers()));
                }
            };
            let (version, head) = (&serving.version, serving.version.head.load_full());
            if !head.status.is_success() {
                return Err(Unavailable::answered(head.status, &head.headers));
            }
            let mut spans = self.request.head.ranges.resolve(version.length());
            if whole || self.request.head.ranges.0.is_empty() {
                spans = smallvec::smallvec![crate::policy::range::Span {
                    start: 0,
                    end: version.length()
                }];
            }
            if version.is_resumable() || will_land(version, &spans, true) {
                return Ok(serving);
            }
            self.unusable = Some(version.id);
            self.shares = false;
            self.whole |= serving.fetched_for_this;
        }
        Err(failed(Failure::Changed))
    }

    async fn run(&mut self, entry: Option<&Arc<Entry>>) -> Result<Response, Failure> {
        let (context, request) = (self.context, self.request);
        for attempt in 0..ATTEMPTS {
            let Some(entry) = entry else { break };
            let serving = match self.find(entry).await? {
                Found::Version(serving) => self.or_pinned(entry, serving),
                Found::Response(response) => return Ok(response),
            };
            let (version, own) = (serving.version.clone(), serving.fetched_for_this);
            self.outcome = if serving.status.outcome == Outcome::Hit {
                Outcome::Partial
            } else {
                serving.status.outcome
            };
            match self.lookups.responder.respond(request, self.with_twin(serving).await).await {
                // Nothing was sent yet, so the client need not know.
                Err(Failure::Changed)
                    if (version.is_resumable() || request.head.ranges.0.len() < 2)
                        && !(own && (attempt > 0 || !version.is_resumable())) =>
                {
                    self.unusable = Some(version.id);
                    self.shares &= attempt == 0;
                }
                // The origin can cut what the cache cannot join, and explain its own refusal.
                Err(Failure::Changed) => break,
                Err(Failure::Status { status, .. }) if !storable::is_transient_error(status) => {
                    Box::pin(self.lookups.fills.make_way(request)).await;
                    break;
                }
                done => return done,
            }
        }
        self.access()?;
        Box::pin(relay::as_sent(context, request, self.outcome)).await
    }

    /// A large index can take seconds to open, and the origin need not wait for that.
    async fn while_opening(
        &self,
        entry: impl Future<Output = Result<Arc<Entry>, Failure>>,
    ) -> Option<Arc<Entry>> {
        tokio::time::timeout(OPENING_WAIT, self.context.store.opening()).await.ok()?;
        self.lookups.index_has_opened.store(true, Relaxed);
        entry.await.ok()
    }

    /// Takes the bytes from another URL's version, if that has the same content and this one lacks some.
    async fn with_twin(&self, serving: Serving) -> Serving {
        let (version, request) = (&serving.version, self.request);
        if !version.is_complete()
            && let Some(digest) = content::digest_of(&version.head.load().headers)
            && let Some(twin) = Box::pin(twins::find(self.context, request, digest)).await
            && twin.length() == version.length()
        {
            // Nothing that this URL's origin sends may be joined to the twin.
            let access = Err(Failure::Changed);
            return Serving {
                head: Some(serving.head()),
                version: twin,
                access,
                fetched_for_this: false,
                content: None,
                ..serving
            };
        }
        serving
    }

    fn is_offline(&self) -> bool {
        self.context.config.offline || self.request.head.offline
    }

    fn access(&self) -> OriginAccess {
        if self.is_offline() {
            Err(Failure::Offline)
        } else if self.request.head.directives.only_if_cached {
            Err(Failure::NotCached)
        } else {
            Ok(())
        }
    }

    fn may_serve(&self, version: &VersionHandle, occasion: Occasion) -> bool {
        self.request.reuse(&version.entry, version, occasion, clock::now()).serves()
    }

    fn stale_by(&self, version: &VersionHandle) -> Option<u64> {
        let (head, request) = (version.head.load(), self.request);
        Freshness::new(&head, &request.head, request.rules(), version.entry.spread(), clock::now())
            .stale_by()
    }

    fn choose(&self, entry: &Arc<Entry>) -> Option<(VersionHandle, Reuse)> {
        let occasion = if self.is_offline() { Occasion::Offline } else { Occasion::Lookup };
        self.request
            .choose(entry, occasion, clock::now(), |version| Some(version.id) != self.unusable)
    }

    fn serving(&self, version: VersionHandle, status: CacheStatus) -> Serving {
        Serving::new(version, status, self.access())
    }

    async fn find(&mut self, entry: &Arc<Entry>) -> Result<Found, Failure> {
        loop {
            let stored = match self.choose(entry) {
                Some((version, _)) if version.is_landing() => {
                    Box::pin(self.lookups.fills.await_landing(&version)).await;
                    continue;
                }
                Some((version, Reuse::WhileRevalidating))
                    if self.request.purpose != Purpose::Client =>
                {
                    Some((version, Reuse::Stale))
                }
                // Only asking shows whether the origin is there to give the rest.
                Some((version, reuse))
                    if reuse.serves()
                        && self.request.purpose == Purpose::Client
                        && self.access().is_ok()
                        && self.hides_pinned(&version) =>
                {
                    Some((version, Reuse::CheckClient))
                }
                Some((version, reuse)) if reuse.serves() => {
                    if reuse == Reuse::WhileRevalidating {
                        self.revalidate_in_background(entry, &version);
                    }
                    let stale_by = self.stale_by(&version).filter(|_| reuse != Reuse::Fresh);
                    let status = CacheStatus { stale_by, ..Outcome::Hit.into() };
                    return Ok(Found::Version(self.serving(version, status)));
                }
                stored => stored,
            };
            self.outcome = match stored {
                Some((_, Reuse::Refused)) => Outcome::Request,
                Some(_) => Outcome::Stale,
                None if self.unusable.is_some() => self.outcome,
                None if self.request.head.expects_own_answer(self.request.rules()) => {
                    Outcome::Bypass
                }
                None if entry.is_empty() => Outcome::UriMiss,
                None if entry.find(|any| !any.head.load().arrival.by_head).is_none() => {
                    Outcome::Partial
                }
                None => Outcome::VaryMiss,
            };
            if let Some(found) = Box::pin(self.fetch(entry, stored)).await? {
                return Ok(found);
            }
        }
    }
}
