//! Lets one request go to the origin for all who ask the same question at the same time.

use std::collections::HashMap;
use std::sync::Arc;

use http::StatusCode;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::origin::Failure;
use crate::policy::vary::Selector;
use crate::store::{EntryId, VersionHandle};

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Key {
    pub entry: EntryId,
    /// A request that comes after an invalidation must not wait for an answer from before it.
    pub generation: u64,
    pub selector: Selector,
}

/// What those who waited are told. If the leader has nothing to share, they hear nothing and go on alone.
pub type Answer = Result<(VersionHandle, StatusCode), Failure>;

type Open = Arc<Mutex<HashMap<Key, watch::Receiver<Option<Answer>>>>>;

#[derive(Default)]
pub struct Coalescer(Open);

pub enum Turn {
    Lead(Leader),
    Wait(Waiter),
}

impl Coalescer {
    pub fn join(&self, key: Key) -> Turn {
        let mut open = self.0.lock();
        if let Some(answer) = open.get(&key) {
            return Turn::Wait(Waiter(answer.clone()));
        }
        let (answer, receiver) = watch::channel(None);
        open.insert(key.clone(), receiver);
        Turn::Lead(Leader { open: self.0.clone(), key, answer })
    }
}

pub struct Leader {
    open: Open,
    key: Key,
    answer: watch::Sender<Option<Answer>>,
}

impl Leader {
    pub fn share(self, answer: Answer) {
        self.answer.send_replace(Some(answer));
    }
}

impl Drop for Leader {
    fn drop(&mut self) {
        self.open.lock().remove(&self.key);
    }
}

pub struct Waiter(watch::Receiver<Option<Answer>>);

impl Waiter {
    pub async fn answer(mut self) -> Option<Answer> {
        self.0.wait_for(Option::is_some).await.ok()?.clone()
    }
}
