//! The entries that the origin is being asked about. The catalog does not list them yet, but a
//! write must keep their answers out too.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::store::{Entry, EntryId};

#[derive(Clone, Default)]
pub struct Asking(Arc<Mutex<HashMap<EntryId, Asked>>>);

struct Asked {
    entry: Arc<Entry>,
    requests: usize,
}

/// Keeps an entry on the list.
pub struct AskingGuard(Asking, EntryId);

impl Asking {
    pub fn add(&self, entry: &Arc<Entry>) -> AskingGuard {
        let first = || Asked { entry: entry.clone(), requests: 0 };
        self.0.lock().entry(entry.id).or_insert_with(first).requests += 1;
        AskingGuard(self.clone(), entry.id)
    }

    pub fn entries(&self) -> Vec<Arc<Entry>> {
        self.0.lock().values().map(|asked| asked.entry.clone()).collect()
    }
}

impl Drop for AskingGuard {
    fn drop(&mut self) {
        let mut entries = self.0.0.lock();
        let Some(asked) = entries.get_mut(&self.1) else { return };
        asked.requests -= 1;
        if asked.requests == 0 {
            entries.remove(&self.1);
        }
    }
}
