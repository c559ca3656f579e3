//! What the readers and flights of one version know of each other.
//!
//! Readers take readers that say where they are and how far ahead they want bytes. Flights say where
//! they have got to, and keep their latest bytes in a tail, from which readers are served before
//! the disk has them, or if it never will. Neither waits for the other by name: each change wakes
//! the other side, which looks again.

use std::collections::{BTreeMap, VecDeque};
use std::sync::OnceLock;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::origin::{Failure, HostCapacity, ResolvedUrl};
use crate::policy::range::Span;
use crate::store::Version;

/// How long a reader of consecutive ranges keeps its read-ahead between two requests.
const TRAIL_LIFE: Duration = Duration::from_millis(400);
const MAX_TRAILS: usize = 16;

/// Saved bytes stay in a tail up to this size and age, to spare a reader that keeps up the disk.
const TAIL_KEPT: u64 = 1 << 20;
const TAIL_FRESH: Duration = Duration::from_millis(200);
/// A flight waits for its readers when it holds this much that the disk did not take.
pub const TAIL_LIMIT: u64 = 6 << 20;

#[derive(Default)]
pub struct Fill {
    pub state: Mutex<State>,
    /// Wakes readers.
    pub landed: Notify,
    /// Wakes flights.
    pub wanted: Notify,
    /// Set when the version's bytes turn out to be wrong.
    pub rejected: OnceLock<Failure>,
    pub hashing: Mutex<Option<super::verify::Running>>,
    /// Held while the version is read back for its checksums, so that a crowd does that once.
    pub verifying: tokio::sync::Mutex<()>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum RangeSupport {
    /// The reply says nothing either way.
    Unknown,
    #[default]
    Works,
    /// The origin answers a range with the whole.
    Ignored,
    /// The origin answers a range with an error or with nonsense.
    Refused,
}

#[derive(Default)]
pub struct State {
    pub flights: Vec<Progress>,
    pub readers: BTreeMap<u64, Demand>,
    /// The readers of readers that finished, newest last, with when they did.
    trails: VecDeque<(Instant, Demand)>,
    next_id: u64,
    /// The origin has another version now, so no new flight can help.
    pub changed: bool,
    pub ranges: RangeSupport,
    /// How long the origin last took to begin an answer.
    pub latency: Duration,
    pub resolved_url: Option<ResolvedUrl>,
    pub host_capacity: Option<HostCapacity>,
    pub ranges_at_once: super::parallel::Parallelism,
    /// Bytes landed by all flights so far.
    pub landed: u64,
    /// A background reader is completing the version.
    pub completing: bool,
    /// Counts writes that the store refused, and says why the last one was.
    pub refusals: (u64, String),
}

#[derive(Clone, Debug, Default)]
pub struct Demand {
    /// Where this run of consecutive reading began, maybe several requests ago.
    pub run_start: u64,
    pub at: u64,
    pub end: u64,
    /// Bytes before this are wanted now.
    pub horizon: u64,
    pub window: u64,
    /// The flight that it counts on for its first missing byte.
    pub joined: Option<u64>,
    pub waiting: bool,
    /// A flight that it counted on failed, and whether it was waiting for that flight then.
    pub failure: Option<(Failure, bool)>,
}

pub struct Progress {
    pub id: u64,
    pub start: u64,
    /// The first byte that has not landed.
    pub next: u64,
    pub end: u64,
    /// Bytes before this have been written, or refused.
    pub written: u64,
    tail: VecDeque<(u64, Bytes)>,
    pub born: Instant,
    /// Its task has begun to run, and so to ask for a connection.
    pub started: bool,
    /// When the origin confirmed the version.
    pub answered: Option<Instant>,
    pub last_moved: Instant,
    /// Time that it spent waiting for readers, which says nothing of the origin's speed.
    pub rested: Duration,
    pub resting: bool,
    /// It lands nothing more, and stays only while its tail is needed.
    pub done: bool,
}

impl Progress {
    pub fn tail_start(&self) -> u64 {
        self.tail.front().map_or(self.next, |(offset, _)| *offset)
    }

    /// The bytes that it holds or will bring.
    pub fn promise(&self) -> Span {
        self.tail_start()..if self.done { self.next } else { self.end.max(self.next) }
    }

    pub fn land(&mut self, bytes: Bytes) {
        let offset = self.next;
        self.next += bytes.len() as u64;
        self.tail.push_back((offset, bytes));
        self.last_moved = Instant::now();
    }

    fn piece(&self, wanted: &Span) -> Option<Bytes> {
        let (offset, bytes) = self.tail.get(
            self.tail.partition_point(|(offset, _)| *offset <= wanted.start).checked_sub(1)?,
        )?;
        let end = wanted.end.min(offset + bytes.len() as u64);
        (wanted.start < end)
            .then(|| bytes.slice((wanted.start - offset) as usize..(end - offset) as usize))
    }
}

impl State {
    pub fn new_id(&mut self) -> u64 {
        self.next_id += 1;
        self.next_id
    }

    pub fn add_flight(&mut self, span: Span) -> u64 {
        let (id, now) = (self.new_id(), Instant::now());
        self.flights.push(Progress {
            id,
            start: span.start,
            next: span.start,
            end: span.end,
            written: span.start,
            tail: VecDeque::new(),
            born: now,
            started: false,
            answered: None,
            last_moved: now,
            rested: Duration::ZERO,
            resting: false,
            done: false,
        });
        id
    }

    pub fn flight(&mut self, id: u64) -> Option<&mut Progress> {
        self.flights.iter_mut().find(|flight| flight.id == id)
    }

    /// A start of `wanted` from some flight's tail.
    pub fn piece(&self, wanted: &Span) -> Option<Bytes> {
        self.flights.iter().find_map(|flight| flight.piece(wanted))
    }

    /// Whether the byte before `end` has landed but has yet to be written.
    pub fn is_unwritten(&self, end: u64) -> bool {
        self.flights.iter().any(|flight| !flight.done && flight.written < end && end <= flight.next)
    }

    /// The readers, and the trails that still count as readers.
    pub fn demands(&self) -> impl Iterator<Item = &Demand> {
        let lingering = self
            .trails
            .iter()
            .filter(|(left, demand)| demand.at < demand.end && left.elapsed() < TRAIL_LIFE);
        self.readers.values().chain(lingering.map(|(_, demand)| demand))
    }

    pub fn leave_trail(&mut self, demand: Demand) {
        if self.trails.len() == MAX_TRAILS {
            self.trails.pop_front();
        }
        self.trails.push_back((Instant::now(), demand));
    }

    /// The trail that a read from `start` carries on, give or take `slack`.
    pub fn take_trail(&mut self, start: u64, slack: u64) -> Option<Demand> {
        let continued = |(_, demand): &(Instant, Demand)| {
            demand.at.abs_diff(start) <= slack && start > demand.run_start
        };
        self.trails.remove(self.trails.iter().rposition(continued)?).map(|(_, demand)| demand)
    }

    /// Drops the written pieces of a tail that no reader needs, and returns the size of the rest.
    pub fn trim_tail(&mut self, id: u64, version: &Version) -> u64 {
        let Some(index) = self.flights.iter().position(|flight| flight.id == id) else { return 0 };
        loop {
            let flight = &self.flights[index];
            let held = flight.next - flight.tail_start();
            let Some((offset, bytes)) = flight.tail.front() else { return 0 };
            let piece = *offset..offset + bytes.len() as u64;
            let readers = || {
                self.demands()
                    .filter(|demand| demand.at < flight.promise().end && demand.end > piece.start)
            };
            let awaited = || readers().any(|demand| demand.at < piece.end);
            let stays = if piece.end > flight.written && !flight.done {
                true
            } else if version.has(&piece) {
                held <= TAIL_KEPT
                    && flight.last_moved.elapsed() < TAIL_FRESH
                    && (!flight.done || awaited())
            } else {
                // A slow reader holds up a faster one only if it could not fetch these bytes again.
                awaited()
                    && (held < TAIL_LIMIT
                        || !version.is_resumable()
                        || readers().all(|demand| demand.at < piece.end))
            };
            if stays {
                return held;
            }
            self.flights[index].tail.pop_front();
        }
    }
}
