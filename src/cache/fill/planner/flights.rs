//! A version's flights, and the arithmetic of what is stored, in memory, promised or missing.

use std::time::Instant;

use super::evidence::Evidence;
use super::flight::{Flight, Kind, Phase};
use super::protocol::{Bitmap, Facts, FlightId, Order};
use super::tuning::{BUFFERED, FAR, ISLAND, MARGIN, MOST_ISLANDS, STALLED, STALLED_AND_LEFT};
use crate::policy::range::Span;

#[derive(Default)]
pub struct Flights {
    pub all: Vec<Flight>,
    pub evidence: Evidence,
    /// The disk refused the last write.
    pub unstored: bool,
    pub orders: Vec<Order>,
    ids: u64,
}

impl Flights {
    pub fn new_id(&mut self) -> u64 {
        self.ids += 1;
        self.ids
    }

    pub fn get(&self, id: FlightId) -> Option<&Flight> {
        self.all.iter().find(|flight| flight.id == id)
    }

    pub fn get_mut(&mut self, id: FlightId) -> Option<&mut Flight> {
        self.all.iter_mut().find(|flight| flight.id == id)
    }

    pub fn close(&mut self, id: FlightId, now: Instant) {
        if let Some(flight) = self.get_mut(id).filter(|flight| flight.is_live()) {
            flight.enter(Phase::Closing, now);
            self.orders.push(Order::Close(id));
        }
    }

    /// The first byte of `span` that is neither on disk nor in a tail.
    pub fn first_lacking(&self, stored: &dyn Bitmap, span: Span) -> Option<u64> {
        let mut at = span.start;
        loop {
            let missing = stored.first_missing(&(at..span.end))?;
            match self.all.iter().find(|flight| flight.tail().contains(&missing)) {
                Some(flight) => at = flight.next,
                None => return Some(missing),
            }
        }
    }

    pub fn is_stalled(&self, flight: &Flight, now: Instant) -> bool {
        let patience = if flight.owner_left { STALLED_AND_LEFT } else { STALLED };
        matches!(flight.phase, Phase::Asking | Phase::Reading)
            && now - flight.last_moved > patience + 4 * self.evidence.latency
    }

    /// The flight that will bring `byte` first.
    pub fn nearest(&self, byte: u64, now: Instant) -> Option<&Flight> {
        let bringing = self.all.iter().filter(|flight| flight.will_bring(byte));
        bringing.max_by_key(|flight| (!self.is_stalled(flight, now), flight.next, flight.born))
    }

    /// The primary flight in hand that is nearest to `byte`.
    pub fn primary_for(&self, byte: u64) -> Option<&Flight> {
        let in_hand = |flight: &&Flight| flight.kind == Kind::Primary && flight.answered.is_some();
        let bringing = self.all.iter().filter(in_hand).filter(|flight| flight.will_bring(byte));
        bringing.max_by_key(|flight| flight.next)
    }

    /// Whether waiting for a flight to cover `distance` is quicker than asking anew.
    pub fn arrives_soon(&self, flight: &Flight, distance: u64, now: Instant) -> bool {
        let patience = self.evidence.cost_of_asking();
        if distance <= ISLAND || distance > FAR {
            return distance <= ISLAND;
        }
        match flight.phase {
            _ if self.evidence.doubts_ranges() => true,
            Phase::Asking => now - flight.born < patience + MARGIN,
            Phase::Resting => distance <= BUFFERED,
            _ if flight.flying(now) < MARGIN / 2 => true,
            _ => {
                now - flight.last_moved < patience
                    && (distance as f64) < flight.rate(now) * patience.as_secs_f64()
            }
        }
    }

    /// Where the gap that starts with `span` ends: at bytes that are here or that another flight
    /// is bringing, unless there are too few of those to go around.
    pub fn gap_end(&self, facts: &Facts, span: Span) -> u64 {
        let claims = || {
            let ahead = self.all.iter().filter(|flight| flight.next > span.start);
            let claim = |flight: &Flight| {
                let goes_on = flight.is_live() && !self.is_stalled(flight, facts.now);
                flight.tail_start..if goes_on { flight.end } else { flight.next }
            };
            ahead.map(claim).filter(|claim| !claim.is_empty())
        };
        let mut at = facts.ceil(span.start + 1).min(span.end);
        for _ in 0..MOST_ISLANDS {
            let claimed = claims().filter(|claim| claim.end > at).map(|claim| claim.start.max(at));
            let first = claimed.chain(facts.stored.first_present(&(at..span.end))).min();
            let Some(island) = first.filter(|&island| island < span.end) else { return span.end };
            at = island;
            loop {
                at = facts.stored.first_missing(&(at..span.end)).unwrap_or(span.end);
                match claims().find(|claim| claim.contains(&at)) {
                    Some(claim) if at < span.end => at = claim.end,
                    _ => break,
                }
            }
            if at >= span.end || at - island >= ISLAND {
                return facts.ceil(island).min(span.end);
            }
        }
        facts.ceil(at).min(span.end)
    }
}
