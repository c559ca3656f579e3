//! Reads one span of a version in order: from a flight's tail, from the disk, or after waiting for
//! a flight that it joins or starts.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;

use super::fill::{Fill, Seat, State};
use super::respond::Reach;
use super::window::Window;
use super::{Ask, Engine, Purpose, flight};
use crate::clock;
use crate::origin::Failure;
use crate::policy::range::Span;
use crate::store::{Held, Lease, UNKNOWN};

/// With more readers than this, pieces shrink so that memory stays level.
const CROWD: usize = 32;
/// Flights that one reader keeps going: the one it follows, and one that hides the next round trip.
const LANES: usize = 2;
/// The least read-ahead past the end of a range that continues an earlier one.
const FIRST_AHEAD: u64 = 128 << 10;
/// A flight for a run of ranges asks for this many times the run so far, so round trips grow rare.
const RUN_FACTOR: u64 = 4;
/// How often a reader that bet on a flight checks the bet.
const RECHECK: Duration = Duration::from_millis(20);
/// How long cached bytes are held back while the origin confirms the missing ones.
const CONFIRM_WAIT: Duration = Duration::from_secs(1);
/// How long, and for how many bytes, a range waits for a body of unstated length to end.
const LENGTH_WAIT: (Duration, u64) = (Duration::from_secs(2), 16 << 20);
/// Flights started for one byte before the reader concludes that it will never get it.
const FRUITLESS_FLIGHTS: u32 = 8;

/// Background work takes a step at least this often.
const LONGEST_YIELD: Duration = Duration::from_millis(500);

enum Step {
    Piece(Bytes),
    Disk,
    /// With true, look again soon even if nothing lands.
    Wait(bool),
    End,
}

pub struct Reader {
    engine: Arc<Engine>,
    ask: Arc<Ask>,
    version: Held,
    fill: Arc<Fill>,
    reach: Reach,
    /// Taken only while the version is incomplete.
    seat: Option<u64>,
    start: u64,
    at: u64,
    end: u64,
    /// Bytes read by the requests that this one continues.
    run: u64,
    window: Window,
    lease: Lease,
    /// What is fetched because of this reader, and has yet to be read.
    own: Vec<Span>,
    fetched: bool,
    fruitless: u32,
}

impl Reader {
    pub const LARGEST_PIECE: u64 = 256 << 10;

    pub fn new(
        engine: &Arc<Engine>,
        ask: &Arc<Ask>,
        version: &Held,
        span: Span,
        reach: Reach,
    ) -> Self {
        engine.readers.fetch_add(1, Relaxed);
        Self {
            engine: engine.clone(),
            ask: ask.clone(),
            version: version.clone(),
            fill: version.attachment(),
            reach,
            seat: None,
            start: span.start,
            at: span.start,
            end: span.end,
            run: 0,
            window: Window::new(&engine.read_ahead, ask.namespace().read_ahead),
            lease: version.lease(span),
            own: Vec::new(),
            fetched: false,
            fruitless: 0,
        }
    }

    pub fn owns_first_contact(&mut self) {
        self.own.push(self.start..self.end);
    }

    pub fn has_fetched(&self) -> bool {
        self.fetched
    }

    pub fn is_done(&self) -> bool {
        self.at >= self.end
    }

    pub fn starts_on_disk(&self) -> bool {
        self.version.has(&(self.at..self.at + 1))
    }

    fn rest(&self) -> Span {
        self.at..self.end.min(self.version.length())
    }

    /// The next piece, or None after the last.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        loop {
            let piece = match self.ready(true).await? {
                Step::Piece(piece) => piece,
                Step::Disk => match self.read_disk().await? {
                    Some(piece) => piece,
                    None => continue,
                },
                _ => return self.verify_whole().await.map(|()| None),
            };
            self.own.retain(|own| own.end > self.at);
            let fetched = self.own.iter().map(|own| {
                own.end.min(self.at + piece.len() as u64).saturating_sub(own.start.max(self.at))
            });
            let fetched = (fetched.sum::<u64>() as usize).min(piece.len());
            self.ask.count_served(fetched, false);
            self.ask.count_served(piece.len() - fetched, true);
            if self.reads_whole() {
                Engine::hash_piece(&self.version, &self.fill, self.at, &piece);
            }
            self.engine.store.note_read(
                &self.version,
                &(self.at..self.at + piece.len() as u64),
                clock::now(),
            );
            self.advance_to(self.at + piece.len() as u64);
            if self.at == self.version.length() {
                self.verify_whole().await?;
            }
            return Ok(Some(piece));
        }
    }

    fn reads_whole(&self) -> bool {
        self.start == 0 && self.end >= self.version.length()
    }

    async fn verify_whole(&self) -> Result<(), Failure> {
        match self.reads_whole() && self.version.awaits_verification() {
            true => Box::pin(self.engine.await_verification(&self.version)).await,
            false => Ok(()),
        }
    }

    fn advance_to(&mut self, at: u64) {
        (self.at, self.fruitless) = (at, 0);
        self.lease.advance(at);
    }

    async fn read_disk(&self) -> Result<Option<Bytes>, Failure> {
        let size = if self.engine.readers.load(Relaxed) > CROWD {
            Self::LARGEST_PIECE / 4
        } else {
            Self::LARGEST_PIECE
        };
        // Ending on a block edge keeps the next piece from decrypting that block again.
        let span = self.at..self.rest().end.min(self.version.layout.ceil(self.at + size));
        if let Some(piece) = self.engine.store.read_now(&self.version, &span) {
            return Ok(Some(piece));
        }
        let version = self.version.clone();
        self.engine.on_disk(move |store| store.read(&version, &span)).await?.map_err(Failure::local)
    }

    /// Waits until there is something to read, or nothing more.
    async fn ready(&mut self, is_live: bool) -> Result<Step, Failure> {
        let (fill, ask) = (self.fill.clone(), self.ask.clone());
        loop {
            let landed = fill.landed.notified();
            let step = self.step()?;
            let _waiting =
                (is_live && matches!(step, Step::Wait(_))).then(|| ask.awaiting_origin());
            match step {
                Step::Wait(true) => drop(tokio::time::timeout(RECHECK, landed).await),
                Step::Wait(false) => landed.await,
                ready => return Ok(ready),
            }
        }
    }

    fn step(&mut self) -> Result<Step, Failure> {
        if let Some(failure) = self.fill.condemned.get() {
            return Err(failure.clone());
        }
        if self.version.is_complete() && self.seat.is_none() {
            return Ok(if self.rest().is_empty() { Step::End } else { Step::Disk });
        }
        let fill = self.fill.clone();
        let mut state = fill.state.lock();
        let (rest, layout) = (self.rest(), self.version.layout);
        // The last block waits for its write, so that a client who has the whole answer finds it cached.
        let unsettled = state.is_unsettled(rest.end)
            && !self.version.has(&(rest.end.saturating_sub(1)..rest.end));
        let early = rest.start..if unsettled { layout.floor(rest.end - 1) } else { rest.end };
        let step = match state.piece(&early) {
            Some(piece) => Step::Piece(piece),
            None if rest.is_empty() && !unsettled => return Ok(Step::End),
            None if !rest.is_empty() && self.starts_on_disk() => Step::Disk,
            None => Step::Wait(false),
        };
        let waiting = matches!(step, Step::Wait(_));
        if waiting {
            // What a reader leaves behind is wasted, so it must first show that it means to stay.
            self.window
                .grow_to((2 * self.window.size()).min((self.run + self.at - self.start) / 2));
        }
        match self.plan(&mut state, waiting) {
            Ok(gamble) if waiting => Ok(Step::Wait(gamble)),
            Err(failure) if waiting && !unsettled => Err(failure),
            _ => Ok(step),
        }
    }

    /// Takes a seat and starts what read-ahead calls for, without reading anything.
    pub fn look_ahead(&mut self) {
        if !self.version.is_complete() {
            let fill = self.fill.clone();
            let _ = self.plan(&mut fill.state.lock(), false);
        }
    }

    fn take_seat(&mut self, state: &mut State) -> u64 {
        let slack = self.version.layout.payload();
        let trail = state.take_trail(self.start, slack).filter(|_| self.at == self.start);
        let run_start = trail.as_ref().map_or(self.start, |trail| trail.run_start);
        self.run = self.start - run_start;
        self.window.grow_to(trail.map_or(0, |trail| trail.window));
        let id = state.new_id();
        state.seats.insert(id, Seat { run_start, ..Seat::default() });
        *self.seat.insert(id)
    }

    /// The end of what is wanted now, and the end of what a new flight may ask for.
    fn horizon_and_reach(&self) -> (u64, u64) {
        let (end, length, layout) = (self.rest().end, self.version.length(), self.version.layout);
        let sequential = self.run > 0 && self.ask.namespace().read_ahead > 0;
        let run = if sequential { (self.run + end - self.start).max(FIRST_AHEAD) } else { 0 };
        let horizon = end.saturating_add(run).min(self.at + self.window.size());
        (
            layout.ceil(horizon).min(length),
            layout.ceil(end.saturating_add(run.saturating_mul(RUN_FACTOR))).min(length),
        )
    }

    /// Updates the seat, and sees that the missing bytes up to the horizon are on their way. An
    /// error says why the first of them is not. True if the flight joined for it may prove too slow.
    fn plan(&mut self, state: &mut State, waiting: bool) -> Result<bool, Failure> {
        let id = self.seat.unwrap_or_else(|| self.take_seat(state));
        let (horizon, reach) = self.horizon_and_reach();
        let mut seat = state.seats.remove(&id).unwrap_or_default();
        (seat.at, seat.end, seat.horizon, seat.waiting, seat.joined) =
            (self.at, self.rest().end, horizon, waiting, None);
        let planned = self.cover(state, &mut seat, reach);
        state.seats.insert(id, seat);
        if state.flights.iter().any(|flight| flight.resting)
            || (waiting && state.is_unsettled(self.rest().end))
        {
            self.fill.wanted.notify_waiters();
        }
        planned
    }

    fn cover(&mut self, state: &mut State, seat: &mut Seat, reach: u64) -> Result<bool, Failure> {
        let (mut from, mut gamble, mut lanes) = (self.at, false, 0);
        while lanes < LANES
            && let Some(missing) = self.version.first_missing(&(from..seat.horizon))
        {
            if state.flight_for(&self.version, missing).is_none() {
                match self.may_launch(state, seat, missing) {
                    Err(failure) if from == self.at => return Err(failure),
                    Err(_) => break,
                    Ok(()) => {}
                }
                let gap = state.gap(&self.version, missing, reach);
                self.own.push(gap.clone());
                flight::launch(&self.engine, &self.ask, &self.version, state, gap);
                self.fetched |= missing < self.end;
                self.fruitless += u32::from(missing == self.at);
            }
            let Some(flight) = state.flight_for(&self.version, missing) else { break };
            from = flight.promise().end;
            if !flight.done {
                lanes += 1;
                if seat.joined.is_none() {
                    (seat.joined, gamble) =
                        (Some(flight.id), state.is_gamble(flight, &self.version, missing));
                }
            }
        }
        Ok(gamble)
    }

    fn may_launch(&self, state: &State, seat: &mut Seat, missing: u64) -> Result<(), Failure> {
        self.reach.clone()?;
        match seat.failure.clone() {
            // Read-ahead that failed is tried once more when the reader really needs the bytes.
            Some((_, false))
                if seat.waiting && missing == self.at && self.version.is_resumable() =>
            {
                seat.failure = None
            }
            Some((failure, _)) => return Err(failure),
            None => {}
        }
        if state.changed || !self.version.is_resumable() {
            return Err(Failure::Changed);
        }
        if self.fruitless >= FRUITLESS_FLIGHTS || self.engine.stopping.is_cancelled() {
            return Err(Failure::local("the cache cannot keep the bytes that it fetches"));
        }
        Ok(())
    }

    /// Waits until the origin has confirmed the version for the first missing block, if that is near.
    pub async fn confirm(&mut self) -> Result<(), Failure> {
        let near = self.at..self.rest().end.min(self.at + self.ask.namespace().read_ahead.max(1));
        let Some(missing) = self.version.first_missing(&near).filter(|_| self.reach.is_ok()) else {
            return Ok(());
        };
        self.window.grow_to(missing - self.at + 1);
        let (fill, blocked) = (self.fill.clone(), missing == self.at);
        let ask = self.ask.clone();
        let _waiting = ask.awaiting_origin();
        let confirmed = async {
            loop {
                let landed = fill.landed.notified();
                {
                    let mut state = fill.state.lock();
                    self.plan(&mut state, blocked)?;
                    if state
                        .flight_for(&self.version, missing)
                        .is_none_or(|flight| flight.answered.is_some())
                    {
                        return Ok(());
                    }
                }
                let _ = tokio::time::timeout(RECHECK, landed).await;
            }
        };
        if blocked {
            confirmed.await
        } else {
            tokio::time::timeout(CONFIRM_WAIT, confirmed).await.unwrap_or(Ok(()))
        }
    }

    /// Has the span stored without reading it. `report` hears of each advance.
    pub async fn warm(&mut self, mut report: impl FnMut(u64)) -> Result<(), Failure> {
        let refusals = self.fill.state.lock().refusals.0;
        loop {
            let rest = self.rest();
            let present_to = self.version.first_missing(&rest).unwrap_or(rest.end).max(self.at);
            if present_to > self.at {
                self.advance_to(present_to);
            }
            report(self.at);
            self.yield_to_clients().await;
            let step = self.ready(false).await?;
            if let (count, cause) = &self.fill.state.lock().refusals
                && *count > refusals
            {
                return Err(Failure::local(cause));
            }
            match step {
                Step::Piece(piece) => self.advance_to(self.at + piece.len() as u64),
                Step::End => return Ok(()),
                _ => {}
            }
        }
    }

    /// Lets this reader's flights rest while clients wait for the same origin, though not for ever.
    async fn yield_to_clients(&mut self) {
        let since = tokio::time::Instant::now();
        let others_wait = |reader: &Self| {
            let here = reader
                .fill
                .state
                .lock()
                .seats
                .iter()
                .filter(|(id, seat)| seat.waiting && Some(**id) != reader.seat)
                .count();
            reader.ask.origin.traffic.waiting_clients.get() > here as u64
        };
        while matches!(self.ask.purpose, Purpose::Prefetch | Purpose::Pin)
            && others_wait(self)
            && since.elapsed() < LONGEST_YIELD
        {
            self.window.shrink();
            self.look_ahead();
            tokio::time::sleep(RECHECK).await;
        }
    }

    /// Fetches the rest of a small version in the background.
    pub async fn complete(engine: Arc<Engine>, ask: Arc<Ask>, version: Held) {
        let mut reader = Self::new(&engine, &ask, &version, 0..version.length(), Ok(()));
        let _ = reader.warm(|_| {}).await;
        reader.fill.state.lock().completing = false;
    }

    /// Gives a body of unstated length a short while to end.
    pub async fn await_length(engine: &Arc<Engine>, ask: &Arc<Ask>, version: &Held) {
        let mut reader = Self::new(engine, ask, version, 0..UNKNOWN, Ok(()));
        // It stays at the start, so that nothing is dropped which the real reader will need.
        reader.window.grow_to(LENGTH_WAIT.1);
        let fill = reader.fill.clone();
        let ended = async {
            loop {
                let landed = fill.landed.notified();
                reader.look_ahead();
                let horizon = reader.horizon_and_reach().0;
                if !fill
                    .state
                    .lock()
                    .flights
                    .iter()
                    .any(|flight| !flight.done && flight.next < horizon)
                {
                    return;
                }
                landed.await;
            }
        };
        let _ = tokio::time::timeout(LENGTH_WAIT.0, ended).await;
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.engine.readers.fetch_sub(1, Relaxed);
        let Some(id) = self.seat else { return };
        let mut state = self.fill.state.lock();
        if let Some(seat) =
            state.seats.remove(&id).filter(|_| self.is_done() && self.end < self.version.length())
        {
            let horizon = if self.run > 0 { self.horizon_and_reach().0 } else { self.at };
            state.leave_trail(Seat {
                at: self.at,
                end: horizon,
                horizon,
                window: self.window.size(),
                waiting: false,
                ..seat
            });
        }
        self.fill.wanted.notify_waiters();
    }
}
