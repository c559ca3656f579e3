//! Lets one request go to the origin for all who ask the same question at the same time.
//!
//! Those requests make a round. One that finds its leader overdue, or the leader's client gone,
//! leads too, and the first answer ends the round for all.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::origin::Failure;
use crate::policy::vary::Selector;
use crate::store::{EntryId, VersionHandle};

/// Longer than a healthy origin takes to answer, and shorter than a viewer waits.
const PATIENCE: Duration = Duration::from_secs(2);
/// If a second leader is slow too, the origin is, and more requests would only add to its load.
const LATER_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Key {
    pub entry: EntryId,
    /// A request that comes after an invalidation must not wait for an answer from before it.
    pub generation: u64,
    pub selector: Selector,
}

/// What those who waited are told.
#[derive(Clone)]
pub enum Answer {
    Version(VersionHandle, StatusCode),
    Failed(Failure),
    /// The answer was for the leader only, but another request's may be for all.
    ElectAnother,
    /// No answer will be shared.
    GoAlone,
}

struct Round {
    answer: watch::Sender<Option<Answer>>,
    overdue_at: Instant,
    /// The latest leader's client.
    attendance: Weak<()>,
}

type Rounds = Arc<Mutex<HashMap<Key, Round>>>;

#[derive(Default)]
pub struct Coalescer(Rounds);

/// Held for as long as someone wants a leader's answer for themselves.
pub type Attendance = Arc<()>;

pub enum Turn {
    Lead(Leader, Attendance),
    Wait(Waiter),
}

impl Coalescer {
    pub fn join(&self, key: Key) -> Turn {
        let (mut rounds, now) = (self.0.lock(), Instant::now());
        let (answer, patience) = match rounds.get(&key) {
            None => (watch::Sender::new(None), PATIENCE),
            Some(round) if round.attendance.strong_count() == 0 => (round.answer.clone(), PATIENCE),
            Some(round) if now >= round.overdue_at => (round.answer.clone(), LATER_PATIENCE),
            Some(round) => {
                let answer = round.answer.subscribe();
                return Turn::Wait(Waiter { answer, overdue_at: round.overdue_at });
            }
        };
        let attendance = Attendance::default();
        let round = Round {
            answer: answer.clone(),
            overdue_at: now + patience,
            attendance: Arc::downgrade(&attendance),
        };
        rounds.insert(key.clone(), round);
        let outcome = Answer::ElectAnother;
        Turn::Lead(Leader { rounds: self.0.clone(), key, answer, outcome }, attendance)
    }
}

pub struct Leader {
    rounds: Rounds,
    key: Key,
    answer: watch::Sender<Option<Answer>>,
    /// What the waiters hear when this is dropped.
    outcome: Answer,
}

impl Leader {
    pub fn share(mut self, answer: Answer) {
        self.outcome = answer;
    }
}

impl Drop for Leader {
    fn drop(&mut self) {
        let mut rounds = self.rounds.lock();
        if rounds.get(&self.key).is_some_and(|round| round.answer.same_channel(&self.answer)) {
            rounds.remove(&self.key);
            self.answer.send_replace(Some(self.outcome.clone()));
        }
    }
}

pub struct Waiter {
    answer: watch::Receiver<Option<Answer>>,
    overdue_at: Instant,
}

impl Waiter {
    /// None once the leader is overdue.
    pub async fn answer(mut self) -> Option<Answer> {
        let answer = self.answer.wait_for(Option::is_some);
        tokio::time::timeout_at(self.overdue_at, answer).await.ok()?.ok()?.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn join(coalescer: &Coalescer) -> Turn {
        let entry = EntryId(Default::default());
        coalescer.join(Key { entry, generation: 0, selector: Selector::ANY })
    }

    #[tokio::test(start_paused = true)]
    async fn one_waiter_takes_over_from_a_stuck_leader_whose_answer_still_counts() {
        let coalescer = Coalescer::default();
        let Turn::Lead(stuck, _client) = join(&coalescer) else { panic!("nobody leads") };
        let Turn::Wait(waiter) = join(&coalescer) else { panic!("two lead") };
        let began = Instant::now();
        assert!(waiter.answer().await.is_none());
        assert_eq!(began.elapsed(), PATIENCE);

        let Turn::Lead(_second, _client) = join(&coalescer) else { panic!("nobody takes over") };
        let Turn::Wait(waiter) = join(&coalescer) else { panic!("two take over") };
        stuck.share(Answer::GoAlone);
        assert!(matches!(waiter.answer().await, Some(Answer::GoAlone)));
    }

    #[tokio::test(start_paused = true)]
    async fn a_newcomer_does_not_wait_for_a_deserted_leader_whose_end_ends_no_later_round() {
        let coalescer = Coalescer::default();
        let Turn::Lead(deserted, client) = join(&coalescer) else { panic!("nobody leads") };
        drop(client);
        assert!(matches!(join(&coalescer), Turn::Lead(..)));

        let _next_round = join(&coalescer);
        drop(deserted);
        assert!(matches!(join(&coalescer), Turn::Wait(_)));
    }
}
