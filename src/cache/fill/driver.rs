//! Tells a version's planner what has happened, and carries out its orders.

use std::sync::Arc;
use std::time::Instant;

use super::Fills;
use super::download::RangeRequest;
use super::flight::{self, Start};
use super::planner::{Event, Facts, FlightId, Order};
use super::state::{Fill, Mode, State};
use super::tail::Tail;
use crate::cache::request::Request;
use crate::store::VersionHandle;

/// One version's fill, as its readers and flights hold it.
#[derive(Clone)]
pub struct Driver {
    pub fills: Arc<Fills>,
    pub version: VersionHandle,
    pub fill: Arc<Fill>,
}

impl Driver {
    pub fn new(fills: &Arc<Fills>, version: &VersionHandle) -> Self {
        Self { fills: fills.clone(), version: version.clone(), fill: version.attachment() }
    }

    /// Finds the record of the request's host, for the events that follow.
    pub fn meet_host(&self, state: &mut State, request: &Request) {
        state.host.get_or_insert_with(|| self.fills.host_record(request));
    }

    pub fn report(&self, state: &mut State, event: Event) {
        let capacity = state.host_capacity.as_ref();
        let facts = Facts {
            now: Instant::now(),
            stored: &*self.version,
            length: self.version.length(),
            block: self.version.layout.payload(),
            joinable: self.version.is_resumable(),
            free_connections: capacity.map_or(usize::MAX, |capacity| capacity.free()),
            contended: capacity.is_some_and(|capacity| capacity.is_contended()),
            budget: &self.fills.read_ahead,
            host: state.host.get_or_insert_default(),
        };
        for order in state.planner.handle(event, &facts) {
            self.carry_out(state, order);
        }
    }

    fn carry_out(&self, state: &mut State, order: Order) {
        match order {
            Order::Open { flight, reader, span, after, ranged } => {
                let Some(reader) = state.readers.get_mut(&reader) else { return };
                reader.fetched.push(span.clone());
                let request = reader.request.clone();
                let earlier = after.and_then(|after| state.flights.get(&after));
                let mut tail = earlier.map_or_else(Tail::default, |earlier| earlier.tail.clone());
                tail.trim(self.version.layout.floor(span.start));
                let start = Start::Ask(RangeRequest { span, ranged });
                flight::spawn(self, state, flight, &request, tail, start);
            }
            Order::Rest(flight) => set_mode(state, flight, Mode::Rest),
            Order::Resume(flight) => set_mode(state, flight, Mode::Read),
            Order::Close(flight) => set_mode(state, flight, Mode::Close),
            Order::Trim(flight, start) => {
                if let Some(flight) = state.flights.get_mut(&flight) {
                    flight.tail.trim(start);
                }
            }
            Order::Forget(flight) => {
                if let Some(flight) = state.flights.remove(&flight) {
                    flight.wake.notify_one();
                }
            }
            Order::Fail(reader, failure) => {
                if let Some(reader) = state.readers.get_mut(&reader) {
                    reader.failure = Some(failure);
                }
                self.fill.landed.notify_waiters();
            }
        }
    }
}

fn set_mode(state: &mut State, id: FlightId, mode: Mode) {
    if let Some(flight) = state.flights.get_mut(&id) {
        flight.mode = mode;
        flight.wake.notify_one();
    }
}
