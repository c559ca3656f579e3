//! Keeping requests from overtaking queued writes.

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use super::slot::Slot;
use super::{Uploads, key_of};
use crate::cache::{Ask, Located, Problem};
use crate::policy::fields;

/// How long a request that must not overtake queued writes waits for them.
const WAIT: Duration = Duration::from_secs(5);

impl Uploads {
    /// For a write that is to be queued: its path may be a collection.
    pub(super) async fn await_writes_below(&self, ask: &Ask) -> Result<(), Problem> {
        let key = key_of(ask.target.path());
        await_none(|| self.queued_below(&key)).await.then_some(()).ok_or_else(refusal)
    }

    /// For a write that streams through.
    pub(super) async fn await_writes_in_the_way(&self, ask: &Ask) -> Result<(), Problem> {
        let destination = self.destination(ask);
        let targets = [&ask.target].into_iter().chain(destination.iter().map(|to| &to.target));
        let keys: Vec<_> =
            targets.map(|target| key_of(target.path().trim_end_matches('/'))).collect();
        let in_the_way = |key: &String| {
            let mut slots = self.deletions_above(key);
            slots.extend(self.slots.read().get(key).filter(is_queued).cloned());
            // Queued writes below a collection may be waiting for it to be made.
            if ask.method != "MKCOL" {
                slots.extend(self.queued_below(key));
            }
            slots
        };
        let cleared = await_none(|| keys.iter().flat_map(in_the_way).collect()).await;
        cleared.then_some(()).ok_or_else(refusal)
    }

    /// Deleting a collection later would take this path's upload with it.
    pub(super) async fn await_deletions_above(&self, key: &str) -> bool {
        await_none(|| self.deletions_above(key)).await
    }

    fn deletions_above(&self, key: &str) -> Vec<Arc<Slot>> {
        let slots = self.slots.read();
        key.match_indices('/')
            .filter_map(|(end, _)| slots.get(&key[..end]))
            .filter(|slot| slot.pending().is_some_and(|pending| pending.record.content.is_none()))
            .cloned()
            .collect()
    }

    fn queued_below(&self, key: &str) -> Vec<Arc<Slot>> {
        let (slots, prefix) = (self.slots.read(), format!("{key}/"));
        let below = slots.range(prefix.clone()..).take_while(|(key, _)| key.starts_with(&prefix));
        below.map(|(_, slot)| slot).filter(is_queued).cloned().collect()
    }

    fn destination(&self, ask: &Ask) -> Option<Located> {
        let text = fields::text(&ask.request.headers, "destination")?;
        self.engine
            .locate(text)
            .or_else(|_| self.engine.locate(crate::config::split_url(text).1))
            .ok()
    }
}

fn is_queued(slot: &&Arc<Slot>) -> bool {
    slot.pending().is_some()
}

/// Has these slots try now, and waits a while for none to be left.
pub async fn await_none(in_the_way: impl Fn() -> Vec<Arc<Slot>>) -> bool {
    in_the_way().iter().for_each(|slot| slot.wake.notify_one());
    let cleared = async {
        while !in_the_way().is_empty() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(WAIT, cleared).await.is_ok()
}

fn refusal() -> Problem {
    Problem::new(
        StatusCode::CONFLICT,
        "earlier writes to this path have not reached the origin, and this request would overtake them; see `rangecache uploads list`",
    )
}
