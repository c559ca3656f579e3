//! What goes into the planner, and what comes out.

use std::time::{Duration, Instant};

use super::allowance::{Budget, HostRecord};
use crate::origin::Failure;
use crate::policy::range::Span;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ReaderId(pub(super) u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FlightId(pub(super) u64);

/// Whether missing blocks may be fetched, or else why not.
pub type OriginAccess = Result<(), Failure>;

/// Which of a version's blocks are on disk.
pub trait Bitmap {
    /// The first byte of `span`, cut to the version's length, whose block is absent.
    fn first_missing(&self, span: &Span) -> Option<u64>;
    fn first_present(&self, span: &Span) -> Option<u64>;
}

/// How things stand at an event.
pub struct Facts<'a> {
    pub now: Instant,
    pub stored: &'a dyn Bitmap,
    /// `u64::MAX` while it is unknown.
    pub length: u64,
    pub block: u64,
    /// The version has a strong validator, so bytes of another response can be joined to it.
    pub joinable: bool,
    /// Connections to the host that nobody has, and whether requests wait for one.
    pub free_connections: usize,
    pub contended: bool,
    pub budget: &'a Budget,
    pub host: &'a HostRecord,
}

impl Facts<'_> {
    pub(super) fn floor(&self, at: u64) -> u64 {
        at - at % self.block
    }

    /// The next block edge, or the version's end.
    pub(super) fn ceil(&self, at: u64) -> u64 {
        at.checked_next_multiple_of(self.block).unwrap_or(u64::MAX).min(self.length)
    }
}

/// How sure it is that a reader will read all of its span.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    /// An open range, as players send. It may leave at any time.
    Stream,
    /// The whole object, or a range with a stated end.
    Download,
    /// A prefetch or a pin.
    Job,
    /// The rest of a small object, which nobody has asked for.
    Completion,
}

/// How far a reader's link can be counted on for further requests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Link {
    #[default]
    Lasting,
    /// It is signed. A response on standby would fall behind, and may be all that is left later.
    Expiring {
        /// The most of the object that may be fetched ahead of its reader.
        room: u64,
        /// It is this client's own link to an object that others reach by theirs.
        may_work_once: bool,
    },
}

#[derive(Clone, Debug)]
pub struct Wish {
    pub span: Span,
    pub intent: Intent,
    pub link: Link,
    pub access: OriginAccess,
    pub read_ahead: u64,
    /// Read-ahead that it has from the start.
    pub first_window: u64,
    pub parallel_ranges: usize,
    /// Bytes that may wait for it in memory though they are on disk.
    pub in_memory: u64,
}

/// What one reply showed of an origin's way with ranges.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RangeSupport {
    Unknown,
    Works,
    /// It answered a range with the whole.
    Ignored,
    /// It answered a range with an error or with nonsense.
    Refused,
}

/// The head of a response that is of this version.
#[derive(Clone, Debug)]
pub struct Answer {
    pub span: Span,
    pub ranges: RangeSupport,
    pub latency: Duration,
}

/// Why a flight ended short.
#[derive(Clone, Debug)]
pub enum Setback {
    Failed(Failure),
    RangeRefused,
    /// The reply is as long as this version but has another validator. The next request may reach
    /// a node that has this one.
    OtherValidator,
    /// The reply names no version, so it can neither be joined to this one nor speak against it.
    NoValidator,
}

#[derive(Debug)]
pub enum Event {
    Arrived(ReaderId, Wish),
    /// Its response's head is about to be sent, and any failure is better found before that.
    Confirming(ReaderId),
    /// Its head has been sent, so it cannot start again.
    Committed(ReaderId),
    Moved {
        reader: ReaderId,
        at: u64,
        waiting: bool,
    },
    /// Background work gives way to clients, or stops doing so.
    Yielding(ReaderId, bool),
    Left(ReaderId),
    /// The response to a miss or a revalidation becomes a flight.
    Adopted(FlightId, Answer),
    Answered(FlightId, Answer),
    Landed {
        flight: FlightId,
        bytes: u64,
    },
    /// The disk has taken, or refused, the flight's bytes before `to`.
    Written {
        flight: FlightId,
        to: u64,
        stored: bool,
    },
    /// The origin had to wait for the disk.
    DiskBound,
    /// Nothing more lands, and nothing more is written.
    Ended(FlightId, Option<Setback>),
    /// The host has refused another request, perhaps for the connections that are open to it.
    MakeWay,
    Tick,
}

#[derive(Debug)]
pub enum Order {
    /// Ask for `span` with this reader's request. Where it starts within a block, the tail of
    /// `after` has the rest of that block.
    Open {
        flight: FlightId,
        reader: ReaderId,
        span: Span,
        after: Option<FlightId>,
        ranged: bool,
    },
    Rest(FlightId),
    Resume(FlightId),
    Close(FlightId),
    /// Drop the flight's bytes before this from memory.
    Trim(FlightId, u64),
    Forget(FlightId),
    Fail(ReaderId, Failure),
}
