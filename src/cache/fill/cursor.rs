//! A reader's place in a version. It reports to the planner, and waits for missing bytes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::Fills;
use super::driver::Driver;
use super::planner::{Event, Intent, Link, OriginAccess, ReaderId, Wish};
use super::state::{ReaderState, State};
use crate::cache::request::{Purpose, Request};
use crate::origin::Failure;
use crate::policy::range::{Span, Spec};
use crate::policy::storable::is_gone;
use crate::policy::target::is_signed;
use crate::store::{Lease, VersionHandle};

/// Eviction keeps away from at least this much ahead of a reader.
const LEAST_LEASE: u64 = 1 << 20;
/// How long a player's cached start is held back while the origin confirms what follows.
const CONFIRM_WAIT: Duration = Duration::from_secs(1);

/// Where the next bytes are.
pub enum Ready {
    InMemory(Bytes),
    OnDisk,
    End,
}

enum Step {
    Ready(Ready),
    /// Until something lands, or else until this time.
    Wait(Option<Instant>),
}

pub struct Cursor {
    pub(super) driver: Driver,
    pub(super) request: Arc<Request>,
    pub(super) wish: Wish,
    /// Taken only while the version is incomplete.
    pub(super) id: Option<ReaderId>,
    pub(super) at: u64,
    lease: Lease,
    /// The furthest that anything was fetched ahead for it, or its end if nothing can be fetched again.
    leased_to: u64,
    /// What is fetched because of this reader, and has yet to be read.
    own: Vec<Span>,
    fetched: bool,
}

impl Fills {
    pub(in crate::cache) fn cursor(
        self: &Arc<Self>,
        request: &Arc<Request>,
        version: &VersionHandle,
        span: Span,
        access: OriginAccess,
    ) -> Cursor {
        let intent = match (request.purpose, &request.head.ranges.0[..]) {
            (Purpose::Prefetch | Purpose::Pin, _) => Intent::Job,
            (_, [Spec::From(_)]) if !request.is_from_downloader() => Intent::Stream,
            _ => Intent::Download,
        };
        // An idle client may hold only its window, but what cannot be fetched again must stay. So
        // must what the cache's own work has yet to read, which is never idle.
        let holds_all =
            access.is_err() || !version.is_resumable() || request.purpose != Purpose::Client;
        let leased_to = if holds_all { span.end } else { span.start };
        let namespace = request.namespace();
        let wish = Wish {
            intent,
            link: self.link_of(request, version),
            access,
            read_ahead: request.read_ahead(),
            first_window: 0,
            in_memory: request.fill_buffer(),
            parallel_ranges: namespace.parallel_ranges.min(namespace.origin_connections),
            span,
        };
        Cursor {
            driver: Driver::new(self, version),
            request: request.clone(),
            id: None,
            at: wish.span.start,
            lease: version.lease(leased(wish.span.start, leased_to, &wish)),
            leased_to,
            own: Vec::new(),
            fetched: false,
            wish,
        }
    }

    fn link_of(&self, request: &Request, version: &VersionHandle) -> Link {
        let may_work_once = request.has_ignored_query();
        if version.is_complete() || !(may_work_once || is_signed(request.target.as_str())) {
            return Link::Lasting;
        }
        Link::Expiring { room: self.most_unread, may_work_once }
    }
}

fn leased(at: u64, leased_to: u64, wish: &Wish) -> Span {
    at..leased_to.max(at.saturating_add(LEAST_LEASE)).min(wish.span.end)
}

impl Cursor {
    pub fn owns_first_response(&mut self) {
        self.own.push(self.wish.span.clone());
    }

    /// Whether the origin has been asked for any of its bytes on its behalf.
    pub fn has_fetched(&self) -> bool {
        self.fetched
    }

    pub fn is_done(&self) -> bool {
        self.at >= self.wish.span.end
    }

    pub fn starts_on_disk(&self) -> bool {
        self.driver.version.has(&(self.at..self.at + 1))
    }

    pub fn rest(&self) -> Span {
        self.at..self.wish.span.end.min(self.driver.version.length())
    }

    /// How many of the bytes about to be read were fetched because of this reader.
    pub fn fetched_within(&mut self, read: &Span) -> u64 {
        self.own.retain(|own| own.end > read.start);
        let overlap = |own: &Span| own.end.min(read.end).saturating_sub(own.start.max(read.start));
        self.own.iter().map(overlap).sum::<u64>().min(read.end - read.start)
    }

    /// Feeds the version's checksums with the piece that starts here.
    pub fn hash(&self, piece: &[u8]) {
        Fills::hash_piece(&self.driver.version, &self.driver.fill, self.at, piece);
    }

    pub fn advance_to(&mut self, at: u64) {
        self.at = at;
        self.lease.hold(leased(at, self.leased_to, &self.wish));
        if self.id.is_some() {
            self.tell(|reader| Event::Moved { reader, at, waiting: false });
        }
    }

    /// Starts what read-ahead calls for, without reading anything.
    pub fn look_ahead(&mut self) {
        if self.id.is_none() && !self.driver.version.is_complete() {
            let fill = self.driver.fill.clone();
            self.register(&mut fill.state.lock());
        }
    }

    pub(super) fn tell(&mut self, event: impl FnOnce(ReaderId) -> Event) {
        let fill = self.driver.fill.clone();
        self.report(&mut fill.state.lock(), event);
    }

    fn register(&mut self, state: &mut State) -> ReaderId {
        if let Some(id) = self.id {
            return id;
        }
        let id = *self.id.insert(state.planner.new_reader());
        let request = self.request.clone();
        state.readers.insert(id, ReaderState { request, fetched: Vec::new(), failure: None });
        self.driver.meet_host(state, &self.request);
        let wish = Wish { span: self.at..self.wish.span.end, ..self.wish.clone() };
        self.driver.report(state, Event::Arrived(id, wish));
        if self.at > self.wish.span.start {
            self.driver.report(state, Event::Committed(id));
        }
        self.catch_up(state, id);
        id
    }

    fn report(&mut self, state: &mut State, event: impl FnOnce(ReaderId) -> Event) -> ReaderId {
        let id = self.register(state);
        self.driver.report(state, event(id));
        self.catch_up(state, id);
        id
    }

    /// Takes in what has been fetched for this reader, and keeps eviction away from it.
    fn catch_up(&mut self, state: &mut State, id: ReaderId) {
        if let Some(own) = state.readers.get_mut(&id) {
            self.fetched |= own.fetched.iter().any(|span| span.start < self.wish.span.end);
            self.own.append(&mut own.fetched);
        }
        let needed = state.planner.needed_to(id);
        if needed > self.leased_to {
            self.leased_to = needed;
            self.lease.hold(leased(self.at, needed, &self.wish));
        }
    }

    /// Waits until the origin has answered for the missing bytes, so that a change or a refusal is
    /// found while the response can still start again.
    pub async fn confirm(&mut self) -> Result<(), Failure> {
        if self.id.is_none() || self.wish.access.is_err() {
            return Ok(());
        }
        let (fill, request) = (self.driver.fill.clone(), self.request.clone());
        let _waiting = request.awaiting_origin();
        let has_a_start = self.wish.intent == Intent::Stream && self.starts_on_disk();
        let deadline = has_a_start.then(|| Instant::now() + CONFIRM_WAIT);
        while deadline.is_none_or(|deadline| Instant::now() < deadline) {
            let landed = fill.landed.notified();
            let Step::Wait(retry) = self.confirmation(&mut fill.state.lock())? else { break };
            wait(landed, retry.into_iter().chain(deadline).min()).await;
        }
        self.tell(Event::Committed);
        Ok(())
    }

    fn confirmation(&mut self, state: &mut State) -> Result<Step, Failure> {
        let (id, now) = (self.report(state, Event::Confirming), Instant::now());
        self.failure(state, id)?;
        Ok(if state.planner.is_confirmed(id, now) {
            Step::Ready(Ready::End)
        } else {
            Step::Wait(state.planner.retry_at(id, now).or(Some(now + CONFIRM_WAIT / 4)))
        })
    }

    fn failure(&self, state: &State, id: ReaderId) -> Result<(), Failure> {
        let failure = state.readers.get(&id).and_then(|own| own.failure.clone());
        let Some(failure) = failure else { return Ok(()) };
        let Driver { fills, version, .. } = &self.driver;
        let is_outdated = match failure {
            Failure::Changed => state.planner.is_outdated(),
            // One client's refusal says nothing about the object, unless it asked as anyone would.
            Failure::Status { status, .. } => {
                is_gone(status) && self.request.is_anonymous(&version.entry)
            }
            _ => false,
        };
        // A response that is still in hand will make the version whole, and as good as any hit.
        if is_outdated && !state.planner.flights().iter().any(|flight| flight.is_live()) {
            fills.context.store.remove(version);
        }
        Err(failure)
    }

    /// Waits until there is something to read, or nothing more.
    pub async fn ready(&mut self) -> Result<Ready, Failure> {
        self.wait_for_bytes(true).await
    }

    pub(super) async fn wait_for_bytes(&mut self, is_live: bool) -> Result<Ready, Failure> {
        let (fill, request) = (self.driver.fill.clone(), self.request.clone());
        loop {
            let landed = fill.landed.notified();
            match self.step()? {
                Step::Ready(ready) => return Ok(ready),
                Step::Wait(until) => {
                    let _waiting = is_live.then(|| request.awaiting_origin());
                    wait(landed, until).await;
                }
            }
        }
    }

    fn step(&mut self) -> Result<Step, Failure> {
        let (fill, layout) = (self.driver.fill.clone(), self.driver.version.layout);
        if let Some(failure) = fill.rejected.get() {
            return Err(failure.clone());
        }
        if self.id.is_none() && self.driver.version.is_complete() {
            let ready = if self.rest().is_empty() { Ready::End } else { Ready::OnDisk };
            return Ok(Step::Ready(ready));
        }
        let mut state = fill.state.lock();
        self.register(&mut state);
        let rest = self.rest();
        // The last block waits for its write, so that a client who has the whole answer finds it cached.
        let unwritten = state.planner.is_unwritten(rest.end)
            && !self.driver.version.has(&(rest.end.saturating_sub(1)..rest.end));
        let early = rest.start..if unwritten { layout.floor(rest.end - 1) } else { rest.end };
        if let Some(piece) = state.piece(&early) {
            return Ok(Step::Ready(Ready::InMemory(piece)));
        }
        if rest.is_empty() && !unwritten {
            return Ok(Step::Ready(Ready::End));
        }
        if !rest.is_empty() && self.starts_on_disk() {
            return Ok(Step::Ready(Ready::OnDisk));
        }
        let at = self.at;
        let id = self.report(&mut state, |reader| Event::Moved { reader, at, waiting: true });
        if unwritten {
            state.wake_flights();
        } else {
            self.failure(&state, id)?;
        }
        if self.driver.fills.context.stopping.is_cancelled() {
            return Err(Failure::local("the cache is closing"));
        }
        Ok(Step::Wait(state.planner.retry_at(id, Instant::now())))
    }
}

async fn wait(landed: impl Future<Output = ()>, until: Option<Instant>) {
    match until {
        Some(until) => tokio::time::timeout_at(until.into(), landed).await.unwrap_or_default(),
        None => landed.await,
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        let Some(id) = self.id else { return };
        let mut state = self.driver.fill.state.lock();
        self.driver.report(&mut state, Event::Left(id));
        state.readers.remove(&id);
    }
}
