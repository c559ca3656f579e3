//! Whether one flight reads, rests or closes, and how much of its tail stays in memory.

use std::collections::BTreeMap;
use std::time::Duration;

use super::flight::{Flight, Kind, Phase};
use super::flights::Flights;
use super::protocol::{Facts, FlightId, Intent, Link, Order, ReaderId};
use super::reader::{Reader, Stage};
use super::tuning::{
    DRAINED, GRACE, ISLAND, KEEP_ALIVE, KEEP_ALIVE_EVERY, LAGGARD_PATIENCE, REST_BEFORE_YIELDING,
    TAIL_FRESH, TAIL_LIMIT,
};

pub struct Pacing<'a> {
    pub flights: &'a mut Flights,
    pub readers: &'a BTreeMap<ReaderId, Reader>,
    pub facts: &'a Facts<'a>,
    /// A reader has just left, and its next request may be on its way.
    pub expects_reader: bool,
}

impl Pacing<'_> {
    pub fn pace(&mut self, id: FlightId) {
        self.trim(id);
        let Some(flight) = self.flights.get(id) else { return };
        if flight.phase == Phase::Ended && flight.tail().is_empty() {
            self.flights.all.retain(|flight| flight.id != id);
            self.flights.orders.push(Order::Forget(id));
        } else if flight.is_live() {
            self.steer(id);
        }
    }

    /// Closes a flight that no client needs, or whose bytes a client's own response has too.
    pub fn close_if_optional(&mut self, id: FlightId) {
        let Some(flight) = self.flights.get(id) else { return };
        let needs = |reader: &Reader| {
            let first = flight.next.max(reader.at);
            let has_fallback = flight.kind == Kind::Bounded
                && (self.flights.primary_for(first).is_some() && first > reader.at);
            reader.wish.intent != Intent::Completion
                && self.relies_on(reader, flight)
                && !has_fallback
        };
        // A response that has just come has yet to meet its reader.
        let is_new = flight.owner.is_none() && self.facts.now - flight.born < GRACE;
        if !is_new && !self.readers.values().any(needs) {
            self.flights.close(id, self.facts.now);
        }
    }

    fn steer(&mut self, id: FlightId) {
        let now = self.facts.now;
        let Some(flight) = self.flights.get(id) else { return };
        // At its end only the close is awaited, which shows that the body was as long as labelled.
        let is_full = flight.next - flight.tail_start >= TAIL_LIMIT && flight.next < flight.end;
        let reads = !is_full && self.is_wanted_now(flight);
        let holders = || self.readers.values().filter(|reader| self.relies_on(reader, flight));
        let wanted = reads || holders().next().is_some();

        let rest =
            if flight.phase == Phase::Resting { now - flight.last_moved } else { Duration::ZERO };
        let deserted = !wanted && flight.unwanted_since.is_some_and(|since| now - since >= GRACE);
        if deserted || (!reads && rest >= REST_BEFORE_YIELDING && self.should_yield(flight)) {
            return self.flights.close(id, now);
        }
        let is_busy = |reader: &Reader| reader.waiting || reader.last_moved > flight.last_moved;
        let keeps_alive = !is_full && rest >= KEEP_ALIVE_EVERY && holders().any(is_busy);

        let Some(flight) = self.flights.get_mut(id) else { return };
        flight.unwanted_since = if wanted { None } else { flight.unwanted_since.or(Some(now)) };
        if keeps_alive {
            flight.keep_alive_to = flight.next + KEEP_ALIVE;
        }
        let (phase, order) = match (flight.phase, reads || keeps_alive) {
            (Phase::Reading, false) => (Phase::Resting, Order::Rest(id)),
            (Phase::Resting, true) => (Phase::Reading, Order::Resume(id)),
            _ => return,
        };
        flight.enter(phase, now);
        self.flights.orders.push(order);
    }

    fn is_wanted_now(&self, flight: &Flight) -> bool {
        let left = flight.end - flight.next;
        let is_new = || self.facts.stored.first_present(&(flight.next..flight.end)).is_none();
        let supplies = |reader: &Reader| {
            reader.suppliers.iter().any(|&(id, until)| id == flight.id && flight.next < until)
        };
        flight.kind == Kind::Bounded
            || left <= ISLAND
            || flight.next < flight.keep_alive_to
            || self.readers.values().any(supplies)
            || (left <= DRAINED && is_new())
    }

    /// Whether a reader would have to make a new request if this flight were closed.
    fn relies_on(&self, reader: &Reader, flight: &Flight) -> bool {
        let shared = reader.at.max(flight.next)..reader.end(self.facts).min(flight.end);
        let Some(byte) = self.flights.first_lacking(self.facts.stored, shared.clone()) else {
            return false;
        };
        let mut others =
            self.flights.all.iter().filter(|other| other.id != flight.id && other.will_bring(byte));
        if !reader.primaries.contains(&flight.id) && !reader.counts_on(flight.id) {
            let is_its_own = flight.owner.is_none_or(|owner| owner == reader.id);
            return is_its_own || (flight.next >= reader.at && others.next().is_none());
        }
        // Only another client's own response is as good as one's own.
        !others.any(|other| {
            other.kind == Kind::Primary
                && other.answered.is_some()
                && other.end >= shared.end
                && (other.next, other.id) > (flight.next, flight.id)
                && !self.flights.is_stalled(other, self.facts.now)
        })
    }

    /// A resting flight gives its connection to those who wait for one, unless there is a sign
    /// that the rest could not be had again. Even then it must not stand in its own readers' way.
    fn should_yield(&self, flight: &Flight) -> bool {
        let is_asking = |&(id, _): &(FlightId, u64)| {
            self.flights.get(id).is_some_and(|other| other.phase == Phase::Asking)
        };
        let is_blocked = |reader: &Reader| {
            (reader.waiting || reader.stage == Stage::Confirming)
                && reader.suppliers.first().is_some_and(is_asking)
        };
        let can_ask_again = |reader: &Reader| {
            self.flights.evidence.invites_more()
                && !reader.retries.refused
                && reader.wish.link == Link::Lasting
        };
        let mut holders = self.readers.values().filter(|reader| self.relies_on(reader, flight));
        self.facts.contended
            && self.facts.joinable
            && self.facts.length != u64::MAX
            && holders.all(|reader| can_ask_again(reader) || is_blocked(reader))
    }

    fn trim(&mut self, id: FlightId) {
        let Some(flight) = self.flights.get(id) else { return };
        let keep_from = self.first_worth_keeping(flight);
        if let Some(flight) =
            self.flights.get_mut(id).filter(|flight| keep_from > flight.tail_start)
        {
            flight.tail_start = keep_from;
            self.flights.orders.push(Order::Trim(id, keep_from));
        }
    }

    fn first_worth_keeping(&self, flight: &Flight) -> u64 {
        let (facts, tail) = (self.facts, flight.tail());
        let refetchable = facts.joinable
            && self.flights.evidence.invites_more()
            && !self.readers.values().any(|reader| reader.retries.refused);
        let first_needed = |reader: &Reader| {
            let is_near = !refetchable || tail.start < reader.at + 2 * TAIL_LIMIT;
            let needs = reader.at.max(tail.start) < reader.end(facts) && is_near;
            needs.then(|| facts.floor(reader.at).max(tail.start))
        };
        let needed = self.readers.values().filter_map(first_needed).fold(tail.end, u64::min);
        let pending = if flight.phase == Phase::Ended { tail.end } else { flight.written };
        let unstored =
            |from: u64| facts.stored.first_missing(&(from..tail.end)).unwrap_or(tail.end);

        let mut keep_from = needed.min(pending.max(tail.start));
        // Those who waited for the response's head have yet to arrive.
        if self.expects_reader || facts.now - flight.born < GRACE {
            let for_latecomers = tail.end.saturating_sub(TAIL_LIMIT / 2).max(tail.start);
            keep_from = keep_from.min(unstored(for_latecomers));
        }
        let is_fresh = facts.now - flight.last_moved < TAIL_FRESH;
        let allowed = self.readers.values().next().map_or(0, |reader| reader.wish.in_memory);
        let recent = tail.end.saturating_sub(if is_fresh { allowed } else { 0 });
        keep_from = keep_from.max(unstored(keep_from).min(recent));

        if tail.end - keep_from >= TAIL_LIMIT && self.may_overrun(flight, refetchable) {
            keep_from = keep_from.max((tail.end - TAIL_LIMIT / 2).min(pending));
        }
        keep_from
    }

    /// A reader that lags does not hold up one that waits: it will ask for its bytes again. Where
    /// it could not, it must first have stopped reading altogether.
    fn may_overrun(&self, flight: &Flight, refetchable: bool) -> bool {
        let is_held_up = |reader: &Reader| {
            let is_blocked = reader.waiting || reader.stage == Stage::Confirming;
            is_blocked && reader.at >= flight.next && reader.counts_on(flight.id)
        };
        let is_reading = |reader: &Reader| {
            reader.at < flight.next - TAIL_LIMIT / 2
                && self.facts.now - reader.last_moved < LAGGARD_PATIENCE
        };
        self.readers.values().any(is_held_up)
            && (refetchable || !self.readers.values().any(is_reading))
    }
}
