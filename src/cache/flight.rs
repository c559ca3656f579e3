//! A flight: one stretch of a version on its way from the origin to readers and to the disk.
//!
//! It is a task of its own, so it outlives the reader that began it. It reads only while some
//! reader wants what comes next, and if its response breaks or ends early it asks for the rest.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use http_body_util::BodyExt;
use tokio::task::JoinHandle;
use tokio::time::{Instant, Interval, MissedTickBehavior};

use super::fill::{Fill, Progress, RangeSupport, State, TAIL_LIMIT};
use super::leg::{self, Leg};
use super::plan::Interest;
use super::reader::Reader;
use super::{Ask, Engine};
use crate::origin::Failure;
use crate::policy::digest;
use crate::policy::range::Span;
use crate::policy::storable::is_passing_error;
use crate::store::{Held, Lease, Pieces, Store, UNKNOWN};

/// Large enough that the hand-over to the blocking pool and a disk's latency cost little.
const WRITE_BATCH: usize = 1 << 20;
const TICK: Duration = Duration::from_millis(100);
/// How long a flight waits for a reader to turn up or come back.
const DESERTED: Duration = Duration::from_millis(400);
/// How long a paused player keeps a connection that could be opened again.
const LONGEST_REST: Duration = Duration::from_secs(20);

const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(15);
/// Failures in a row before giving up. A transfer under way is worth more patience than one not begun.
const TRIES_BEFORE_START: u32 = 5;
const TRIES_UNDER_WAY: u32 = 8;

/// Makes a flight of a response that a first contact brought.
pub fn adopt(
    engine: &Arc<Engine>,
    ask: &Arc<Ask>,
    version: &Held,
    leg: Leg,
    support: RangeSupport,
) {
    let fill = version.attachment::<Fill>();
    let mut state = fill.state.lock();
    state.ranges = support;
    // What surely fits is read back once the trailer has named its algorithm, which is far cheaper.
    if leg.announces_checksum && version.length() > engine.read_ahead.size {
        fill.hashing.lock().get_or_insert_with(super::verify::Running::of_every_kind);
    }
    let id = state.add_flight(leg.span.clone());
    answered(&mut state, id, &leg);
    start(engine, ask, version, &mut state, id, Some(leg));
}

/// Starts a flight for `span`, and returns its id.
pub fn launch(
    engine: &Arc<Engine>,
    ask: &Arc<Ask>,
    version: &Held,
    state: &mut State,
    span: Span,
) -> u64 {
    let id = state.add_flight(span);
    start(engine, ask, version, state, id, None);
    id
}

fn start(
    engine: &Arc<Engine>,
    ask: &Arc<Ask>,
    version: &Held,
    state: &mut State,
    id: u64,
    leg: Option<Leg>,
) {
    let mut tick = tokio::time::interval_at(Instant::now() + TICK, TICK);
    tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let next = state.flight(id).map_or(0, |flight| flight.next);
    let parts = (engine.clone(), ask.clone(), version.clone(), version.lease(0..0));
    let flight = move || {
        let (engine, ask, version, _lease) = parts;
        Flight {
            engine,
            ask,
            fill: version.attachment(),
            version,
            id,
            next,
            unsaved: Pieces::default(),
            writing: None,
            tick,
            _lease,
        }
    };
    // A runtime that is shutting down drops a new task at once, and `Flight::drop` takes the lock
    // that the caller holds. So the task is given only the parts, and makes the flight when it runs.
    engine.tasks.spawn(async move { Flight::run(flight(), leg).await });
    let small = version.length() < ask.namespace().fill_below && !Store::writes_inline(version);
    if small && !version.is_removed() && !std::mem::replace(&mut state.completing, true) {
        drop(engine.spawn(Reader::complete(engine.clone(), ask.clone(), version.clone())));
    }
}

fn answered(state: &mut State, id: u64, leg: &Leg) {
    state.headroom = Some(leg.body.headroom());
    (state.latency, state.shortcut) = (leg.latency, leg.shortcut.clone());
    if let Some(flight) = state.flight(id) {
        flight.last_moved = Instant::now();
        flight.answered.get_or_insert(flight.last_moved);
    }
}

impl Engine {
    /// Removes a version whose bytes are known to be wrong, and fails those who are reading it.
    pub fn condemn(&self, version: &Held, cause: &str) -> Failure {
        let (failure, fill) = (Failure::BadAnswer(cause.into()), version.attachment::<Fill>());
        fill.condemned.get_or_init(|| failure.clone());
        self.store.discard(version);
        fill.landed.notify_waiters();
        failure
    }
}

/// Why a leg ended without an error.
enum Pumped {
    /// The flight has all that it set out for, or all that anyone wants.
    Finished,
    /// The origin sent less than was asked for.
    Short,
}

struct Flight {
    engine: Arc<Engine>,
    ask: Arc<Ask>,
    version: Held,
    fill: Arc<Fill>,
    id: u64,
    next: u64,
    /// The bytes just before `next` that no write has taken yet. They start at a block edge.
    unsaved: Pieces,
    /// The write under way, which ends with the offset that it settles.
    writing: Option<JoinHandle<(u64, Result<(), String>)>>,
    tick: Interval,
    _lease: Lease,
}

impl Flight {
    async fn run(mut self, first: Option<Leg>) {
        self.progress(|flight| flight.started = true);
        self.engine.underway.add(&self.version, self.id);
        let stopping = self.engine.stopping.clone();
        let outcome = stopping.run_until_cancelled(self.fly(first)).await.unwrap_or(Ok(()));
        for _ in 0..2 {
            self.finish_write().await;
            self.save();
        }
        self.conclude(outcome);
        // Readers may still need bytes that only the tail has.
        while self.fill.state.lock().trim_tail(self.id, &self.version) > 0
            && !stopping.is_cancelled()
        {
            tokio::select! {
                () = self.fill.wanted.notified() => {}
                _ = self.tick.tick() => {}
            }
        }
    }

    fn progress<T>(&self, change: impl FnOnce(&mut Progress) -> T) -> Option<T> {
        self.fill.state.lock().flight(self.id).map(change)
    }

    async fn fly(&mut self, mut first: Option<Leg>) -> Result<(), Failure> {
        let (mut failures, mut under_way) = (0, first.is_some());
        loop {
            let before = self.next;
            let leg = match first.take() {
                Some(leg) => Ok(Some(leg)),
                None => self.request().await,
            };
            let pumped = match leg {
                Ok(Some(leg)) => self.pump(leg).await,
                Ok(None) => Ok(Pumped::Finished),
                Err(failure) => Err(failure),
            };
            if self.next > before {
                (failures, under_way) = (0, true);
            }
            let failure = match pumped {
                Ok(Pumped::Finished) => return Ok(()),
                Ok(Pumped::Short) if self.next > before => continue,
                Ok(Pumped::Short) => {
                    Failure::BadAnswer("it sent none of the bytes asked for".into())
                }
                Err(failure) => failure,
            };
            if !under_way && self.was_one_lane_too_many(&failure) {
                return Ok(());
            }
            // A time-out has cost the reader much waiting already.
            failures += if matches!(failure, Failure::Timeout { .. } | Failure::Busy { .. })
                && !under_way
            {
                TRIES_BEFORE_START
            } else {
                1
            };
            failures += if matches!(failure, Failure::Timeout { .. }) { 2 } else { 0 };
            let backoff = FIRST_BACKOFF * (1 << (failures - 1).min(6));
            let wait = match failure {
                Failure::Status { status, retry_after } if is_passing_error(status) => {
                    retry_after.unwrap_or_default().max(backoff)
                }
                Failure::Refused { status, .. } if is_passing_error(status) => backoff,
                // Nothing says which of its bytes are the bad ones.
                Failure::Disowned(_) => {
                    return Err(self.engine.condemn(&self.version, &failure.to_string()));
                }
                _ if failure.is_outage() => backoff,
                _ => return Err(failure),
            };
            let tries = if under_way { TRIES_UNDER_WAY } else { TRIES_BEFORE_START };
            if failures >= tries || wait > LONGEST_RETRY_AFTER || !self.version.is_resumable() {
                return Err(failure);
            }
            tracing::debug!(%failure, at = self.next, "resuming a fill");
            if matches!(failure, Failure::Broken { .. } | Failure::Timeout { .. }) {
                self.ask.origin.prefer_next_server();
            }
            self.finish_write().await;
            self.save();
            self.finish_write().await;
            if self.while_wanted(tokio::time::sleep(wait)).await.is_none() {
                return Ok(());
            }
        }
    }

    /// An origin that refuses a further connection has said how many it allows.
    fn was_one_lane_too_many(&self, failure: &Failure) -> bool {
        let mut state = self.fill.state.lock();
        let refused = failure.is_outage()
            || matches!(failure, Failure::Status { .. } | Failure::Refused { .. });
        let too_many = refused && state.lanes.count() > 1;
        if too_many {
            let flying = state
                .flights
                .iter()
                .filter(|flight| !flight.done && flight.answered.is_some())
                .count();
            let fewer = flying.min(state.lanes.count() - 1);
            state.lanes.settle(fewer, Instant::now());
        }
        too_many
    }

    /// Waits for something, unless every reader leaves first.
    async fn while_wanted<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let deserted = async {
            loop {
                tokio::time::sleep(DESERTED).await;
                let state = self.fill.state.lock();
                let own = state.flights.iter().find(|flight| flight.id == self.id);
                if state.demands().next().is_none()
                    || own.is_none_or(|own| state.interest(own, &self.version) == Interest::None)
                {
                    return;
                }
            }
        };
        tokio::select! {
            done = work => Some(done),
            () = deserted => None,
        }
    }

    async fn request(&mut self) -> Result<Option<Leg>, Failure> {
        let request = {
            let mut state = self.fill.state.lock();
            let end =
                state.flight(self.id).map_or(0, |flight| flight.end).min(self.version.length());
            leg::Request {
                ask: &self.ask,
                version: &self.version,
                span: self.next..end,
                support: state.ranges,
                shortcut: state.shortcut.clone(),
            }
        };
        let asked_to = request.span.end;
        if request.span.is_empty() {
            return Ok(None);
        }
        let Some((leg, support)) =
            self.while_wanted(self.engine.request_leg(request)).await.transpose()?
        else {
            return Ok(None);
        };
        let mut state = self.fill.state.lock();
        state.ranges = support;
        answered(&mut state, self.id, &leg);
        if let Some(flight) = state.flight(self.id) {
            // What the origin sends unasked is kept, since asking for it later costs as much again.
            if flight.next == flight.start {
                (flight.start, flight.next, flight.settled, self.next) =
                    (leg.span.start, leg.span.start, leg.span.start, leg.span.start);
            }
            if leg.span.end > asked_to {
                flight.end = leg.span.end.min(self.version.length());
            }
        }
        drop(state);
        self.fill.landed.notify_waiters();
        Ok(Some(leg))
    }

    async fn pump(&mut self, mut leg: Leg) -> Result<Pumped, Failure> {
        leg.span.end = leg.span.end.min(self.version.length());
        let fill = self.fill.clone();
        let (mut idle_since, mut overdue) = (None, false);
        loop {
            let wanted = fill.wanted.notified();
            let (interest, end, awaited) = self.survey(&mut idle_since);
            // At the leg's end only its close is awaited, which shows that it was as long as labelled.
            let closing = leg.span.is_empty();
            let idle = idle_since.map_or(Duration::ZERO, |since: Instant| since.elapsed());
            let can_reopen = || {
                self.version.is_resumable()
                    && self.version.length() != UNKNOWN
                    && fill.state.lock().ranges == RangeSupport::Works
            };
            let gives_up = match interest {
                Interest::None => idle >= DESERTED,
                Interest::Later => {
                    can_reopen()
                        && (idle >= LONGEST_REST || (idle >= TICK && leg.body.is_in_the_way()))
                }
                Interest::Now => {
                    leg.body.is_in_the_way() && fill.state.lock().is_speculative(self.id)
                }
            };
            if !closing && (self.next >= end || gives_up) {
                return Ok(Pumped::Finished);
            }
            if !closing
                && (awaited
                    || overdue
                    || interest != Interest::Now
                    || self.unsaved.remaining() >= WRITE_BATCH)
            {
                overdue &= !self.save();
            }
            let reads =
                closing || (interest == Interest::Now && self.unsaved.remaining() < WRITE_BATCH);
            tokio::select! {
                biased;
                written = async { self.writing.as_mut()?.await.ok() }, if self.writing.is_some() => self.settle(written),
                frame = leg.body.frame(), if reads => match frame.transpose()?.map(http_body::Frame::into_data) {
                    Some(Ok(bytes)) => self.land(&mut leg, bytes)?,
                    Some(Err(frame)) => {
                        let trailers = frame.into_trailers().unwrap_or_default();
                        self.engine.store.state_checksums(&self.version, digest::stated(&trailers, leg.is_all));
                    }
                    None => return self.close(&leg, end),
                },
                () = wanted => {}
                _ = self.tick.tick() => overdue = true,
            }
        }
    }

    /// Returns the readers' interest, the flight's end, and whether a reader waits for a write.
    fn survey(&self, idle_since: &mut Option<Instant>) -> (Interest, u64, bool) {
        let mut state = self.fill.state.lock();
        let held = state.trim_tail(self.id, &self.version);
        state.yield_to_others(self.id, &self.version);
        let Some(own) = state.flights.iter().find(|flight| flight.id == self.id) else {
            return (Interest::None, 0, false);
        };
        let interest = state.interest(own, &self.version).min(if held < TAIL_LIMIT {
            Interest::Now
        } else {
            Interest::Later
        });
        let whole_blocks = self.version.layout.floor(own.next);
        let awaited =
            state.seats.values().any(|seat| own.settled < seat.end && seat.end <= whole_blocks);
        let end = own.end;
        if let Some(own) = state.flight(self.id) {
            own.resting = interest != Interest::Now;
            if own.resting {
                idle_since.get_or_insert_with(Instant::now);
            } else if let Some(since) = idle_since.take() {
                (own.rested, own.last_moved) = (own.rested + since.elapsed(), Instant::now());
            }
        }
        (interest, end, awaited)
    }

    fn land(&mut self, leg: &mut Leg, mut bytes: Bytes) -> Result<(), Failure> {
        let offset = leg.span.start;
        leg.span.start += bytes.len() as u64;
        if leg.span.start > leg.span.end {
            // Then its label was wrong, and so may be every byte that it gave.
            self.unsaved = Pieces::default();
            return Err(self.engine.condemn(&self.version, "its body is longer than it said"));
        }
        bytes.advance((self.next.saturating_sub(offset) as usize).min(bytes.len()));
        if bytes.is_empty() {
            return Ok(());
        }
        // A few bytes must not keep a whole read buffer alive.
        let bytes = if bytes.len() < 4096 { Bytes::copy_from_slice(&bytes) } else { bytes };
        let before_first_edge = if self.unsaved.has_remaining() {
            0
        } else {
            self.version.layout.ceil(self.next) - self.next
        };
        self.unsaved.push(bytes.slice((before_first_edge as usize).min(bytes.len())..));
        self.next += bytes.len() as u64;
        let mut state = self.fill.state.lock();
        state.landed += bytes.len() as u64;
        state.flight(self.id).into_iter().for_each(|flight| flight.land(bytes.clone()));
        drop(state);
        self.fill.landed.notify_waiters();
        Ok(())
    }

    fn close(&mut self, leg: &Leg, end: u64) -> Result<Pumped, Failure> {
        if leg.span.end == UNKNOWN && leg.span.start == self.next {
            self.engine.store.set_length(&self.version, self.next);
        } else if !leg.span.is_empty() {
            return Err(leg.body.broken("the body is shorter than it said"));
        }
        Ok(if self.next >= end.min(self.version.length()) {
            Pumped::Finished
        } else {
            Pumped::Short
        })
    }

    /// Starts writing the whole blocks that have landed. False if there are none or a write is under way.
    fn save(&mut self) -> bool {
        let layout = self.version.layout;
        let from = self.next - self.unsaved.remaining() as u64;
        let to =
            if self.next == self.version.length() { self.next } else { layout.floor(self.next) };
        if self.writing.is_some() || to <= from {
            return false;
        }
        let (store, version, content) = (
            self.engine.store.clone(),
            self.version.clone(),
            self.unsaved.split_to((to - from) as usize),
        );
        let write = move || {
            (
                to,
                store
                    .write(&version, layout.block_at(from), content)
                    .map_err(|error| error.to_string()),
            )
        };
        if Store::writes_inline(&self.version) || self.version.is_removed() {
            self.settle(Some(write()));
        } else {
            self.writing = Some(self.engine.tasks.spawn_blocking(write));
        }
        true
    }

    async fn finish_write(&mut self) {
        if let Some(writing) = &mut self.writing {
            let written = writing.await.ok();
            self.settle(written);
        }
    }

    fn settle(&mut self, written: Option<(u64, Result<(), String>)>) {
        self.writing = None;
        let (to, outcome) = written.unwrap_or_else(|| {
            (self.next - self.unsaved.remaining() as u64, Err("the write was lost".into()))
        });
        let mut state = self.fill.state.lock();
        if let Err(cause) = outcome {
            state.refusals = (state.refusals.0 + 1, cause);
        }
        if let Some(flight) = state.flight(self.id) {
            flight.settled = to;
        }
        drop(state);
        self.fill.landed.notify_waiters();
    }

    /// Tells readers that nothing more will land, and why if that is a failure.
    fn conclude(&self, outcome: Result<(), Failure>) {
        let changed = matches!(outcome, Err(Failure::Changed));
        if changed || self.version.length() == UNKNOWN && !self.version.is_resumable() {
            self.engine.store.remove(&self.version);
        }
        let mut state = self.fill.state.lock();
        state.changed |= changed;
        let Some(own) = state.flight(self.id) else { return };
        let lost = own.settled.min(own.next)..own.end;
        (own.done, own.resting) = (true, true);
        if let Err(failure) = outcome {
            tracing::debug!(%failure, at = self.next, "a fill failed");
            for seat in state
                .seats
                .values_mut()
                .filter(|seat| seat.at < lost.end && seat.horizon > lost.start)
            {
                seat.failure =
                    Some((failure.clone(), seat.waiting && seat.joined == Some(self.id)));
            }
        }
        drop(state);
        self.fill.landed.notify_waiters();
    }
}

/// However the task ends, no reader goes on waiting for it.
impl Drop for Flight {
    fn drop(&mut self) {
        self.engine.underway.remove(&self.version, self.id);
        self.fill.state.lock().flights.retain(|flight| flight.id != self.id);
        self.fill.landed.notify_waiters();
    }
}
