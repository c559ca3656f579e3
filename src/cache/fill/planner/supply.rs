//! Seeing that one reader's missing bytes are on their way: which flights it counts on, and which
//! are opened for it.

use super::flight::{Flight, Kind, Phase};
use super::flights::Flights;
use super::protocol::{Facts, FlightId, Intent, Link, Order};
use super::reader::{Reader, Stage};
use super::retry::may_pass;
use super::tuning::{
    DRAINED, FAR, LEAST_STRIPE, READ_THROUGH, RUN_STRIPE_TIME, SECURED_GAPS, SHORT_RANGE,
    STRIPE_TIME, TRIAL_STRIPE_TIME,
};
use crate::origin::Failure;
use crate::policy::range::Span;

/// Why no request is made for a byte.
enum Obstacle {
    /// It is not time yet, and nothing is wrong.
    Early,
    /// A request has just failed.
    Backoff,
    Final(Failure),
}

/// One round of planning for one reader.
pub struct Supply<'a> {
    flights: &'a mut Flights,
    reader: &'a mut Reader,
    facts: &'a Facts<'a>,
    /// Ranges to fetch side by side.
    parallel: usize,
    window: u64,
    /// How far past the end of its request to fetch.
    ahead: u64,
    free_connections: usize,
}

impl<'a> Supply<'a> {
    pub fn plan(
        flights: &'a mut Flights,
        reader: &'a mut Reader,
        facts: &'a Facts<'a>,
        parallel: usize,
    ) {
        let end = reader.end(facts);
        if flights.first_lacking(facts.stored, reader.at..end.min(reader.at + 1)).is_some()
            || flights.all.iter().any(|flight| flight.tail().contains(&reader.at))
        {
            reader.run.fetching_since.get_or_insert((reader.at, facts.now));
        }
        let ahead = reader.run_ahead(facts, flights.evidence.latency, parallel > 1);
        let window = reader.window(facts, ahead, parallel > 1, !flights.unstored);
        let ahead = ahead.min(window);
        reader.horizon = facts.ceil(end.saturating_add(ahead).min(reader.at + window));
        reader.suppliers.clear();
        let free_connections = facts.free_connections;
        let mut supply = Self { flights, reader, facts, parallel, window, ahead, free_connections };
        supply.cover_gaps();
        supply.add_stripes();
    }

    fn end(&self) -> u64 {
        self.reader.end(self.facts)
    }

    /// A download gets hold of its gaps before its head is sent, however far off they are. By the
    /// time that it reaches them its link may have expired, or lead to another version.
    fn is_securing(&self) -> bool {
        self.reader.stage == Stage::Confirming && self.reader.wish.intent != Intent::Stream
    }

    fn cover_gaps(&mut self) {
        let horizon = self.reader.horizon;
        let limit = if self.is_securing() { horizon.max(self.end()) } else { horizon };
        let mut from = self.reader.at;
        while let Some(byte) = self.flights.first_lacking(self.facts.stored, from..limit) {
            let Some(id) = self.supplier_of(byte) else { return };
            let Some(flight) = self.flights.get_mut(id) else { return };
            flight.owner.get_or_insert(self.reader.id);
            if flight.kind == Kind::Primary && !self.reader.primaries.contains(&id) {
                self.reader.primaries.push(id);
            }
            let end = flight.end.min(limit);
            from = self.flights.gap_end(self.facts, byte..end);
            self.reader.suppliers.push((id, from.min(horizon)));
        }
    }

    fn supplier_of(&mut self, byte: u64) -> Option<FlightId> {
        let nearest = self.flights.nearest(byte, self.facts.now);
        if let Some(flight) = nearest.filter(|flight| self.is_worth_joining(flight, byte)) {
            return Some(flight.id);
        }
        let fallback = nearest.filter(|_| byte < self.end());
        let is_own = fallback.is_some_and(|flight| self.is_own(flight));
        let fallback = fallback.map(|flight| flight.id);
        if is_own && byte >= self.reader.horizon {
            return None;
        }
        // A further request would only queue behind this reader's last, or behind the very flight
        // that it is meant to overtake, which will not yield.
        let is_blocked = self.free_connections == 0
            && (self.reader.retries.refused || !self.flights.evidence.invites_more());
        if self.is_asking_for(byte) || (is_own && is_blocked) {
            return fallback;
        }
        let failure = match self.request_for(byte, fallback.is_some()) {
            Ok((kind, span)) => return Some(self.open(kind, span)),
            Err(Obstacle::Early) => return None,
            Err(Obstacle::Backoff) => return fallback.filter(|_| self.is_awaited(byte)),
            Err(Obstacle::Final(failure)) => failure,
        };
        // One who can still start again does better to, than to wait for another's distant flight.
        let starts_again = self.reader.stage != Stage::Committed
            && self.facts.joinable
            && self.reader.wish.access.is_ok()
            && may_pass(&failure).is_none();
        if fallback.is_some() && (is_own || !starts_again) {
            return fallback;
        }
        if self.is_awaited(byte) || (self.is_securing() && byte < self.end()) {
            self.reader.stage = Stage::Failed;
            self.flights.orders.push(Order::Fail(self.reader.id, failure));
        }
        None
    }

    fn is_asking_for(&self, byte: u64) -> bool {
        self.flights.all.iter().any(|flight| {
            flight.phase == Phase::Asking
                && flight.asked_by == Some(self.reader.id)
                && flight.will_bring(byte)
        })
    }

    fn is_own(&self, flight: &Flight) -> bool {
        flight.owner.is_none_or(|owner| owner == self.reader.id)
            || self.reader.primaries.contains(&flight.id)
    }

    /// Whether the reader cannot go on, or cannot send its head, until `byte` is on its way.
    fn is_awaited(&self, byte: u64) -> bool {
        let confirms = self.reader.needs_first_answer() && self.reader.suppliers.is_empty();
        byte < self.end() && (byte == self.reader.at || confirms)
    }

    fn is_worth_joining(&self, flight: &Flight, byte: u64) -> bool {
        let (now, evidence) = (self.facts.now, &self.flights.evidence);
        if self.flights.is_stalled(flight, now) && flight.owner != Some(self.reader.id) {
            return false;
        }
        let asked_for_it = flight.asked_by == Some(self.reader.id)
            && self.facts.floor(byte) <= flight.asked_from
            && !evidence.doubts_ranges();
        if asked_for_it || (!evidence.may_seek(now) && byte < self.end()) {
            return true;
        }
        let read_anyway = self.reader.suppliers.iter().filter(|(id, _)| *id == flight.id);
        let reached = read_anyway.map(|&(_, until)| until).fold(flight.next, u64::max);
        let distance = byte.saturating_sub(reached);
        let reads_through = self.parallel == 1
            && self.reader.primaries.contains(&flight.id)
            && distance <= FAR.min((flight.rate(now) * READ_THROUGH.as_secs_f64()) as u64);
        reads_through || self.flights.arrives_soon(flight, distance, now)
    }

    /// What to ask for to get `byte`, which some flight far behind may be `bringing`.
    fn request_for(&self, byte: u64, bringing: bool) -> Result<(Kind, Span), Obstacle> {
        let awaited = self.is_awaited(byte);
        self.may_ask(awaited, bringing)?;
        let (facts, end, horizon) = (self.facts, self.end(), self.reader.horizon);
        if !awaited && !self.has_room_for_read_ahead(byte) {
            return Err(Obstacle::Early);
        }
        let primary = self.flights.primary_for(byte).filter(|flight| self.is_own(flight));
        let backed = primary.is_some_and(|flight| !self.flights.is_stalled(flight, facts.now));
        if byte < end && !backed {
            return Ok(self.own_request(byte));
        }
        let least = match self.parallel {
            1 if byte < end => self.window / 2,
            1 => self.ahead / 2,
            _ => self.stripe(),
        };
        let most = if self.parallel > 1 { facts.ceil(byte + least) } else { horizon };
        let last = if self.ahead > 0 { facts.length } else { facts.ceil(end) };
        let gap_end = self.flights.gap_end(facts, byte..last.min(most.max(byte + least + 1)));
        let stop = gap_end.min(most).min(horizon.max(facts.ceil(byte + 1)));
        let affordable = self.affordable(byte, stop);
        let worthwhile = affordable >= gap_end.min(byte + least.min(LEAST_STRIPE));
        if !awaited && (gap_end.min(byte + least) > horizon || !worthwhile) {
            return Err(Obstacle::Early);
        }
        Ok((Kind::Bounded, byte..affordable))
    }

    /// The reader's own gap, with the read-ahead of a run where both are short.
    fn own_request(&self, byte: u64) -> (Kind, Span) {
        let end = self.facts.ceil(self.end());
        let stop = self.flights.gap_end(self.facts, byte..end);
        if matches!(self.reader.wish.link, Link::Expiring { may_work_once: true, .. })
            && self.flights.first_lacking(self.facts.stored, stop..end).is_some()
        {
            return (Kind::Primary, byte..end);
        }
        if stop == end && self.ahead > 0 && end - byte <= SHORT_RANGE {
            let reach = self.facts.ceil(end.saturating_add(self.ahead));
            let stop = self.flights.gap_end(self.facts, byte..reach);
            return (Kind::Bounded, byte..self.affordable(byte, stop));
        }
        (if stop - byte <= DRAINED { Kind::Bounded } else { Kind::Primary }, byte..stop)
    }

    /// `stop`, less what the host's credit does not cover of the part that no client has asked for.
    fn affordable(&self, byte: u64, stop: u64) -> u64 {
        let asked = self.facts.ceil(self.end()).max(byte);
        if stop <= asked {
            return stop;
        }
        let paid_for = self.facts.floor(asked + self.facts.host.credit(self.facts.now));
        stop.min(paid_for.max(asked))
    }

    fn may_ask(&self, awaited: bool, bringing: bool) -> Result<(), Obstacle> {
        let (retries, evidence) = (&self.reader.retries, &self.flights.evidence);
        self.reader.wish.access.clone().map_err(Obstacle::Final)?;
        if !self.facts.joinable {
            return Err(Obstacle::Final(retries.last_failure().unwrap_or(Failure::Changed)));
        }
        if evidence.unjoinable && (bringing || self.reader.stage != Stage::Committed) {
            return Err(Obstacle::Final(Failure::Changed));
        }
        if let Some(failure) = retries.exhausted() {
            return Err(Obstacle::Final(failure));
        }
        if !awaited && (evidence.unjoinable || !evidence.may_seek(self.facts.now)) {
            return Err(Obstacle::Early);
        }
        // A later part of a response is only looking ahead until its turn comes.
        let is_urgent = awaited && (self.reader.waiting || self.reader.stage != Stage::Arrived);
        match retries.wait_until(is_urgent, self.facts.now) {
            Some(_) => Err(Obstacle::Backoff),
            None => Ok(()),
        }
    }

    fn has_room_for_read_ahead(&self, byte: u64) -> bool {
        if self.free_connections == 0 {
            return false;
        }
        if byte >= self.reader.horizon {
            // One at a time, or the far one might take the only connection that the origin allows.
            let answered = |&(id, _): &(FlightId, u64)| {
                self.flights.get(id).is_some_and(|flight| flight.phase != Phase::Asking)
            };
            return self.reader.requests < SECURED_GAPS
                && self.reader.suppliers.iter().all(answered);
        }
        // One more than are being read, to hide the next round trip.
        self.at_work() < (self.parallel + 1).min(self.reader.wish.parallel_ranges.max(2))
            && (self.parallel == 1 || byte >= self.end() || self.at_work() < self.parallel)
    }

    /// The flights that are bringing bytes within the horizon.
    fn at_work(&self) -> usize {
        let works = |flight: &&Flight| match flight.kind {
            Kind::Bounded => flight.end > self.reader.at && flight.next < self.reader.horizon,
            Kind::Primary => self.reader.counts_on(flight.id),
        };
        self.flights.all.iter().filter(|flight| flight.is_live()).filter(works).count()
    }

    fn least_stripe(&self) -> u64 {
        let evidence = &self.flights.evidence;
        evidence.bytes_in(2 * evidence.latency).max(LEAST_STRIPE)
    }

    fn stripe(&self) -> u64 {
        let time = match self.parallel {
            ..=2 => TRIAL_STRIPE_TIME,
            _ if self.ahead > 0 => RUN_STRIPE_TIME,
            _ => STRIPE_TIME,
        };
        let timely = self.flights.evidence.bytes_in(time).max(2 * self.least_stripe());
        // All stripes must lie within the window, and the last ones should end together.
        let fits = self.window / (self.parallel as u64 + 1);
        let rest = self.end().saturating_add(self.ahead).saturating_sub(self.reader.at)
            / self.parallel as u64;
        timely.min(rest.max(self.least_stripe())).min(fits.max(LEAST_STRIPE))
    }

    /// Further connections work backwards from the far end of what a primary flight has before it.
    /// So that one reads on undisturbed, and has lost nothing if they fail.
    fn add_stripes(&mut self) {
        while self.parallel > 1
            && self.reader.stage != Stage::Failed
            && self.free_connections > 0
            && self.at_work() < self.parallel
            && self.may_ask(false, true).is_ok()
        {
            let stretch = |(index, &(id, until)): (usize, &(FlightId, u64))| {
                let flight = self.flights.get(id).filter(|flight| flight.kind == Kind::Primary)?;
                let from = self.flights.first_lacking(self.facts.stored, flight.next..until)?;
                let unbroken = self.flights.gap_end(self.facts, from..until) == until;
                let length = until.saturating_sub(from.max(self.reader.at));
                (flight.answered.is_some() && unbroken).then_some((length, index))
            };
            let longest = self.reader.suppliers.iter().enumerate().filter_map(stretch).max();
            let least = self.least_stripe();
            let Some((length, index)) = longest.filter(|&(length, _)| length >= 2 * least) else {
                return;
            };
            // Ever shorter as they near the primary, so that all arrive together.
            let size = self.stripe().min((length / (self.parallel as u64 + 1)).max(least));
            let until = self.reader.suppliers[index].1;
            let start = self.facts.floor(until - size);
            self.reader.suppliers[index].1 = start;
            let id = self.open(Kind::Bounded, start..until);
            self.reader.suppliers.push((id, until));
        }
    }

    fn open(&mut self, kind: Kind, span: Span) -> FlightId {
        let (facts, reader, edge) = (self.facts, self.reader.id, self.facts.floor(span.start));
        // A response that broke or ended within a block has left the start of it in its tail.
        let holds_start = |flight: &&Flight| flight.tail_start <= edge && flight.next == span.start;
        let after = self.flights.all.iter().find(holds_start).filter(|_| edge < span.start);
        let after = after.map(|flight| flight.id);
        let span = if after.is_some() { span } else { edge..span.end };

        let speculative = span.end.saturating_sub(facts.ceil(self.end()).max(span.start));
        if speculative > 0 {
            facts.host.charge(speculative, facts.now);
            self.reader.run.prepaid += speculative;
        }
        if span.contains(&self.reader.at) {
            self.reader.retries.asking_for_next_byte();
        }
        self.reader.requests += 1;
        self.free_connections = self.free_connections.saturating_sub(1);

        let id = FlightId(self.flights.new_id());
        self.flights.all.push(Flight {
            asked_by: Some(reader),
            owner: Some(reader),
            tail_start: edge,
            written: edge,
            ..Flight::new(id, kind, span.clone(), facts.now)
        });
        let ranged = self.flights.evidence.may_send_range(facts.now);
        self.flights.orders.push(Order::Open { flight: id, reader, span, after, ranged });
        id
    }
}
