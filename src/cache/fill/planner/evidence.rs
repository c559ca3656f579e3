//! What the origin has shown of itself while one version was being fetched.

use std::time::{Duration, Instant};

use super::protocol::RangeSupport;
use super::tuning::{MARGIN, ODD_REPLIES_TO_BELIEVE, SETBACK_MEMORY};

#[derive(Default)]
pub struct Evidence {
    /// How long it last took to begin an answer.
    pub latency: Duration,
    /// Bytes a second on one connection, lately.
    pub rate: f64,
    /// A later reply could not be joined to the version.
    pub unjoinable: bool,
    /// That was for another validator, length or coding.
    pub outdated: bool,
    /// Replies in a row that ignored or refused a range, and the last of them.
    odd_replies: u8,
    last_odd_reply: Option<(RangeSupport, Instant)>,
}

impl Evidence {
    pub fn record(&mut self, shown: RangeSupport, now: Instant) {
        match shown {
            RangeSupport::Unknown => {}
            RangeSupport::Works => self.odd_replies = 0,
            RangeSupport::Ignored | RangeSupport::Refused => {
                self.odd_replies = self.odd_replies.saturating_add(1);
                self.last_odd_reply = Some((shown, now));
            }
        }
    }

    pub fn doubts_ranges(&self) -> bool {
        self.odd_replies > 0
    }

    fn believed(&self, now: Instant) -> Option<RangeSupport> {
        let (shown, at) = self.last_odd_reply?;
        (self.odd_replies >= ODD_REPLIES_TO_BELIEVE && now - at < SETBACK_MEMORY).then_some(shown)
    }

    /// Whether a new request is likely to start where it is told to.
    pub fn may_seek(&self, now: Instant) -> bool {
        self.believed(now).is_none()
    }

    /// An origin that merely ignores a range is still sent one, in case it mends its ways.
    pub fn may_send_range(&self, now: Instant) -> bool {
        self.believed(now) != Some(RangeSupport::Refused)
    }

    /// Whether nothing speaks against a further request for a part.
    pub fn invites_more(&self) -> bool {
        !self.unjoinable && !self.doubts_ranges()
    }

    /// What a new request costs before it brings anything.
    pub fn cost_of_asking(&self) -> Duration {
        2 * self.latency + MARGIN
    }

    /// The bytes that one connection brings in this time.
    pub fn bytes_in(&self, time: Duration) -> u64 {
        (self.rate * time.as_secs_f64()) as u64
    }
}
