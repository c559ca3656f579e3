//! Decides what is asked of the origin for one incomplete version.
//!
//! It is a state machine with no I/O and no clock: an [`Event`] goes in with the [`Facts`] of the
//! moment, and [`Order`]s come out. Readers and flights report to it, and never to each other.
//!
//! A *primary* flight holds all that a client asked for of one gap. It is read at its readers' pace
//! and is not closed while they lack any of it, since a link may work once, expire, or lead to a
//! node with other validators. Every other flight is *bounded*: a short gap, the read-ahead of a
//! run, or a stripe beside a primary. Those are read to their end, and one that fails costs only
//! itself.
//!
//! `supply` finds or opens the flights for a reader, and `pacing` has a flight read, rest or close.

mod allowance;
mod evidence;
mod flight;
mod flights;
mod pacing;
mod parallel;
mod protocol;
mod reader;
mod retry;
#[cfg(test)]
mod simulation;
mod supply;
mod tuning;

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use smallvec::SmallVec;

pub use allowance::{Budget, HostRecord};
pub use flight::{Flight, Phase};
pub use protocol::{
    Answer, Bitmap, Event, Facts, FlightId, Intent, Link, Order, OriginAccess, RangeSupport,
    ReaderId, Setback, Wish,
};
pub use tuning::TICK;

use crate::origin::Failure;
use crate::policy::range::Span;
use flight::Kind;
use flights::Flights;
use pacing::Pacing;
use parallel::Parallelism;
use reader::{Reader, Run, Stage};
use supply::Supply;
use tuning::{CACHED_WINDOW, DRAINED, GRACE, HESITATION, IDLE, MARGIN, MOST_RUNS, SECURING_WAIT};

#[derive(Default)]
pub struct Planner {
    readers: BTreeMap<ReaderId, Reader>,
    flights: Flights,
    /// Runs whose last request has ended, with where it did. Newest last.
    runs: VecDeque<(u64, Run)>,
    parallelism: Parallelism,
    last_tick: Option<Instant>,
    last_left: Option<Instant>,
}

impl Planner {
    pub fn new_reader(&mut self) -> ReaderId {
        ReaderId(self.flights.new_id())
    }

    pub fn new_flight(&mut self) -> FlightId {
        FlightId(self.flights.new_id())
    }

    pub fn handle(&mut self, event: Event, facts: &Facts) -> Vec<Order> {
        match event {
            Event::Arrived(id, wish) => self.arrive(id, wish, facts),
            Event::Confirming(id) => {
                self.change_reader(id, facts, |reader| reader.stage = Stage::Confirming)
            }
            Event::Committed(id) => {
                self.change_reader(id, facts, |reader| reader.stage = Stage::Committed)
            }
            Event::Moved { reader, at, waiting } => {
                self.change_reader(reader, facts, |reader| reader.move_to(at, waiting, facts.now))
            }
            Event::Yielding(id, yielding) => {
                self.change_reader(id, facts, |reader| reader.yielding = yielding)
            }
            Event::Left(id) => self.leave(id, facts),
            Event::Adopted(id, answer) => {
                let flight = Flight::new(id, Kind::Primary, answer.span.clone(), facts.now);
                self.flights.all.push(flight);
                self.answer(id, answer, facts);
            }
            Event::Answered(id, answer) => self.answer(id, answer, facts),
            Event::Landed { flight, bytes } => self.land(flight, bytes, facts),
            Event::Written { flight: id, to, stored } => {
                self.flights.unstored = !stored;
                if let Some(flight) = self.flights.get_mut(id) {
                    flight.written = to;
                }
                self.pacing(facts).pace(id);
            }
            Event::DiskBound => self.parallelism.note_fast(facts.now),
            Event::Ended(id, setback) => self.end(id, setback, facts),
            Event::MakeWay => self.make_way(facts),
            Event::Tick => self.tick(facts),
        }
        std::mem::take(&mut self.flights.orders)
    }

    fn arrive(&mut self, id: ReaderId, wish: Wish, facts: &Facts) {
        let start = wish.span.start;
        let continued =
            |(end, run): &(u64, Run)| end.abs_diff(start) <= facts.block && start > run.start;
        let run = self.runs.iter().rposition(continued).and_then(|index| self.runs.remove(index));
        let mut reader = Reader::new(id, wish, run.map(|(_, run)| run), facts.now);
        let starts_cached = facts.stored.first_missing(&(start..start + CACHED_WINDOW)).is_none();
        if reader.wish.intent == Intent::Stream && starts_cached {
            reader.retries.hesitates_until = Some(facts.now + HESITATION);
        }
        self.readers.insert(id, reader);
        self.change_reader(id, facts, |_| {});
    }

    fn leave(&mut self, id: ReaderId, facts: &Facts) {
        let Some(mut reader) = self.readers.remove(&id) else { return };
        reader.give_back_share(facts.budget);
        let (read, finished) = (reader.at - reader.wish.span.start, reader.at >= reader.end(facts));
        if reader.run_length(facts) > 0 || reader.refundable > 0 {
            let prepaid = read.min(reader.refundable);
            reader.run.prepaid -= prepaid;
            facts.host.refund(prepaid, read, facts.now);
        }
        for flight in self.flights.all.iter_mut().filter(|flight| flight.owner == Some(id)) {
            flight.owner_left = !finished;
        }
        if finished && reader.at < facts.length {
            if self.runs.len() == MOST_RUNS {
                self.runs.pop_front();
            }
            self.runs.push_back((reader.at, reader.run));
        }
        self.last_left = Some(facts.now);
        self.pace_all(facts);
    }

    fn change_reader(&mut self, id: ReaderId, facts: &Facts, change: impl FnOnce(&mut Reader)) {
        let crowd = self.readers.len();
        let Some(reader) = self.readers.get_mut(&id) else { return };
        if reader.stage == Stage::Failed {
            return;
        }
        change(reader);
        let parallel = self.parallelism.tune(reader, &self.flights, facts, crowd);
        Supply::plan(&mut self.flights, reader, facts, parallel);
        if !self.flights.all.iter().any(Flight::is_live) {
            // No tick would come to take it back if the reader paused now.
            reader.give_back_share(facts.budget);
        }
        let is_resting = |&(id, _): &(FlightId, u64)| {
            self.flights.get(id).is_some_and(|flight| flight.phase == Phase::Resting)
        };
        let resting: SmallVec<[_; 2]> =
            reader.suppliers.iter().copied().filter(is_resting).collect();
        for (id, _) in resting {
            self.pacing(facts).pace(id);
        }
    }

    fn answer(&mut self, id: FlightId, answer: Answer, facts: &Facts) {
        let Answer { span, ranges, latency } = answer;
        self.flights.evidence.latency = latency;
        self.flights.evidence.record(ranges, facts.now);
        let Some(flight) = self.flights.get_mut(id).filter(|flight| flight.is_live()) else {
            return;
        };
        let (asked, is_adopted) = (flight.end - flight.next, flight.asked_by.is_none());
        let starts_early = span.start < flight.next;
        // What the origin sends unasked is kept, since asking for it later costs as much again.
        if starts_early {
            flight.start = span.start;
            flight.next = span.start;
            flight.written = span.start;
            flight.tail_start = span.start;
        }
        flight.end = span.end;
        if flight.end - flight.next > asked.saturating_add(DRAINED) {
            flight.kind = Kind::Primary;
        }
        flight.answered = Some(facts.now);
        flight.enter(Phase::Reading, facts.now);

        let (wanted, asker) = (flight.asked_from, flight.asked_by);
        if let Some(asker) = asker.and_then(|asker| self.readers.get_mut(&asker)) {
            asker.was_answered = true;
        }
        let is_nearer = |other: &Flight| {
            other.id != id
                && other.kind == Kind::Primary
                && other.answered.is_some()
                && other.will_bring(wanted)
                && other.next >= span.start
                && other.end >= span.end
                && !self.flights.is_stalled(other, facts.now)
        };
        if starts_early && !is_adopted && self.flights.all.iter().any(is_nearer) {
            self.flights.close(id, facts.now);
        }
        self.replan(facts, |_| true);
    }

    fn land(&mut self, id: FlightId, bytes: u64, facts: &Facts) {
        let Some(flight) = self.flights.get_mut(id) else { return };
        flight.next += bytes;
        flight.end = flight.end.max(flight.next);
        flight.enter(flight.phase, facts.now);
        if flight.flying(facts.now) >= MARGIN {
            self.flights.evidence.rate = flight.rate(facts.now);
        }
        self.parallelism.count_landed(bytes);
        self.pacing(facts).pace(id);
    }

    fn end(&mut self, id: FlightId, setback: Option<Setback>, facts: &Facts) {
        let Some(flight) = self.flights.get_mut(id) else { return };
        let (was_closed, progressed) = (!flight.is_live(), flight.next > flight.asked_from);
        let (asked_by, was_answered) = (flight.asked_by, flight.answered.is_some());
        let (next, born) = (flight.next.max(flight.asked_from), flight.born);
        flight.enter(Phase::Ended, facts.now);
        let setback = setback.filter(|_| !was_closed);
        if let Some(setback) = setback.as_ref().filter(|_| !was_answered) {
            self.learn_from(setback, asked_by, born, facts.now);
        }
        for reader in self.readers.values_mut() {
            reader.primaries.retain(|primary| *primary != id);
            let is_asker = asked_by == Some(reader.id);
            if !is_asker && !reader.counts_on(id) {
                continue;
            }
            if progressed {
                reader.retries.made_progress();
            }
            let under_way = reader.stage == Stage::Committed;
            let is_at_gap = facts.floor(next) <= reader.at
                && self.flights.first_lacking(facts.stored, reader.at..reader.at + 1).is_some();
            let is_first = reader.suppliers.first().is_none_or(|&(first, _)| first == id);
            let awaited = (is_at_gap && (reader.waiting || reader.stage != Stage::Arrived))
                || (reader.needs_first_answer() && is_first);
            match &setback {
                Some(Setback::Failed(failure))
                    if is_asker || was_answered || retry::may_pass(failure).is_some() =>
                {
                    // A far gap may be refused only for now. If for good, the request starts again.
                    let is_final = retry::may_pass(failure).is_none();
                    let awaited = awaited || (is_final && reader.stage == Stage::Confirming);
                    reader.retries.failed(failure, awaited, under_way || progressed, facts.now)
                }
                Some(Setback::OtherValidator | Setback::NoValidator) if is_asker => {
                    reader.retries.met_other_validator(under_way, facts.now)
                }
                _ => {}
            }
        }
        self.replan(facts, |_| true);
    }

    /// From a request that got no usable answer.
    fn learn_from(
        &mut self,
        setback: &Setback,
        asker: Option<ReaderId>,
        asked: Instant,
        now: Instant,
    ) {
        let asker = asker.and_then(|asker| self.readers.get(&asker));
        let has_other_flights = asker.is_some_and(|asker| asker.suppliers.len() > 1);
        let evidence = &mut self.flights.evidence;
        match setback {
            Setback::Failed(Failure::Busy { .. }) => return,
            Setback::RangeRefused => evidence.record(RangeSupport::Refused, now),
            Setback::OtherValidator | Setback::Failed(Failure::Changed) => {
                evidence.unjoinable = true;
                evidence.outdated = true;
            }
            Setback::NoValidator => evidence.unjoinable = true,
            // It may be for this client's link, which says nothing of the others'.
            Setback::Failed(failure)
                if retry::may_pass(failure).is_none() && !has_other_flights =>
            {
                return;
            }
            Setback::Failed(_) => {}
        }
        let reading = self.flights.all.iter().filter(|flight| flight.phase == Phase::Reading);
        self.parallelism.was_one_too_many(reading.count(), asked, now);
    }

    fn make_way(&mut self, facts: &Facts) {
        if let Some(count) = self.parallelism.halve(facts.now) {
            facts.host.set_parallelism(count, facts.now);
        }
        for reader in self.readers.values_mut() {
            reader.retries.pause_read_ahead(facts.now);
            if reader.wish.intent == Intent::Completion && reader.stage != Stage::Failed {
                reader.stage = Stage::Failed;
                reader.suppliers.clear();
                let failure = Failure::local("the origin's connections are needed for clients");
                self.flights.orders.push(Order::Fail(reader.id, failure));
            }
        }
        let ids: Vec<_> = self.flights.all.iter().map(|flight| flight.id).collect();
        for id in ids {
            self.pacing(facts).close_if_optional(id);
        }
    }

    fn tick(&mut self, facts: &Facts) {
        if self.last_tick.is_some_and(|last| facts.now - last < TICK) {
            return;
        }
        self.last_tick = Some(facts.now);
        self.replan(facts, |reader| reader.waiting || reader.stage == Stage::Confirming);
    }

    /// Plans for the readers that `which` picks, if they are not idle, and then paces every flight.
    fn replan(&mut self, facts: &Facts, which: impl Fn(&Reader) -> bool) {
        let mut picked = Vec::new();
        let is_over = !self.flights.all.iter().any(Flight::is_live);
        for reader in self.readers.values_mut() {
            let is_idle = !reader.waiting
                && reader.stage != Stage::Confirming
                && facts.now - reader.last_moved >= IDLE;
            if is_idle || is_over {
                reader.give_back_share(facts.budget);
            }
            if !is_idle && which(reader) {
                picked.push(reader.id);
            }
        }
        for id in picked {
            self.change_reader(id, facts, |_| {});
        }
        self.pace_all(facts);
    }

    fn pace_all(&mut self, facts: &Facts) {
        let ids: SmallVec<[_; 8]> = self.flights.all.iter().map(|flight| flight.id).collect();
        for id in ids {
            self.pacing(facts).pace(id);
        }
    }

    fn pacing<'a>(&'a mut self, facts: &'a Facts) -> Pacing<'a> {
        let expects_reader = self.last_left.is_some_and(|left| facts.now - left < GRACE);
        Pacing { flights: &mut self.flights, readers: &self.readers, facts, expects_reader }
    }
}

/// Questions, which change nothing.
impl Planner {
    pub fn flights(&self) -> &[Flight] {
        &self.flights.all
    }

    pub fn reader_count(&self) -> usize {
        self.readers.len()
    }

    pub fn readers_of(&self, flight: &Flight) -> usize {
        let reads =
            |reader: &&Reader| reader.at < flight.end && reader.wish.span.end > flight.start;
        self.readers.values().filter(reads).count()
    }

    pub fn others_waiting(&self, own: Option<ReaderId>) -> usize {
        self.readers.values().filter(|reader| reader.waiting && Some(reader.id) != own).count()
    }

    pub fn horizon(&self, id: ReaderId) -> u64 {
        self.readers.get(&id).map_or(0, |reader| reader.horizon)
    }

    /// How far eviction should keep away from what a reader has yet to read.
    pub fn needed_to(&self, id: ReaderId) -> u64 {
        match self.readers.get(&id) {
            Some(reader) if reader.retries.refused || !self.flights.evidence.invites_more() => {
                u64::MAX
            }
            Some(reader) => reader.horizon.min(reader.at + reader.paid_window()),
            None => 0,
        }
    }

    /// When a reader that waits should report again, even if nothing has landed.
    pub fn retry_at(&self, id: ReaderId, now: Instant) -> Option<Instant> {
        self.readers.get(&id)?.retries.wait_until(true, now)
    }

    /// Whether the origin has answered for every gap that the reader has to get hold of.
    pub fn is_confirmed(&self, id: ReaderId, now: Instant) -> bool {
        let Some(reader) = self.readers.get(&id) else { return true };
        let is_awaited = |(index, &(id, _)): (usize, &(FlightId, u64))| {
            self.flights.get(id).is_some_and(|flight| {
                let is_first = index == 0 && !reader.was_answered;
                let patience = SECURING_WAIT + self.flights.evidence.cost_of_asking();
                flight.phase == Phase::Asking
                    && flight.asked_from < reader.wish.span.end
                    && (is_first || now - flight.born < patience)
            })
        };
        let is_retrying = reader.suppliers.is_empty() && reader.retries.is_backing_off(now);
        !is_retrying && !reader.suppliers.iter().enumerate().any(is_awaited)
    }

    pub fn is_unjoinable(&self) -> bool {
        self.flights.evidence.unjoinable
    }

    pub fn is_outdated(&self) -> bool {
        self.flights.evidence.outdated
    }

    /// Whether the disk refused the last write.
    pub fn is_unstored(&self) -> bool {
        self.flights.unstored
    }

    /// The first byte of `span` that is neither on disk nor in a tail.
    pub fn first_lacking(&self, stored: &dyn Bitmap, span: Span) -> Option<u64> {
        self.flights.first_lacking(stored, span)
    }

    /// Whether the flights in hand bring all that `span` lacks. Unless `patient`, the first of it
    /// must come as soon as a new request would bring it.
    pub fn will_land(&self, stored: &dyn Bitmap, span: &Span, patient: bool, now: Instant) -> bool {
        let mut from = span.start;
        while let Some(byte) = self.flights.first_lacking(stored, from..span.end) {
            let Some(flight) = self.flights.nearest(byte, now) else { return false };
            let is_late = !self.flights.arrives_soon(flight, byte - flight.next, now)
                || self.flights.is_stalled(flight, now);
            if from == span.start && !patient && is_late {
                return false;
            }
            from = flight.end;
        }
        true
    }

    /// Whether the byte before `end` has landed but has yet to be written.
    pub fn is_unwritten(&self, end: u64) -> bool {
        self.flights.all.iter().any(|flight| {
            flight.phase != Phase::Ended && flight.written < end && end <= flight.next
        })
    }

    /// Whether a reader's last block is among those from `written` to `landed`.
    pub fn awaits_write(&self, written: u64, landed: u64) -> bool {
        self.readers.values().any(|reader| (written + 1..=landed).contains(&reader.wish.span.end))
    }
}
