//! Reading one response into a flight, at the pace that its readers and the disk set.

use super::{DESERTED, Flight, TICK};
use crate::cache::fill::download::RangeBody;
use crate::cache::fill::plan::Interest;
use crate::cache::fill::state::{RangeSupport, TAIL_LIMIT};
use crate::origin::Failure;
use crate::policy::digest;
use crate::store::{Pieces, UNKNOWN};
use bytes::{Buf, Bytes};
use http_body_util::BodyExt;
use std::time::Duration;
use tokio::time::Instant;

/// Large enough that the hand-over to the blocking pool and a disk's latency cost little.
const WRITE_BATCH: usize = 1 << 20;
/// How long a paused player keeps a connection that could be opened again.
const LONGEST_REST: Duration = Duration::from_secs(20);

/// Why a response ended without an error.
pub(super) enum Pumped {
    /// The flight has all that it set out for, or all that anyone wants.
    Finished,
    /// The origin sent less than was asked for.
    Short,
}

impl Flight {
    pub(super) async fn pump(&mut self, mut response: RangeBody) -> Result<Pumped, Failure> {
        response.span.end = response.span.end.min(self.version.length());
        let fill = self.fill.clone();
        let (mut idle_since, mut overdue) = (None, false);
        loop {
            let wanted = fill.wanted.notified();
            let (interest, end, awaited) = self.survey(&mut idle_since);
            // At the response's end only its close is awaited, which shows that it was as long as labelled.
            let closing = response.span.is_empty();
            let idle = idle_since.map_or(Duration::ZERO, |since: Instant| since.elapsed());
            let can_reopen = || {
                self.version.is_resumable()
                    && self.version.length() != UNKNOWN
                    && fill.state.lock().ranges == RangeSupport::Works
            };
            let gives_up = match interest {
                Interest::None => idle >= DESERTED,
                Interest::Later => {
                    can_reopen()
                        && (idle >= LONGEST_REST || (idle >= TICK && response.body.is_contended()))
                }
                Interest::Now => {
                    response.body.is_contended() && fill.state.lock().is_speculative(self.id)
                }
            };
            if !closing && (self.next >= end || gives_up) {
                return Ok(Pumped::Finished);
            }
            if !closing
                && (awaited
                    || overdue
                    || interest != Interest::Now
                    || self.unsaved.remaining() >= WRITE_BATCH)
            {
                overdue &= !self.save();
            }
            let reads =
                closing || (interest == Interest::Now && self.unsaved.remaining() < WRITE_BATCH);
            tokio::select! {
                biased;
                written = async { self.writing.as_mut()?.await.ok() }, if self.writing.is_some() => {
                    if self.unsaved.remaining() >= WRITE_BATCH {
                        // The origin has been waiting for the disk.
                        fill.state.lock().ranges_at_once.note_fast(Instant::now());
                    }
                    self.settle(written);
                }
                frame = response.body.frame(), if reads => match frame.transpose()?.map(http_body::Frame::into_data) {
                    Some(Ok(bytes)) => self.land(&mut response, bytes)?,
                    Some(Err(frame)) => {
                        let trailers = frame.into_trailers().unwrap_or_default();
                        self.fills.context.store.state_checksums(&self.version, digest::stated(&trailers, response.is_all));
                    }
                    None => return self.close(&response, end),
                },
                () = wanted => {}
                _ = self.tick.tick() => overdue = true,
            }
        }
    }

    /// Returns the readers' interest, the flight's end, and whether a reader waits for a write.
    fn survey(&self, idle_since: &mut Option<Instant>) -> (Interest, u64, bool) {
        let mut state = self.fill.state.lock();
        let held = state.trim_tail(self.id, &self.version);
        state.yield_to_others(self.id, &self.version);
        let Some(own) = state.flights.iter().find(|flight| flight.id == self.id) else {
            return (Interest::None, 0, false);
        };
        let interest = state.interest(own, &self.version).min(if held < TAIL_LIMIT {
            Interest::Now
        } else {
            Interest::Later
        });
        let whole_blocks = self.version.layout.floor(own.next);
        let awaited = state
            .readers
            .values()
            .any(|demand| own.written < demand.end && demand.end <= whole_blocks);
        let end = own.end;
        if let Some(own) = state.flight(self.id) {
            own.resting = interest != Interest::Now;
            if own.resting {
                idle_since.get_or_insert_with(Instant::now);
            } else if let Some(since) = idle_since.take() {
                (own.rested, own.last_moved) = (own.rested + since.elapsed(), Instant::now());
            }
        }
        (interest, end, awaited)
    }

    fn land(&mut self, response: &mut RangeBody, mut bytes: Bytes) -> Result<(), Failure> {
        let offset = response.span.start;
        response.span.start += bytes.len() as u64;
        if response.span.start > response.span.end {
            // Then its label was wrong, and so may be every byte that it gave.
            self.unsaved = Pieces::default();
            return Err(self.fills.reject(&self.version, "its body is longer than it said"));
        }
        bytes.advance((self.next.saturating_sub(offset) as usize).min(bytes.len()));
        if bytes.is_empty() {
            return Ok(());
        }
        // A few bytes must not keep a whole read buffer alive.
        let bytes = if bytes.len() < 4096 { Bytes::copy_from_slice(&bytes) } else { bytes };
        let before_first_edge = if self.unsaved.has_remaining() {
            0
        } else {
            self.version.layout.ceil(self.next) - self.next
        };
        self.unsaved.push(bytes.slice((before_first_edge as usize).min(bytes.len())..));
        self.next += bytes.len() as u64;
        let mut state = self.fill.state.lock();
        state.landed += bytes.len() as u64;
        state.flight(self.id).into_iter().for_each(|flight| flight.land(bytes.clone()));
        drop(state);
        self.fill.landed.notify_waiters();
        Ok(())
    }

    fn close(&mut self, response: &RangeBody, end: u64) -> Result<Pumped, Failure> {
        if response.span.end == UNKNOWN && response.span.start == self.next {
            self.fills.context.store.set_length(&self.version, self.next);
        } else if !response.span.is_empty() {
            return Err(response.body.broken("the body is shorter than it said"));
        }
        Ok(if self.next >= end.min(self.version.length()) {
            Pumped::Finished
        } else {
            Pumped::Short
        })
    }
}
