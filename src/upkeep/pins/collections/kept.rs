//! What is known of a collection while the server runs.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::inspect::Files;
use super::record::Collection;
use crate::cache::Problem;
use crate::upkeep::jobs::Job;
use crate::upkeep::pins::pin::{Condition, PinInfo, percent_of};

const RETRY_AFTER: Duration = Duration::from_secs(60);
/// Unlike an outage, a refusal seldom ends by itself, so the rest after each is doubled.
const MOST_DOUBLINGS: u32 = 6;

#[derive(Default)]
pub struct Kept {
    pub collection: Arc<Collection>,
    /// Its file's name.
    pub file: String,
    pub job: Option<Arc<Job>>,
    pub condition: Condition,
    /// As `Inspection::overtaken`.
    pub overtaken: Files,
    /// Nothing can have changed since it was last looked at.
    pub is_sound: bool,
    pub failure: Option<(Instant, String)>,
    /// How many tries in a row the origin has refused.
    pub refusals: u32,
    /// Something in it has been written since its last walk began.
    pub is_written: bool,
    /// When a file was last fetched because it had changed at the origin.
    pub refreshed_at: Option<Instant>,
}

impl Kept {
    pub fn is_fetching(&self) -> bool {
        self.job.as_ref().is_some_and(|job| !job.is_over())
    }

    pub fn note_outcome(&mut self, failure: Option<&Problem>) {
        self.failure = failure.map(|problem| (Instant::now(), problem.detail.clone()));
        let is_refused = failure.is_some_and(|problem| problem.status.is_client_error());
        self.refusals = if is_refused { self.refusals.saturating_add(1) } else { 0 };
    }

    pub fn is_due(&self) -> bool {
        let rest = RETRY_AFTER * 2_u32.pow(self.refusals.saturating_sub(1).min(MOST_DOUBLINGS));
        let has_rested = |since: Option<Instant>| since.is_none_or(|at| at.elapsed() > rest);
        let is_wanting = self.collection.is_pending
            || self.is_written
            || self.condition == Condition::Damaged
            || (self.condition == Condition::Superseded && has_rested(self.refreshed_at));
        is_wanting && has_rested(self.failure.as_ref().map(|(at, _)| *at))
    }

    pub fn info(&self, name: &str) -> PinInfo {
        let Collection { saved_at, is_outdated, answers, .. } = &*self.collection;
        // Until it has been whole, its job knows what there is of it.
        let so_far = self.job.as_ref().filter(|_| *saved_at == 0).map(|job| job.info());
        let failure = self.failure.clone().map(|(_, cause)| cause);
        PinInfo {
            object: name.into(),
            available: *saved_at > 0 && !is_outdated && self.fault().is_none(),
            fetching: self.is_fetching(),
            bytes: so_far.as_ref().map_or_else(|| self.collection.bytes(), |job| job.done_bytes),
            error: self.fault().into_iter().chain(failure).reduce(|a, b| a + "; " + &b),
            objects: Some(so_far.map_or(answers.len() as u64, |job| job.done_objects)),
            percent: percent_of(self.job.as_ref()),
        }
    }

    pub fn fault(&self) -> Option<String> {
        match self.condition {
            Condition::Damaged if self.collection.selection.is_none() => Some("some of its bytes are damaged or on an absent directory; run its command with --pin again".into()),
            _ => self.condition.fault(),
        }
    }
}

#[cfg(test)]
mod tests {
    use http::StatusCode;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn refusals_are_tried_ever_less_often_and_outages_each_minute() {
        for (status, tries) in [(StatusCode::NOT_FOUND, 6), (StatusCode::BAD_GATEWAY, 60)] {
            let (mut kept, mut count) =
                (Kept { condition: Condition::Damaged, ..Kept::default() }, 0);
            for _ in 0..60 * 60 {
                if kept.is_due() {
                    kept.note_outcome(Some(&Problem::new(status, "no")));
                    count += 1;
                }
                tokio::time::advance(Duration::from_secs(1)).await;
            }
            assert_eq!(count, tries, "{status}");
        }
    }
}
