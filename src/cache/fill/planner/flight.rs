//! The planner's record of one request to the origin.

use std::time::{Duration, Instant};

use super::protocol::{FlightId, ReaderId};
use super::tuning::MARGIN;
use crate::policy::range::Span;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Asking,
    Reading,
    Resting,
    /// It has been told to close, and is writing what it has.
    Closing,
    /// It stays only while its tail is needed.
    Ended,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// It holds all that a client asked for of one gap, and is read at its readers' pace. It stays
    /// open while they lack any of that, because no later request is sure to succeed.
    Primary,
    /// It is short, and is read to its end whoever is there.
    Bounded,
}

#[derive(Debug)]
pub struct Flight {
    pub id: FlightId,
    pub(super) kind: Kind,
    pub phase: Phase,
    /// Whose request this is, and so whom a refusal concerns. None for an adopted response.
    pub(super) asked_by: Option<ReaderId>,
    /// The reader that it was opened or adopted for.
    pub(super) owner: Option<ReaderId>,
    pub(super) owner_left: bool,
    /// The first byte that was asked for.
    pub(super) asked_from: u64,
    pub start: u64,
    /// The first byte that has not landed.
    pub next: u64,
    pub end: u64,
    /// Bytes before this have been written, or refused.
    pub(super) written: u64,
    /// Bytes from here to `next` are in memory.
    pub(super) tail_start: u64,
    pub(super) born: Instant,
    pub(super) answered: Option<Instant>,
    /// When it last landed bytes or changed phase.
    pub(super) last_moved: Instant,
    /// Time that it spent waiting for readers, which says nothing of the origin's speed.
    pub(super) rested: Duration,
    pub(super) unwanted_since: Option<Instant>,
    /// It reads up to here just to keep its connection.
    pub(super) keep_alive_to: u64,
}

impl Flight {
    pub(super) fn new(id: FlightId, kind: Kind, span: Span, now: Instant) -> Self {
        Self {
            id,
            kind,
            phase: Phase::Asking,
            asked_by: None,
            owner: None,
            owner_left: false,
            asked_from: span.start,
            start: span.start,
            next: span.start,
            end: span.end,
            written: span.start,
            tail_start: span.start,
            born: now,
            answered: None,
            last_moved: now,
            rested: Duration::ZERO,
            unwanted_since: None,
            keep_alive_to: 0,
        }
    }

    pub fn is_live(&self) -> bool {
        matches!(self.phase, Phase::Asking | Phase::Reading | Phase::Resting)
    }

    pub(super) fn will_bring(&self, byte: u64) -> bool {
        self.is_live() && (self.next..self.end).contains(&byte)
    }

    pub(super) fn tail(&self) -> Span {
        self.tail_start..self.next
    }

    pub(super) fn enter(&mut self, phase: Phase, now: Instant) {
        if self.phase == Phase::Resting {
            self.rested += now - self.last_moved;
        }
        self.phase = phase;
        self.last_moved = now;
    }

    /// How long it has been reading.
    pub(super) fn flying(&self, now: Instant) -> Duration {
        let until = if self.phase == Phase::Resting { self.last_moved } else { now };
        self.answered.map_or(Duration::ZERO, |since| (until - since).saturating_sub(self.rested))
    }

    /// Bytes a second.
    pub fn rate(&self, now: Instant) -> f64 {
        (self.next - self.start) as f64 / self.flying(now).max(MARGIN / 2).as_secs_f64()
    }
}
