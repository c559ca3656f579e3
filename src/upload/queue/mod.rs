//! The unsent writes, by path: in memory, in the journal and against the quota.
//!
//! A path has one `PathQueue`, which stands for the one `Pending` state that its writes come to. That
//! state changes only through `PathLock::commit`, on disk first. Nothing here talks to an origin.
//!
//! Lock order: a path's `PathLock`, then the table of paths, then a path's own fields.

mod draft;
mod extents;
mod journal;
mod path;
mod pending;
mod place;
mod progress;
mod quota;
mod record;

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use http::uri::PathAndQuery;
use parking_lot::RwLock;
use tokio::time::Instant;

use crate::cache::{Engine, Located, Problem};
use crate::clock;
use crate::origin::Failure;
use crate::policy::spelling::ancestors;
use crate::store::Store;
use draft::DraftWriter;
pub use extents::{Extent, Extents, Piece};
use journal::Journal;
pub use path::{PathLock, PathQueue, UNREACHABLE};
pub use pending::{Pending, Summary};
use place::END;
pub use place::Place;
use quota::Quota;
pub use quota::{Allowance, Draft, no_room};
use record::FOLDER;
pub use record::{Attempt, Content, Identity, LOCAL_ETAG, Parts, Record, Remote, new_etag};

const MAX_PATHS: usize = 100_000;
/// Milliseconds for which an origin may still carry out a try that it never answered.
pub const LATE_LANDING: u64 = 5 * 60 * 1000;
const DOUBTS_REMEMBERED: usize = 1024;
const DELIVERY_POLL: Duration = Duration::from_millis(20);

pub type Paths = Vec<Arc<PathQueue>>;
type Table = BTreeMap<Arc<str>, Arc<PathQueue>>;

pub struct Queue {
    engine: Arc<Engine>,
    journal: Arc<Journal>,
    quota: Arc<Quota>,
    /// For each origin, the first that has the same login.
    logins: Vec<usize>,
    paths: RwLock<Table>,
    /// Delivered writes of which an unanswered try may land again, and until when. That harms only a later write.
    doubts: quick_cache::sync::Cache<Arc<str>, (Attempt, u64)>,
}

impl Queue {
    pub fn new(engine: &Arc<Engine>) -> Self {
        let quota = Arc::new(Quota::new(engine));
        let namespaces = || engine.origins.iter().map(|origin| &origin.namespace);
        let logins = namespaces().map(|own| namespaces().position(|other| other.has_login_of(own)));
        Self {
            engine: engine.clone(),
            journal: Arc::new(Journal::new(engine, &quota)),
            quota,
            logins: logins.map(Option::unwrap_or_default).collect(),
            paths: RwLock::default(),
            doubts: quick_cache::sync::Cache::new(DOUBTS_REMEMBERED),
        }
    }

    /// Whether an earlier run may have left anything to restore.
    pub fn may_have_saved_writes(&self) -> bool {
        self.engine.store.may_have_journal_records(FOLDER)
    }

    /// Reads the journal. Each path that is returned needs a task to deliver it.
    pub async fn restore(&self) -> Paths {
        self.engine.store.replayed().await;
        let mut saved: Vec<_> = self.journal.restore().into_iter().collect();
        // Earlier releases kept apart what now has one place. The latest write gets it.
        saved.sort_by_key(|(_, saved)| {
            std::cmp::Reverse(saved.summary.as_ref().map(|own| own.last_accepted))
        });
        let mut paths = self.paths.write();
        let restore = |(name, saved): (String, journal::Saved)| {
            let (mut place, located, deliverable) = self.locate_saved(&name, &saved.object);
            if paths.contains_key(place.key()) {
                place = place.beside(&name);
            }
            let path = Arc::new(PathQueue::restore(
                &self.journal,
                &name,
                (place, located, deliverable),
                saved,
            ));
            paths.insert(path.place().key().clone(), path.clone());
            path
        };
        let mut restored: Paths = saved.into_iter().map(restore).collect();
        restored.reverse();
        restored
    }

    /// False where the path no longer leads to the origin that the write was accepted for.
    fn locate_saved(&self, name: &str, object: &str) -> (Place, Located, bool) {
        let target = object.parse().unwrap_or(PathAndQuery::from_static("/"));
        match self.engine.resolve(target.clone()) {
            Ok(located) if self.engine.entry_name(&located) == name => {
                (self.place(&located), located, true)
            }
            _ => {
                let origin = self.engine.origins[0].clone();
                (Place::apart(name), Located { origin, target, token: None }, false)
            }
        }
    }

    pub fn place(&self, located: &Located) -> Place {
        Place::of(&self.engine, &self.logins, located)
    }

    /// Locks a path for a write. If the path is new, `on_open` must give it a task. That task takes
    /// the lock before it looks, so it sees this write.
    pub async fn lock(
        &self,
        located: &Located,
        on_open: impl FnOnce(Arc<PathQueue>),
    ) -> Result<PathLock, Problem> {
        let place = self.place(located);
        loop {
            let path = {
                let mut paths = self.paths.write();
                match paths.get(place.key()) {
                    Some(path) => path.clone(),
                    None if paths.len() >= MAX_PATHS => {
                        return Err(no_room(format!(
                            "{MAX_PATHS} paths have unsent writes already; wait for them"
                        )));
                    }
                    None if self.is_record_taken(&paths, &place, located) => {
                        let detail = "an earlier write under this name has yet to be delivered or discarded; see `rangecache uploads list`";
                        return Err(Problem::new(StatusCode::CONFLICT, detail));
                    }
                    None => {
                        let lock = PathQueue::new_locked(&self.journal, place.clone(), located)?;
                        paths.insert(place.key().clone(), lock.path().clone());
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

    /// Whether a write that was restored beside this place has the record that a new one would get.
    fn is_record_taken(&self, paths: &Table, place: &Place, located: &Located) -> bool {
        paths.contains_key(place.beside(&self.engine.entry_name(located)).key())
    }

    /// Removes a path that has nothing left to send or abort. True if it did.
    pub async fn close_if_empty(&self, path: &Arc<PathQueue>) -> bool {
        let mut lock = path.lock().await;
        if path.summary().is_some() || path.parts().is_some() {
            return false;
        }
        lock.close();
        self.paths.write().remove(path.place().key());
        true
    }

    /// Room for a body, which counts against the quota from now on.
    pub async fn writer(
        &self,
        located: &Located,
        length: Option<u64>,
        allowance: Allowance,
    ) -> Result<DraftWriter, Problem> {
        Ok(DraftWriter::new(
            &self.engine,
            self.quota.draft(located, length, allowance).await?,
            length,
        ))
    }

    pub fn is_empty(&self) -> bool {
        self.paths.read().is_empty()
    }

    pub fn get(&self, place: &Place) -> Option<Arc<PathQueue>> {
        self.paths.read().get(place.key()).filter(|path| path.summary().is_some()).cloned()
    }

    pub fn all(&self) -> Paths {
        self.starting_with("")
    }

    pub fn starting_with(&self, prefix: &str) -> Paths {
        let paths = self.paths.read();
        let from = paths.range::<str, _>((Bound::Included(prefix), Bound::Unbounded));
        let own = from.take_while(|(key, _)| key.starts_with(prefix)).map(|(_, path)| path);
        own.filter(|path| path.summary().is_some()).cloned().collect()
    }

    /// Those that are, or may be, the same object.
    pub fn writes_at(&self, place: &Place) -> Paths {
        self.starting_with(&format!("{}{END}", place.resource()))
    }

    pub fn writes_below(&self, place: &Place) -> Paths {
        if place.has_collections {
            self.starting_with(&format!("{}/", place.resource()))
        } else {
            Paths::new()
        }
    }

    /// Only those that have yet to reach the origin.
    pub fn deletions_above(&self, place: &Place) -> Paths {
        let above = ancestors(place.resource()).filter(|_| place.has_collections);
        let mut paths: Paths =
            above.flat_map(|above| self.starting_with(&format!("{above}{END}"))).collect();
        paths.retain(|path| path.summary().is_some_and(|own| own.deletes));
        paths
    }

    /// Has the paths in a request's way try now, and waits for those writes to arrive that came before it.
    /// False if, after `patience`, one of them is failing or parked.
    pub async fn await_delivery(&self, patience: Duration, in_the_way: impl Fn() -> Paths) -> bool {
        let (began, asked_at) = (Instant::now(), clock::now());
        let is_earlier = |path: &Arc<PathQueue>| {
            path.summary().is_some_and(|own| own.first_accepted <= asked_at)
        };
        let is_stuck = |path: &Arc<PathQueue>| {
            self.engine.config.offline
                || path.progress().is_failing()
                || path.parked_reason().is_some()
        };
        for path in in_the_way() {
            path.wake();
        }
        loop {
            let mut paths = in_the_way();
            paths.retain(is_earlier);
            if paths.is_empty() {
                return true;
            }
            if began.elapsed() >= patience && paths.iter().any(is_stuck) {
                return false;
            }
            tokio::time::sleep(DELIVERY_POLL * (1 + paths.len() as u32 / 256)).await;
        }
    }

    pub fn remember_doubt(&self, place: &Place, attempt: Attempt) {
        self.doubts.insert(place.key().clone(), (attempt, clock::now() + LATE_LANDING));
    }

    /// The attempt of an earlier, delivered write that may yet land once more.
    pub fn take_doubt(&self, place: &Place) -> Option<Attempt> {
        let (_, (attempt, until)) = self.doubts.remove(place.key())?;
        (clock::now() < until).then_some(attempt)
    }

    /// Stored for writes that are queued or still arriving.
    pub fn dirty_bytes(&self) -> u64 {
        self.quota.used()
    }

    /// The ids of the records that start-up could not read, each with the cause.
    pub fn unreadable(&self) -> Vec<(String, String)> {
        self.engine.store.unreadable_journal_records(FOLDER)
    }

    pub async fn remove_unreadable(&self, id: String) -> Result<(), Failure> {
        let remove = move |store: &Store| store.remove_journal_record(FOLDER, &id);
        self.engine.on_disk(remove).await?.map_err(Failure::local)
    }
}
