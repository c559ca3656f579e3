//! The unsent writes, by path: in memory, in the journal and against the quota.
//!
//! A path has one `PathQueue`, which holds the one `Pending` state that its writes come to. That
//! state changes only through `PathLock::commit`, on disk first. Nothing here talks to an origin.
//!
//! Lock order: a path's `PathLock`, then the table of paths, then a path's own fields.

mod extents;
mod journal;
mod path;
mod pending;
mod progress;
mod quota;
mod record;

use std::collections::BTreeMap;
use std::sync::Arc;

use http::StatusCode;
use parking_lot::RwLock;

use crate::cache::{Engine, Located, Problem};
pub use extents::{Extent, Extents, Piece};
use journal::Journal;
pub use path::{PathLock, PathQueue, await_delivery, key_of};
pub use pending::Pending;
use quota::Quota;
pub use quota::{Draft, no_room};
pub use record::{Attempt, Content, Identity, LOCAL_ETAG, Parts, Record, Remote, new_etag};

const MAX_PATHS: usize = 100_000;

/// A path that has unsent writes, and its state when it was looked up.
pub struct Queued {
    pub path: Arc<PathQueue>,
    pub pending: Arc<Pending>,
}

impl Queued {
    fn of(path: &Arc<PathQueue>) -> Option<Self> {
        Some(Self { pending: path.pending()?, path: path.clone() })
    }
}

pub struct Queue {
    engine: Arc<Engine>,
    journal: Arc<Journal>,
    quota: Arc<Quota>,
    /// By `key_of`, so that two spellings of one path keep their order.
    paths: RwLock<BTreeMap<String, Arc<PathQueue>>>,
}

impl Queue {
    pub fn new(engine: &Arc<Engine>) -> Self {
        let quota = Arc::new(Quota::new(engine));
        Self {
            engine: engine.clone(),
            journal: Arc::new(Journal::new(engine, &quota)),
            quota,
            paths: RwLock::default(),
        }
    }

    /// Whether an earlier run left anything to restore.
    pub fn has_saved_writes(&self) -> bool {
        self.journal.has_entries()
    }

    /// Reads the journal. Each path that is returned needs a task to deliver it.
    pub async fn restore(&self) -> Result<Vec<Arc<PathQueue>>, Problem> {
        self.engine.store.opening().await;
        if !self.engine.store.is_open() {
            return Err(Problem::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "the index is not open, so queued writes cannot be taken into account",
            ));
        }
        let mut restored = Vec::new();
        for (name, saved) in self.journal.load() {
            let path = Arc::new(PathQueue::restore(&self.engine, &self.journal, name, saved));
            self.paths.write().insert(path.key().to_owned(), path.clone());
            restored.push(path);
        }
        Ok(restored)
    }

    /// Locks a path for a write. If the path is new, `on_open` must give it a task. That task takes
    /// the lock before it looks, so it sees this write.
    pub async fn lock(
        &self,
        located: &Located,
        on_open: impl FnOnce(Arc<PathQueue>),
    ) -> Result<PathLock, Problem> {
        let key = key_of(located.target.path());
        loop {
            let path = {
                let mut paths = self.paths.write();
                match paths.get(&key) {
                    Some(path) => path.clone(),
                    None if paths.len() >= MAX_PATHS => {
                        return Err(no_room(format!(
                            "{MAX_PATHS} paths have unsent writes already; wait for them"
                        )));
                    }
                    None => {
                        let lock = PathQueue::new_locked(&self.journal, located)?;
                        paths.insert(key, lock.path().clone());
                        on_open(lock.path().clone());
                        return Ok(lock);
                    }
                }
            };
            let lock = path.lock().await;
            if !lock.is_closed() {
                return Ok(lock);
            }
        }
    }

    /// Removes a path that has nothing left to send or abort. True if it did.
    pub async fn close_if_empty(&self, path: &Arc<PathQueue>) -> bool {
        let mut lock = path.lock().await;
        if path.pending().is_some() || path.parts().is_some() {
            return false;
        }
        lock.close();
        self.paths.write().remove(path.key());
        true
    }

    /// Room for a body, which counts against the quota from now on.
    pub async fn draft(&self, located: &Located, length: Option<u64>) -> Result<Draft, Problem> {
        self.quota.draft(located, length).await
    }

    /// By a proxy path, in any spelling.
    pub fn get(&self, path: &str) -> Option<Queued> {
        let paths = self.paths.read();
        if paths.is_empty() {
            return None;
        }
        Queued::of(paths.get(&key_of(path))?)
    }

    pub fn all(&self) -> Vec<Queued> {
        self.paths.read().values().filter_map(Queued::of).collect()
    }

    pub fn writes_at(&self, key: &str) -> Option<Arc<PathQueue>> {
        self.paths.read().get(key).filter(|path| path.pending().is_some()).cloned()
    }

    pub fn writes_below(&self, key: &str) -> Vec<Arc<PathQueue>> {
        let prefix = format!("{key}/");
        let paths = self.paths.read();
        let below = paths.range(prefix.clone()..).take_while(|(key, _)| key.starts_with(&prefix));
        below.map(|(_, path)| path).filter(|path| path.pending().is_some()).cloned().collect()
    }

    pub fn deletions_above(&self, key: &str) -> Vec<Arc<PathQueue>> {
        let paths = self.paths.read();
        key.match_indices('/')
            .filter_map(|(end, _)| paths.get(&key[..end]))
            .filter(|path| path.pending().is_some_and(|pending| pending.record.content.is_none()))
            .cloned()
            .collect()
    }

    /// Stored for writes that are queued or still arriving.
    pub fn dirty_bytes(&self) -> u64 {
        self.quota.used()
    }

    pub fn unreadable_entries(&self) -> u64 {
        self.journal.unreadable_entries()
    }
}
