//! What the readers and flights of one version share: the planner, and what its orders come to.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::planner::{Bitmap, FlightId, HostRecord, Planner, ReaderId};
use super::tail::Tail;
use crate::cache::request::{Purpose, Request};
use crate::origin::{Failure, HostCapacity, ResolvedUrl};
use crate::policy::range::Span;
use crate::store::Version;

#[derive(Default)]
pub struct Fill {
    pub state: Mutex<State>,
    /// Wakes readers.
    pub landed: Notify,
    /// Set when the version's bytes turn out to be wrong.
    pub rejected: OnceLock<Failure>,
    pub hashing: Mutex<Option<super::verify::Running>>,
    /// Held while the version is read back for its checksums, so that a crowd does that once.
    pub verifying: tokio::sync::Mutex<()>,
}

#[derive(Default)]
pub struct State {
    pub planner: Planner,
    pub readers: BTreeMap<ReaderId, ReaderState>,
    pub flights: BTreeMap<FlightId, FlightState>,
    pub host: Option<Arc<HostRecord>>,
    pub host_capacity: Option<HostCapacity>,
    pub resolved_url: Option<ResolvedUrl>,
    /// A background reader is completing the version.
    pub completing: bool,
    /// Counts writes that the store refused, and says why the last one was.
    pub refusals: (u64, String),
    /// Bytes written since the version was removed.
    pub spooled: u64,
}

pub struct ReaderState {
    pub request: Arc<Request>,
    /// Spans that have been asked for on its behalf since it last looked.
    pub fetched: Vec<Span>,
    pub failure: Option<Failure>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Read,
    Rest,
    Close,
}

pub struct FlightState {
    pub mode: Mode,
    pub tail: Tail,
    /// Wakes its task.
    pub wake: Arc<Notify>,
}

impl State {
    /// A start of `wanted` from some flight's tail.
    pub fn piece(&self, wanted: &Span) -> Option<Bytes> {
        self.flights.values().find_map(|flight| flight.tail.piece(wanted))
    }

    pub fn has_client(&self) -> bool {
        self.readers.values().any(|reader| reader.request.purpose == Purpose::Client)
    }

    pub fn wake_flights(&self) {
        for flight in self.flights.values() {
            flight.wake.notify_one();
        }
    }
}

impl Bitmap for Version {
    fn first_missing(&self, span: &Span) -> Option<u64> {
        Version::first_missing(self, span)
    }

    fn first_present(&self, span: &Span) -> Option<u64> {
        let span = span.start..span.end.min(self.length());
        if span.is_empty() { None } else { Version::first_present(self, &span) }
    }
}
