//! The entries that anyone holds, by id.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::entry::Entry;
use crate::store::keys::EntryId;

type Shard = HashMap<EntryId, Weak<Entry>>;

#[derive(Default)]
pub struct Registry {
    /// A shard stays locked while an entry loads, so that no stale copy of it can follow.
    shards: [Mutex<Shard>; 32],
}

impl Registry {
    pub fn get_or_load<E>(
        &self,
        id: EntryId,
        load: impl FnOnce() -> Result<Entry, E>,
    ) -> Result<Arc<Entry>, E> {
        Self::find_or_load(&mut self.shard(id).lock(), id, load)
    }

    /// None also while the shard is busy.
    pub fn get_or_make(
        &self,
        id: EntryId,
        make: impl FnOnce() -> Option<Entry>,
    ) -> Option<Arc<Entry>> {
        Self::find_or_load(&mut *self.shard(id).try_lock()?, id, || make().ok_or(())).ok()
    }

    fn shard(&self, id: EntryId) -> &Mutex<Shard> {
        &self.shards[usize::from(id.0[1]) % self.shards.len()]
    }

    fn find_or_load<E>(
        shard: &mut Shard,
        id: EntryId,
        load: impl FnOnce() -> Result<Entry, E>,
    ) -> Result<Arc<Entry>, E> {
        if let Some(entry) = shard.get(&id).and_then(Weak::upgrade) {
            return Ok(entry);
        }
        let entry = Arc::new(load()?);
        // Sweeping just before the table would grow keeps the cost of an insertion constant.
        if shard.len() == shard.capacity() {
            shard.retain(|_, entry| entry.strong_count() > 0);
            let live = shard.len();
            shard.reserve(live);
        }
        shard.insert(id, Arc::downgrade(&entry));
        Ok(entry)
    }

    pub fn live(&self) -> Vec<Arc<Entry>> {
        self.shards
            .iter()
            .flat_map(|shard| shard.lock().values().filter_map(Weak::upgrade).collect::<Vec<_>>())
            .collect()
    }
}
