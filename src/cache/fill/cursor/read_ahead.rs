//! A reader's read-ahead: its demand, its horizon, and the flights that it starts to cover that.

use std::time::Duration;

use tokio::time::Instant;

use super::{Cursor, RECHECK};
use crate::cache::fill::flight;
use crate::cache::fill::parallel::{Observation, VERDICT_LIFE};
use crate::cache::fill::state::{Demand, State};
use crate::origin::Failure;

/// Flights that any reader keeps going: the one it follows, and one that hides the next round trip.
const LEAST_FLIGHTS: usize = 2;
/// The least read-ahead past the end of a range that continues an earlier one.
const FIRST_AHEAD: u64 = 128 << 10;
/// A flight for a run of ranges asks for this many times the run so far, so round trips grow rare.
const RUN_FACTOR: u64 = 4;
/// How long cached bytes are held back while the origin confirms the missing ones.
const CONFIRM_WAIT: Duration = Duration::from_secs(1);
/// Flights started for one byte before the reader concludes that it will never get it.
const FRUITLESS_FLIGHTS: u32 = 8;
/// With less than this to go, further ranges would be over before they had paid for themselves.
const WORTH_SPLITTING: u64 = 2 << 20;
/// A crowd's rate says more about this machine than about the origin.
const MOST_READERS_TO_SPLIT: usize = 16;

impl Cursor {
    /// Takes a demand and starts what read-ahead calls for, without reading anything.
    pub fn look_ahead(&mut self) {
        if !self.version.is_complete() {
            let fill = self.fill.clone();
            let _ = self.plan(&mut fill.state.lock(), false);
        }
    }

    fn register(&mut self, state: &mut State) -> u64 {
        let slack = self.version.layout.payload();
        let trail = state.take_trail(self.start, slack).filter(|_| self.at == self.start);
        let run_start = trail.as_ref().map_or(self.start, |trail| trail.run_start);
        self.run = self.start - run_start;
        self.window.grow_to(trail.map_or(0, |trail| trail.window));
        let id = state.new_id();
        state.readers.insert(id, Demand { run_start, ..Demand::default() });
        *self.demand.insert(id)
    }

    /// The end of what is wanted now, and the end of what a new flight may ask for.
    pub(super) fn horizon_and_reach(&self) -> (u64, u64) {
        let (end, length, layout) = (self.rest().end, self.version.length(), self.version.layout);
        let sequential = self.run > 0 && self.request.namespace().read_ahead > 0;
        let run = if sequential { (self.run + end - self.start).max(FIRST_AHEAD) } else { 0 };
        let horizon = end.saturating_add(run).min(self.at + self.window.size());
        (
            layout.ceil(horizon).min(length),
            layout.ceil(end.saturating_add(run.saturating_mul(RUN_FACTOR))).min(length),
        )
    }

    /// Updates the demand, and sees that the missing bytes up to the horizon are on their way. An
    /// error says why the first of them is not. True if the flight joined for it may prove too slow.
    pub(super) fn plan(&mut self, state: &mut State, waiting: bool) -> Result<bool, Failure> {
        let id = self.demand.unwrap_or_else(|| self.register(state));
        self.tune_parallelism(state);
        let (horizon, reach) = self.horizon_and_reach();
        let mut demand = state.readers.remove(&id).unwrap_or_default();
        (demand.at, demand.end, demand.horizon, demand.waiting, demand.joined) =
            (self.at, self.rest().end, horizon, waiting, None);
        let planned = self.cover(state, &mut demand, reach);
        state.readers.insert(id, demand);
        if state.flights.iter().any(|flight| flight.resting)
            || (waiting && state.is_unwritten(self.rest().end))
        {
            self.fill.wanted.notify_waiters();
        }
        planned
    }

    fn tune_parallelism(&mut self, state: &mut State) {
        let namespace = self.request.namespace();
        let limit = namespace.parallel_ranges.min(namespace.origin_connections);
        let to_go = self.horizon_and_reach().1.saturating_sub(self.at);
        let splits = limit > 1
            && namespace.read_ahead >= WORTH_SPLITTING
            && state.can_seek(&self.version)
            && self.version.length() != crate::store::UNKNOWN;
        if !splits
            || self.yielding
            || state.readers.len() > MOST_READERS_TO_SPLIT
            || self.version.is_removed()
        {
            self.ranges_at_once = 1;
            return;
        }
        if to_go >= WORTH_SPLITTING {
            let own = || {
                state.flights.iter().filter(|flight| {
                    !flight.done
                        && flight.end > self.at
                        && flight.start <= self.at + self.window.size()
                })
            };
            let (flying, resting) = (
                own().filter(|flight| flight.answered.is_some()).count(),
                own().any(|flight| flight.resting),
            );
            let seen = Observation {
                now: Instant::now(),
                landed: state.landed,
                flying,
                resting: resting || flying == 0,
                limit,
            };
            let (verdicts, host) = (
                &self.fills.parallelism,
                state
                    .host_capacity
                    .as_ref()
                    .map(|host_capacity| host_capacity.host())
                    .unwrap_or_default(),
            );
            let known = || {
                verdicts
                    .get(host)
                    .filter(|(_, at)| at.elapsed() < VERDICT_LIFE)
                    .map(|(count, _)| count)
            };
            if let Some(count) = state.ranges_at_once.observe(seen, known) {
                tracing::debug!(host, count, "settled on a number of parallel ranges");
                verdicts.insert(host.to_owned(), (count, seen.now));
            }
        }
        self.ranges_at_once = state.ranges_at_once.count();
        if self.ranges_at_once > 1 && (self.run > 0 || self.at > self.start) {
            self.window.grow_to(u64::MAX);
        }
    }

    fn cover(
        &mut self,
        state: &mut State,
        demand: &mut Demand,
        reach: u64,
    ) -> Result<bool, Failure> {
        let (mut from, mut gamble, mut flights) = (self.at, false, Vec::new());
        // The stripes of all ranges lie within the window, so that none has to rest.
        let stripe = if self.ranges_at_once > 1 {
            (self.window.size() / self.ranges_at_once.max(4) as u64).max(WORTH_SPLITTING / 4)
        } else {
            u64::MAX
        };
        let mut spare = state.spare_connections();
        while flights.len() < self.ranges_at_once.max(LEAST_FLIGHTS)
            && let Some(missing) = self.version.first_missing(&(from..demand.horizon))
        {
            if state.flight_for(&self.version, missing).is_none() {
                match self.may_launch(state, demand, missing) {
                    Err(failure) if from == self.at => return Err(failure),
                    Ok(()) if flights.is_empty() || spare > 0 => spare = spare.saturating_sub(1),
                    _ => break,
                }
                let gap =
                    state.gap(&self.version, missing, reach.min(missing.saturating_add(stripe)));
                self.launch(state, gap);
                self.fetched |= missing < self.end;
                self.fruitless += u32::from(missing == self.at);
            }
            let Some(flight) = state.flight_for(&self.version, missing) else { break };
            let id = flight.id;
            from = flight.promise().end;
            if !flight.done {
                flights.push(id);
                if demand.joined.is_none() {
                    (demand.joined, gamble) =
                        (Some(id), state.is_gamble(flight, &self.version, missing));
                }
                if flights.len() < self.ranges_at_once
                    && spare > 0
                    && demand.failure.is_none()
                    && flight.end.saturating_sub(flight.next.max(missing)) / 2 > stripe
                {
                    from = state
                        .cut_short(id, self.version.layout.ceil(flight.next.max(missing) + stripe));
                }
            }
        }
        // Near the end there is nothing new for an idle lane, so it takes half of the longest.
        if flights.len() < self.ranges_at_once
            && spare > 0
            && demand.horizon >= reach
            && from >= reach
            && self.may_launch(state, demand, u64::MAX).is_ok()
            && let Some(half) = state.halve_longest(&flights, &self.version)
        {
            self.launch(state, half);
        }
        Ok(gamble)
    }

    fn launch(&mut self, state: &mut State, span: crate::policy::range::Span) {
        self.own.push(span.clone());
        flight::launch(&self.fills, &self.request, &self.version, state, span);
    }

    fn may_launch(&self, state: &State, demand: &mut Demand, missing: u64) -> Result<(), Failure> {
        self.access.clone()?;
        match demand.failure.clone() {
            // Read-ahead that failed is tried once more when the reader really needs the bytes.
            Some((_, false))
                if demand.waiting && missing == self.at && self.version.is_resumable() =>
            {
                demand.failure = None
            }
            Some((failure, _)) => return Err(failure),
            None => {}
        }
        if state.changed || !self.version.is_resumable() {
            return Err(Failure::Changed);
        }
        if self.fruitless >= FRUITLESS_FLIGHTS || self.fills.context.stopping.is_cancelled() {
            return Err(Failure::local("the cache cannot keep the bytes that it fetches"));
        }
        Ok(())
    }

    /// Waits until the origin has confirmed the version for the first missing block, if that is near.
    pub async fn confirm(&mut self) -> Result<(), Failure> {
        let near =
            self.at..self.rest().end.min(self.at + self.request.namespace().read_ahead.max(1));
        let Some(missing) = self.version.first_missing(&near).filter(|_| self.access.is_ok())
        else {
            return Ok(());
        };
        self.window.grow_to(missing - self.at + 1);
        let (fill, blocked) = (self.fill.clone(), missing == self.at);
        let request = self.request.clone();
        let _waiting = request.awaiting_origin();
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
}

impl Drop for Cursor {
    fn drop(&mut self) {
        let Some(id) = self.demand else { return };
        let mut state = self.fill.state.lock();
        if let Some(demand) =
            state.readers.remove(&id).filter(|_| self.is_done() && self.end < self.version.length())
        {
            let horizon = if self.run > 0 { self.horizon_and_reach().0 } else { self.at };
            state.leave_trail(Demand {
                at: self.at,
                end: horizon,
                horizon,
                window: self.window.size(),
                waiting: false,
                ..demand
            });
        }
        self.fill.wanted.notify_waiters();
    }
}
