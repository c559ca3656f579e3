//! A flight: one response on its way from the origin to readers and to the disk.
//!
//! It is a task of its own, so it outlives the reader that began it. It reads, rests and closes as
//! the planner says, and reports what lands, what is written and how it ends.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use http_body_util::BodyExt;
use tokio::sync::Notify;
use tokio::task::JoinHandle;
use tokio::time::Instant;

use super::download::{RangeBody, RangeRequest};
use super::driver::Driver;
use super::planner::{Event, FlightId, Setback, TICK};
use super::state::{FlightState, Mode, State};
use super::tail::Tail;
use crate::cache::request::Request;
use crate::origin::Failure;
use crate::policy::digest;
use crate::store::{Lease, Pieces, Store, UNKNOWN};

/// Bytes wait no longer than this for a batch to fill. It is also a resting flight's tick.
const WRITE_DELAY: Duration = Duration::from_millis(100);

pub enum Start {
    Ask(RangeRequest),
    Adopt(Box<RangeBody>),
}

/// The offset up to which a write went, and why the store refused it if it did.
type Written = (u64, Result<(), String>);

/// Starts a flight's task. `tail` has the start of its first block, if it begins within one.
pub fn spawn(
    driver: &Driver,
    state: &mut State,
    id: FlightId,
    request: &Arc<Request>,
    tail: Tail,
    start: Start,
) {
    let mut unsaved = Pieces::default();
    tail.pieces().for_each(|piece| unsaved.push(piece));
    let wake = Arc::new(Notify::new());
    state.flights.insert(id, FlightState { mode: Mode::Read, tail, wake: wake.clone() });
    let flight = Flight {
        driver: driver.clone(),
        request: request.clone(),
        id,
        wake,
        next: match &start {
            Start::Ask(asked) => asked.span.start,
            Start::Adopt(response) => response.span.start,
        },
        unsaved,
        writing: None,
        last_write: Instant::now(),
        _lease: driver.version.lease(0..0),
    };
    driver.fills.context.tasks.spawn(flight.run(start));
    driver.complete_if_small(state, request);
}

struct Flight {
    driver: Driver,
    request: Arc<Request>,
    id: FlightId,
    wake: Arc<Notify>,
    next: u64,
    /// The bytes just before `next` that no write has taken yet. They start at a block edge.
    unsaved: Pieces,
    writing: Option<JoinHandle<Written>>,
    last_write: Instant,
    /// Keeps a version with no blocks yet from being evicted as empty.
    _lease: Lease,
}

impl Flight {
    async fn run(mut self, start: Start) {
        let (fills, version) = (self.driver.fills.clone(), self.driver.version.clone());
        let stopping = &fills.context.stopping;
        fills.active.add(&version, self.id);
        let closing = || Err(Setback::Failed(Failure::local("the cache is closing")));
        let outcome = stopping.run_until_cancelled(self.fly(start)).await.unwrap_or_else(closing);
        for _ in 0..2 {
            self.finish_write().await;
            self.start_write();
        }
        self.conclude(outcome.err());
        fills.active.remove(&version, self.id);
        // Readers may still need bytes that only the tail has, and only ticks let go of them.
        while self.mode().is_some() && !stopping.is_cancelled() {
            if tokio::time::timeout(WRITE_DELAY, self.wake.notified()).await.is_err() {
                self.report(Event::Tick);
            }
        }
    }

    fn report(&self, event: Event) {
        self.driver.report(&mut self.driver.fill.state.lock(), event);
    }

    /// None once the planner has forgotten this flight.
    fn mode(&self) -> Option<Mode> {
        Some(self.driver.fill.state.lock().flights.get(&self.id)?.mode)
    }

    async fn fly(&mut self, start: Start) -> Result<(), Setback> {
        let response = match start {
            Start::Adopt(response) => *response,
            Start::Ask(asked) => match Box::pin(self.ask(asked)).await? {
                Some(response) => response,
                None => return Ok(()),
            },
        };
        self.read(response).await.map_err(Setback::Failed)
    }

    /// None if the flight is closed before the origin answers.
    async fn ask(&mut self, asked: RangeRequest) -> Result<Option<RangeBody>, Setback> {
        let (driver, request) = (self.driver.clone(), self.request.clone());
        let resolved_url = driver.fill.state.lock().resolved_url.clone();
        let answer = driver.fills.request_range(&request, &driver.version, asked, resolved_url);
        let mut answer = std::pin::pin!(answer);
        let (response, ranges) = loop {
            if self.mode() == Some(Mode::Close) {
                return Ok(None);
            }
            tokio::select! {
                answer = &mut answer => break answer?,
                () = self.wake.notified() => {}
                () = tokio::time::sleep(TICK) => self.report(Event::Tick),
            }
        };
        let mut state = driver.fill.state.lock();
        let Some(own) = state.flights.get_mut(&self.id).filter(|own| own.mode != Mode::Close)
        else {
            return Ok(None);
        };
        if response.span.start < self.next {
            own.tail = Tail::default();
            self.unsaved = Pieces::default();
            self.next = response.span.start;
        }
        let answer = response.register(&mut state, ranges);
        driver.report(&mut state, Event::Answered(self.id, answer));
        drop(state);
        driver.fill.landed.notify_waiters();
        Ok(Some(response))
    }

    async fn read(&mut self, mut response: RangeBody) -> Result<(), Failure> {
        response.span.end = response.span.end.min(self.driver.version.length());
        self.request.size_pieces(&response.body);
        let batch = self.request.fill_buffer() as usize;
        let mut tick = std::pin::pin!(tokio::time::sleep(TICK));
        loop {
            let (mode, awaited) = self.survey();
            if mode == Mode::Close {
                return Ok(());
            }
            response.body.hasten_if(|| self.driver.fill.state.lock().has_client());
            let is_full = self.unsaved.remaining() >= batch;
            let is_due = awaited || mode == Mode::Rest || self.last_write.elapsed() >= WRITE_DELAY;
            // The last blocks wait for the close, which shows that the body was as long as labelled.
            let at_end = response.span.is_empty();
            if !at_end && (is_full || is_due) {
                self.start_write();
            }
            let reads = at_end || (mode == Mode::Read && self.unsaved.remaining() < batch);
            tokio::select! {
                biased;
                written = async { self.writing.as_mut()?.await.ok() }, if self.writing.is_some() => {
                    if self.unsaved.remaining() >= batch {
                        self.report(Event::DiskBound);
                    }
                    self.record_write(written);
                }
                () = &mut tick => {
                    self.report(Event::Tick);
                    let period = if mode == Mode::Rest { WRITE_DELAY } else { TICK };
                    tick.as_mut().reset(Instant::now() + period);
                }
                frame = response.body.frame(), if reads => match frame.transpose()? {
                    Some(frame) => self.take(&mut response, frame)?,
                    None => return self.check_end(&response),
                },
                () = self.wake.notified() => {}
            }
        }
    }

    /// What the planner wants of this flight, and whether a reader waits for its next write.
    fn survey(&self) -> (Mode, bool) {
        let state = self.driver.fill.state.lock();
        let mode = state.flights.get(&self.id).map_or(Mode::Close, |own| own.mode);
        let unsaved_from = self.next - self.unsaved.remaining() as u64;
        let whole_blocks = self.driver.version.layout.floor(self.next);
        (mode, state.planner.awaits_write(unsaved_from, whole_blocks))
    }

    fn take(
        &mut self,
        response: &mut RangeBody,
        frame: http_body::Frame<Bytes>,
    ) -> Result<(), Failure> {
        let Driver { fills, version, .. } = &self.driver;
        let bytes = match frame.into_data() {
            Ok(bytes) => bytes,
            Err(frame) => {
                let trailers = frame.into_trailers().unwrap_or_default();
                let stated = digest::stated(&trailers, response.is_all);
                fills.context.store.state_checksums(version, stated);
                return Ok(());
            }
        };
        response.span.start += bytes.len() as u64;
        if response.span.start > response.span.end.min(version.length()) {
            // Then its label was wrong, and so may be every byte that it gave.
            self.unsaved = Pieces::default();
            return Err(fills.reject(version, "its body is longer than it said"));
        }
        if !bytes.is_empty() {
            self.land(bytes);
        }
        Ok(())
    }

    fn land(&mut self, bytes: Bytes) {
        // A few bytes must not keep a whole read buffer alive.
        let bytes = if bytes.len() < 4096 { Bytes::copy_from_slice(&bytes) } else { bytes };
        let (offset, length) = (self.next, bytes.len() as u64);
        let before_first_edge = if self.unsaved.has_remaining() {
            0
        } else {
            self.driver.version.layout.ceil(offset) - offset
        };
        self.unsaved.push(bytes.slice(before_first_edge.min(length) as usize..));
        self.next += length;
        let mut state = self.driver.fill.state.lock();
        if let Some(own) = state.flights.get_mut(&self.id) {
            own.tail.push(offset, bytes);
        }
        self.driver.report(&mut state, Event::Landed { flight: self.id, bytes: length });
        drop(state);
        self.driver.fill.landed.notify_waiters();
    }

    fn check_end(&self, response: &RangeBody) -> Result<(), Failure> {
        if response.span.end == UNKNOWN {
            self.driver.fills.context.store.set_length(&self.driver.version, self.next);
        } else if !response.span.is_empty() {
            return Err(response.body.broken("the body is shorter than it said"));
        }
        Ok(())
    }

    /// Starts writing the whole blocks that have landed, unless a write is under way.
    fn start_write(&mut self) {
        let Driver { fills, version, .. } = &self.driver;
        let from = self.next - self.unsaved.remaining() as u64;
        let is_last = self.next == version.length();
        let to = if is_last { self.next } else { version.layout.floor(self.next) };
        if self.writing.is_some() || to <= from {
            return;
        }
        self.last_write = Instant::now();
        let content = self.unsaved.split_to((to - from) as usize);
        let inline = Store::writes_inline(version);
        if !inline && version.is_removed() && !self.may_spool(to - from) {
            return self.record_write(Some((to, Err("the version has been removed".into()))));
        }
        let (store, version) = (fills.context.store.clone(), version.clone());
        let write = move || {
            let outcome = store.write(&version, version.layout.block_at(from), content);
            (to, outcome.map_err(|error| error.to_string()))
        };
        if inline {
            self.record_write(Some(write()));
        } else {
            self.writing = Some(fills.context.tasks.spawn_blocking(write));
        }
    }

    /// A removed version's bytes are worth the disk only so that its readers need not keep in
    /// step. They cannot be evicted, so they get no more than half of it.
    fn may_spool(&self, bytes: u64) -> bool {
        if self.driver.fill.state.lock().planner.reader_count() < 2 {
            return false;
        }
        let room = self.driver.fills.context.store.room_to_keep();
        let mut state = self.driver.fill.state.lock();
        state.spooled += bytes;
        state.spooled <= room / 2
    }

    async fn finish_write(&mut self) {
        if let Some(writing) = &mut self.writing {
            let written = writing.await.ok();
            self.record_write(written);
        }
    }

    fn record_write(&mut self, written: Option<Written>) {
        self.writing = None;
        let (to, outcome) = written.unwrap_or_else(|| {
            (self.next - self.unsaved.remaining() as u64, Err("the write was lost".into()))
        });
        let mut state = self.driver.fill.state.lock();
        let stored = outcome.is_ok();
        if let Err(cause) = outcome {
            state.refusals = (state.refusals.0 + 1, cause);
        }
        self.driver.report(&mut state, Event::Written { flight: self.id, to, stored });
        drop(state);
        self.driver.fill.landed.notify_waiters();
    }

    fn conclude(&self, setback: Option<Setback>) {
        let Driver { fills, version, fill } = &self.driver;
        if let Some(Setback::Failed(failure)) = &setback {
            tracing::debug!(%failure, at = self.next, "a fill failed");
            match failure {
                // Nothing says which of its bytes are the bad ones.
                Failure::FailedInTrailer(_) => {
                    fills.reject(version, &failure.to_string());
                }
                Failure::Broken { .. } | Failure::Timeout { .. } => {
                    self.request.origin.prefer_next_server();
                }
                _ => {}
            }
        }
        if version.length() == UNKNOWN && !version.is_resumable() {
            fills.context.store.remove(version);
        }
        self.report(Event::Ended(self.id, setback));
        fill.landed.notify_waiters();
    }
}
