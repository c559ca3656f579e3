//! A reader's place in a version: it waits for missing bytes, and sees that they are on their way.

mod background;
mod read_ahead;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::Fills;
use super::state::Fill;
use super::window::Window;
use crate::cache::request::{Purpose, Request};
use crate::origin::Failure;
use crate::policy::range::Span;
use crate::store::{Lease, VersionHandle};

/// How often a reader that bet on a flight checks the bet.
const RECHECK: Duration = Duration::from_millis(20);

/// Whether missing blocks may be fetched, or else why not.
pub type OriginAccess = Result<(), Failure>;

/// Where the next bytes are.
pub enum Ready {
    InMemory(Bytes),
    OnDisk,
    End,
}

enum Step {
    Ready(Ready),
    /// With true, look again soon even if nothing lands.
    Wait(bool),
}

pub struct Cursor {
    fills: Arc<Fills>,
    request: Arc<Request>,
    version: VersionHandle,
    fill: Arc<Fill>,
    access: OriginAccess,
    /// Taken only while the version is incomplete.
    demand: Option<u64>,
    start: u64,
    at: u64,
    end: u64,
    /// Bytes read by the requests that this one continues.
    run: u64,
    window: Window,
    /// Ranges fetched side by side.
    ranges_at_once: usize,
    lease: Lease,
    /// What is fetched because of this reader, and has yet to be read.
    own: Vec<Span>,
    fetched: bool,
    fruitless: u32,
    /// It is background work, and clients are waiting.
    yielding: bool,
}

impl Fills {
    pub(in crate::cache) fn cursor(
        self: &Arc<Self>,
        request: &Arc<Request>,
        version: &VersionHandle,
        span: Span,
        access: OriginAccess,
    ) -> Cursor {
        // A job reads to its end for certain, so it can have longer stripes and fewer round trips.
        let is_job = matches!(request.purpose, Purpose::Prefetch | Purpose::Pin);
        let read_ahead = request.namespace().read_ahead * if is_job { 4 } else { 1 };
        Cursor {
            fills: self.clone(),
            request: request.clone(),
            version: version.clone(),
            fill: version.attachment(),
            access,
            demand: None,
            start: span.start,
            at: span.start,
            end: span.end,
            run: 0,
            window: Window::new(&self.read_ahead, read_ahead),
            ranges_at_once: 1,
            lease: version.lease(span),
            own: Vec::new(),
            fetched: false,
            fruitless: 0,
            yielding: false,
        }
    }
}

impl Cursor {
    pub fn owns_first_response(&mut self) {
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

    pub fn rest(&self) -> Span {
        self.at..self.end.min(self.version.length())
    }

    /// How many of the bytes about to be read were fetched because of this reader.
    pub fn fetched_within(&mut self, read: &Span) -> u64 {
        self.own.retain(|own| own.end > read.start);
        let overlap = |own: &Span| own.end.min(read.end).saturating_sub(own.start.max(read.start));
        self.own.iter().map(overlap).sum::<u64>().min(read.end - read.start)
    }

    /// Feeds the version's checksums with the piece that starts here.
    pub fn hash(&self, piece: &[u8]) {
        Fills::hash_piece(&self.version, &self.fill, self.at, piece);
    }

    pub fn advance_to(&mut self, at: u64) {
        self.at = at;
        self.fruitless = 0;
        self.lease.advance(at);
    }

    /// Waits until there is something to read, or nothing more.
    pub async fn ready(&mut self) -> Result<Ready, Failure> {
        self.wait(true).await
    }

    async fn wait(&mut self, is_live: bool) -> Result<Ready, Failure> {
        let (fill, request) = (self.fill.clone(), self.request.clone());
        loop {
            let landed = fill.landed.notified();
            let step = self.step()?;
            let _waiting =
                (is_live && matches!(step, Step::Wait(_))).then(|| request.awaiting_origin());
            match step {
                Step::Wait(true) => {
                    let _ = tokio::time::timeout(RECHECK, landed).await;
                }
                Step::Wait(false) => landed.await,
                Step::Ready(ready) => return Ok(ready),
            }
        }
    }

    fn step(&mut self) -> Result<Step, Failure> {
        if let Some(failure) = self.fill.rejected.get() {
            return Err(failure.clone());
        }
        if self.version.is_complete() && self.demand.is_none() {
            return Ok(if self.rest().is_empty() {
                Step::Ready(Ready::End)
            } else {
                Step::Ready(Ready::OnDisk)
            });
        }
        let fill = self.fill.clone();
        let mut state = fill.state.lock();
        let (rest, layout) = (self.rest(), self.version.layout);
        // The last block waits for its write, so that a client who has the whole answer finds it cached.
        let unwritten = state.is_unwritten(rest.end)
            && !self.version.has(&(rest.end.saturating_sub(1)..rest.end));
        let early = rest.start..if unwritten { layout.floor(rest.end - 1) } else { rest.end };
        let step = match state.piece(&early) {
            Some(piece) => Step::Ready(Ready::InMemory(piece)),
            None if rest.is_empty() && !unwritten => return Ok(Step::Ready(Ready::End)),
            None if !rest.is_empty() && self.starts_on_disk() => Step::Ready(Ready::OnDisk),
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
            Err(failure) if waiting && !unwritten => Err(failure),
            _ => Ok(step),
        }
    }
}
