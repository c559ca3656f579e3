//! A flight's requests: the first, and those that take up where a response broke or ended early.

use super::pump::Pumped;
use super::{DESERTED, Flight, answered};
use crate::cache::fill::download::{self, RangeBody};
use crate::cache::fill::plan::Interest;
use crate::origin::Failure;
use crate::policy::storable::is_transient_error;
use std::time::Duration;
use tokio::time::Instant;

const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(15);
/// Failures in a row before giving up. A transfer under way is worth more patience than one not begun.
const TRIES_BEFORE_START: u32 = 5;
const TRIES_UNDER_WAY: u32 = 8;

impl Flight {
    pub(super) async fn fly(&mut self, mut first: Option<RangeBody>) -> Result<(), Failure> {
        let (mut failures, mut under_way) = (0, first.is_some());
        loop {
            let before = self.next;
            let response = match first.take() {
                Some(response) => Ok(Some(response)),
                None => self.request().await,
            };
            let pumped = match response {
                Ok(Some(response)) => self.pump(response).await,
                Ok(None) => Ok(Pumped::Finished),
                Err(failure) => Err(failure),
            };
            if self.next > before {
                (failures, under_way) = (0, true);
            }
            let failure = match pumped {
                Ok(Pumped::Finished) => return Ok(()),
                Ok(Pumped::Short) if self.next > before => continue,
                Ok(Pumped::Short) => {
                    Failure::BadAnswer("it sent none of the bytes asked for".into())
                }
                Err(failure) => failure,
            };
            if !under_way && self.was_one_range_too_many(&failure) {
                return Ok(());
            }
            // A time-out has cost the reader much waiting already.
            failures += if matches!(failure, Failure::Timeout { .. } | Failure::Busy { .. })
                && !under_way
            {
                TRIES_BEFORE_START
            } else {
                1
            };
            failures += if matches!(failure, Failure::Timeout { .. }) { 2 } else { 0 };
            let backoff = FIRST_BACKOFF * (1 << (failures - 1).min(6));
            let wait = match failure {
                Failure::Status { status, retry_after } if is_transient_error(status) => {
                    retry_after.unwrap_or_default().max(backoff)
                }
                Failure::Refused { status, .. } if is_transient_error(status) => backoff,
                // Nothing says which of its bytes are the bad ones.
                Failure::FailedInTrailer(_) => {
                    return Err(self.fills.reject(&self.version, &failure.to_string()));
                }
                _ if failure.is_outage() => backoff,
                _ => return Err(failure),
            };
            let tries = if under_way { TRIES_UNDER_WAY } else { TRIES_BEFORE_START };
            if failures >= tries || wait > LONGEST_RETRY_AFTER || !self.version.is_resumable() {
                return Err(failure);
            }
            tracing::debug!(%failure, at = self.next, "resuming a fill");
            if matches!(failure, Failure::Broken { .. } | Failure::Timeout { .. }) {
                self.request.origin.prefer_next_server();
            }
            self.finish_write().await;
            self.save();
            self.finish_write().await;
            if self.while_wanted(tokio::time::sleep(wait)).await.is_none() {
                return Ok(());
            }
        }
    }

    /// An origin that refuses a further connection has said how many it allows.
    fn was_one_range_too_many(&self, failure: &Failure) -> bool {
        let mut state = self.fill.state.lock();
        let refused = failure.is_outage()
            || matches!(failure, Failure::Status { .. } | Failure::Refused { .. });
        let too_many = refused && state.ranges_at_once.count() > 1;
        if too_many {
            let flying = state
                .flights
                .iter()
                .filter(|flight| !flight.done && flight.answered.is_some())
                .count();
            let fewer = flying.min(state.ranges_at_once.count() - 1);
            state.ranges_at_once.settle(fewer, Instant::now());
        }
        too_many
    }

    /// Waits for something, unless every reader leaves first.
    async fn while_wanted<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let deserted = async {
            loop {
                tokio::time::sleep(DESERTED).await;
                let state = self.fill.state.lock();
                let own = state.flights.iter().find(|flight| flight.id == self.id);
                if state.demands().next().is_none()
                    || own.is_none_or(|own| state.interest(own, &self.version) == Interest::None)
                {
                    return;
                }
            }
        };
        tokio::select! {
            done = work => Some(done),
            () = deserted => None,
        }
    }

    async fn request(&mut self) -> Result<Option<RangeBody>, Failure> {
        let range_request = {
            let mut state = self.fill.state.lock();
            let end =
                state.flight(self.id).map_or(0, |flight| flight.end).min(self.version.length());
            download::RangeRequest {
                request: &self.request,
                version: &self.version,
                span: self.next..end,
                support: state.ranges,
                resolved_url: state.resolved_url.clone(),
            }
        };
        let asked_to = range_request.span.end;
        if range_request.span.is_empty() {
            return Ok(None);
        }
        let Some((response, support)) =
            self.while_wanted(self.fills.request_range(range_request)).await.transpose()?
        else {
            return Ok(None);
        };
        let mut state = self.fill.state.lock();
        state.ranges = support;
        answered(&mut state, self.id, &response);
        if let Some(flight) = state.flight(self.id) {
            // What the origin sends unasked is kept, since asking for it later costs as much again.
            if flight.next == flight.start {
                (flight.start, flight.next, flight.written, self.next) = (
                    response.span.start,
                    response.span.start,
                    response.span.start,
                    response.span.start,
                );
            }
            if response.span.end > asked_to {
                flight.end = response.span.end.min(self.version.length());
            }
        }
        drop(state);
        self.fill.landed.notify_waiters();
        Ok(Some(response))
    }
}
