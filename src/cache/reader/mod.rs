//! Reads one span of a version in order: from a flight's tail, from the disk, or after waiting for
//! a flight that it joins or starts.

mod ahead;
mod background;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;

use super::fill::Fill;
use super::respond::Reach;
use super::window::Window;
use super::{Ask, Engine, Purpose};
use crate::clock;
use crate::origin::Failure;
use crate::policy::range::Span;
use crate::store::{Held, Lease};

/// With more readers than this, pieces shrink so that memory stays level.
const CROWD: usize = 32;
/// How often a reader that bet on a flight checks the bet.
const RECHECK: Duration = Duration::from_millis(20);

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
    /// Ranges fetched side by side.
    lanes: usize,
    lease: Lease,
    /// What is fetched because of this reader, and has yet to be read.
    own: Vec<Span>,
    fetched: bool,
    fruitless: u32,
    /// It is background work, and clients are waiting.
    yielding: bool,
}

impl Reader {
    /// Sealed, decrypted and in the socket, this much still fits a core's own cache.
    pub const LARGEST_PIECE: u64 = 128 << 10;

    pub fn new(
        engine: &Arc<Engine>,
        ask: &Arc<Ask>,
        version: &Held,
        span: Span,
        reach: Reach,
    ) -> Self {
        engine.readers.fetch_add(1, Relaxed);
        // A job reads to its end for certain, so it can have longer stripes and fewer round trips.
        let is_job = matches!(ask.purpose, Purpose::Prefetch | Purpose::Pin);
        let read_ahead = ask.namespace().read_ahead * if is_job { 4 } else { 1 };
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
            window: Window::new(&engine.read_ahead, read_ahead),
            lanes: 1,
            lease: version.lease(span),
            own: Vec::new(),
            fetched: false,
            fruitless: 0,
            yielding: false,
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
            Self::LARGEST_PIECE / 2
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
        if waiting && !self.yielding {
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
}
