//! One reader's failed requests: when it may ask again, and when it has to give up.

use std::time::{Duration, Instant};

use super::tuning::{
    FIRST_BACKOFF, FRUITLESS_REQUESTS, LONGEST_RETRY_AFTER, SETBACK_MEMORY, TRIES_BEFORE_START,
    TRIES_PER_TIMEOUT, TRIES_UNDER_WAY, WAY_MADE_FOR,
};
use crate::origin::Failure;
use crate::policy::storable::is_transient_error;

/// The least wait before another try, if the failure is the origin's and may pass. Any other
/// failure concerns only the client whose request met it.
pub fn may_pass(failure: &Failure) -> Option<Duration> {
    match failure {
        Failure::Status { status, retry_after } if is_transient_error(*status) => {
            Some(retry_after.unwrap_or_default())
        }
        Failure::Refused { status, .. } if is_transient_error(*status) => Some(Duration::ZERO),
        _ => failure.is_outage().then_some(Duration::ZERO),
    }
}

#[derive(Debug, Default)]
pub struct Retries {
    in_a_row: u32,
    last: Option<(Failure, Instant)>,
    /// No request is made before the first, and none for mere read-ahead before the second.
    not_before: Option<Instant>,
    no_read_ahead_before: Option<Instant>,
    /// Nor is any made before this, though nothing has failed.
    pub hesitates_until: Option<Instant>,
    exhausted: bool,
    /// The origin has refused this reader, so a response that it loses may not be had again.
    pub refused: bool,
    /// Requests for the very byte that the reader is at.
    asked_here: u32,
}

impl Retries {
    /// `awaited` says that the reader cannot go on without the bytes. Read-ahead that failed is
    /// always tried once more when they are really needed.
    pub fn failed(&mut self, failure: &Failure, awaited: bool, under_way: bool, now: Instant) {
        if self.last.as_ref().is_some_and(|(_, at)| now - *at > SETBACK_MEMORY) {
            self.in_a_row = 0;
        }
        self.last = Some((failure.clone(), now));
        let Some(least_wait) = may_pass(failure) else {
            self.no_read_ahead_before = Some(now + SETBACK_MEMORY);
            self.refused = true;
            self.exhausted |= awaited;
            return;
        };
        self.in_a_row += match failure {
            // Only our own limit on connections is in the way, so a transfer waits its turn.
            Failure::Busy { .. } if under_way => {
                self.asked_here = 0;
                return;
            }
            Failure::Busy { .. } | Failure::Timeout { .. } if !under_way => TRIES_BEFORE_START,
            Failure::Timeout { .. } => TRIES_PER_TIMEOUT,
            _ => 1,
        };
        let wait = least_wait.max(FIRST_BACKOFF * (1 << (self.in_a_row - 1).min(6)));
        let tries = if under_way { TRIES_UNDER_WAY } else { TRIES_BEFORE_START };
        self.exhausted |= awaited && (self.in_a_row >= tries || wait > LONGEST_RETRY_AFTER);
        if awaited {
            self.not_before = Some(now + wait.min(LONGEST_RETRY_AFTER));
        } else {
            self.no_read_ahead_before =
                self.no_read_ahead_before.max(Some(now + wait.min(SETBACK_MEMORY)));
        }
    }

    /// Another node answered. There is nothing to wait for, but only a transfer that cannot start
    /// again has reason to look for the right one.
    pub fn met_other_validator(&mut self, under_way: bool, now: Instant) {
        self.in_a_row += 1;
        self.last = Some((Failure::Changed, now));
        self.exhausted |= !under_way || self.in_a_row >= TRIES_UNDER_WAY;
    }

    /// Another request needs the connections.
    pub fn pause_read_ahead(&mut self, now: Instant) {
        self.no_read_ahead_before = self.no_read_ahead_before.max(Some(now + WAY_MADE_FOR));
    }

    /// A response brought new bytes, however it ended.
    pub fn made_progress(&mut self) {
        self.in_a_row = 0;
        self.exhausted = false;
    }

    pub fn moved_on(&mut self) {
        self.asked_here = 0;
    }

    pub fn asking_for_next_byte(&mut self) {
        self.asked_here += 1;
    }

    pub fn last_failure(&self) -> Option<Failure> {
        self.last.as_ref().map(|(failure, _)| failure.clone())
    }

    /// Why no further request is worth making.
    pub fn exhausted(&self) -> Option<Failure> {
        if self.asked_here >= FRUITLESS_REQUESTS {
            return Some(Failure::local("the cache cannot keep the bytes that it fetches"));
        }
        if self.exhausted { self.last_failure() } else { None }
    }

    /// When the next request may be made, if not now.
    pub fn wait_until(&self, awaited: bool, now: Instant) -> Option<Instant> {
        let for_read_ahead = self.no_read_ahead_before.filter(|_| !awaited);
        self.not_before.max(self.hesitates_until).max(for_read_ahead).filter(|&at| at > now)
    }

    pub fn is_backing_off(&self, now: Instant) -> bool {
        self.not_before.is_some_and(|at| at > now)
    }
}
