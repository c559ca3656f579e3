//! The planner's record of one reader, and how far ahead of it to fetch.

use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::allowance::Budget;
use super::protocol::{Facts, FlightId, Intent, Link, ReaderId, Wish};
use super::retry::Retries;
use super::tuning::{
    CACHED_WINDOW, CERTAIN_FACTOR, LEAST_RUN_AHEAD, LEAST_WINDOW, RUN_FACTOR, RUN_ROUND_TRIPS,
};

/// Consecutive reading, which may go on over many requests.
#[derive(Clone, Debug)]
pub struct Run {
    pub start: u64,
    /// Where and when it first needed the origin.
    pub fetching_since: Option<(u64, Instant)>,
    /// Read-ahead that has been charged to the host, and not read yet.
    pub prepaid: u64,
    /// The read-ahead that it has earned by waiting.
    pub window: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Arrived,
    Confirming,
    Committed,
    Failed,
}

#[derive(Debug)]
pub struct Reader {
    pub id: ReaderId,
    pub wish: Wish,
    pub at: u64,
    pub stage: Stage,
    pub run: Run,
    /// What the run had paid for before this request, and so may get back for reading it.
    pub refundable: u64,
    /// Bytes before this are wanted now.
    pub horizon: u64,
    /// The flights that it counts on, each with how far it wants that one read.
    pub suppliers: SmallVec<[(FlightId, u64); 2]>,
    /// The primary flights that it has counted on, which it can fall back on.
    pub primaries: SmallVec<[FlightId; 2]>,
    /// Requests made on its behalf.
    pub requests: usize,
    /// One of them has been answered.
    pub was_answered: bool,
    pub retries: Retries,
    pub waiting: bool,
    pub yielding: bool,
    pub last_moved: Instant,
    pub last_waited: Option<Instant>,
    /// Its share of the budget.
    granted: u64,
}

impl Reader {
    pub fn new(id: ReaderId, wish: Wish, run: Option<Run>, now: Instant) -> Self {
        let (start, window) = (wish.span.start, wish.first_window);
        Self {
            id,
            at: start,
            stage: Stage::Arrived,
            refundable: run.as_ref().map_or(0, |run| run.prepaid),
            run: run.unwrap_or(Run { start, fetching_since: None, prepaid: 0, window }),
            horizon: start,
            suppliers: SmallVec::new(),
            primaries: SmallVec::new(),
            requests: 0,
            was_answered: false,
            retries: Retries::default(),
            waiting: false,
            yielding: false,
            last_moved: now,
            last_waited: None,
            granted: 0,
            wish,
        }
    }

    pub fn end(&self, facts: &Facts) -> u64 {
        self.wish.span.end.min(facts.length)
    }

    /// Whether its head waits for a first answer.
    pub fn needs_first_answer(&self) -> bool {
        self.stage == Stage::Confirming && !self.was_answered
    }

    /// Whether it must keep its own response ahead, because it will read on and its link will expire.
    pub fn has_expiring_download(&self) -> bool {
        self.wish.link != Link::Lasting && self.wish.intent != Intent::Stream
    }

    /// Whether stripes can start from the very end, so that they never overtake its own response.
    pub fn has_room_for_the_rest(&self, facts: &Facts) -> bool {
        matches!(self.wish.link, Link::Expiring { room, .. } if self.end(facts).saturating_sub(self.at) <= room)
    }

    pub fn counts_on(&self, flight: FlightId) -> bool {
        self.suppliers.iter().any(|&(id, _)| id == flight)
    }

    pub fn move_to(&mut self, at: u64, waiting: bool, now: Instant) {
        if at > self.at {
            self.at = at;
            self.last_moved = now;
            self.retries.moved_on();
            if self.stage == Stage::Arrived {
                self.stage = Stage::Committed;
            }
        }
        if waiting || self.waiting {
            self.last_waited = Some(now);
        }
        self.waiting = waiting;
        if let Some((from, _)) = self.run.fetching_since.filter(|_| waiting) {
            // What a reader leaves behind is wasted, so it must first show that it means to stay.
            let doubled = self.run.window.max(LEAST_WINDOW).saturating_mul(2);
            self.run.window = self.run.window.max(doubled.min(at.saturating_sub(from) / 2));
        }
    }

    /// The bytes that the run has asked for since it first needed the origin, if it is a run.
    pub fn run_length(&self, facts: &Facts) -> u64 {
        match self.run.fetching_since {
            Some((from, _)) if self.run.start < self.wish.span.start => {
                self.end(facts).saturating_sub(from)
            }
            _ => 0,
        }
    }

    /// How far past the end of its request to fetch, for the requests that will follow.
    pub fn run_ahead(&self, facts: &Facts, latency: Duration, parallel: bool) -> u64 {
        if self.run.start == self.wish.span.start {
            return 0;
        }
        let Some((_, since)) = self.run.fetching_since else {
            return CACHED_WINDOW.min(self.wish.read_ahead);
        };
        let (length, request) =
            (self.run_length(facts), self.end(facts).saturating_sub(self.wish.span.start));
        let round_trips =
            (facts.now - since).div_duration_f64(latency.max(Duration::from_millis(1))).max(1.0);
        let needed = (length as f64 * RUN_ROUND_TRIPS / round_trips) as u64;
        let needed = if parallel { u64::MAX } else { needed.max(request).max(LEAST_RUN_AHEAD) };
        needed.min(length.saturating_mul(RUN_FACTOR)).min(self.wish.read_ahead)
    }

    /// How far ahead of `at` to fetch. It takes from the budget what that needs.
    pub fn window(&mut self, facts: &Facts, ahead: u64, parallel: bool, storing: bool) -> u64 {
        let certain = match self.wish.intent {
            Intent::Job => true,
            Intent::Download | Intent::Completion => parallel,
            Intent::Stream => false,
        };
        let limit = self.wish.read_ahead.saturating_mul(if certain { CERTAIN_FACTOR } else { 1 });
        let wanted = match self.run.fetching_since {
            None => self.run.window.max(CACHED_WINDOW),
            Some(_) if self.yielding => LEAST_WINDOW,
            Some(_) if parallel && certain => limit,
            // A player may leave at any time, so it earns its stripes by reading.
            Some((from, _)) if parallel => {
                self.at.saturating_sub(from).saturating_mul(2).max(LEAST_WINDOW)
            }
            Some(_) => self.run.window.max(ahead).max(LEAST_WINDOW),
        };
        // With no disk the window lies in a tail.
        let wanted = wanted.min(if storing { limit } else { limit.min(2 * self.wish.in_memory) });
        let share = wanted.saturating_sub(LEAST_WINDOW);
        if share < self.granted {
            facts.budget.give_back(self.granted - share);
            self.granted = share;
        } else if share > self.granted {
            self.granted += facts.budget.take(share - self.granted);
        }
        if parallel && self.has_expiring_download() {
            // What lies beyond its share is not kept for it: its own response can bring that again.
            return self.end(facts).saturating_sub(self.at).max(wanted);
        }
        self.paid_window().min(wanted).max(1)
    }

    pub fn paid_window(&self) -> u64 {
        LEAST_WINDOW + self.granted
    }

    pub fn give_back_share(&mut self, budget: &Budget) {
        if self.granted > 0 {
            budget.give_back(std::mem::take(&mut self.granted));
        }
    }
}
