//! Reading queued writes: a path's stored writes, laid over the version that they replace.
//!
//! `Overlay` answers clients. Whatever else needs a queued state's bytes takes a `Composer`.

mod base;
mod compose;
mod listing;
mod respond;

use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use super::queue::{PathQueue, Paths, Pending, Place, Queue};
use crate::cache::{Engine, Problem, Request, Response};
use crate::policy::path;
pub use base::{cached_base, find_base, whole_base};
pub use compose::Composer;
pub use listing::Listing;
use respond::deleted;
pub use respond::local_headers;

/// A read waits for writes while they are on their way, but not for one that is failing.
const NO_PATIENCE: Duration = Duration::ZERO;

pub struct Overlay {
    engine: Arc<Engine>,
    queue: Arc<Queue>,
}

impl Overlay {
    pub fn new(engine: &Arc<Engine>, queue: &Arc<Queue>) -> Self {
        Self { engine: engine.clone(), queue: queue.clone() }
    }

    /// The answer to a GET or HEAD. None where the cache or the origin has the right one.
    pub async fn read(&self, request: &Request) -> Result<Option<Response>, Problem> {
        if request.target.query().is_some_and(|query| path::parameter(query, "versionId").is_some())
        {
            return Ok(None);
        }
        let place = self.queue.place(&request.located());
        while let Some(path) = self.own_write(request, &place).await? {
            let Some(pending) = path.pending().await? else { continue };
            match respond::respond(&self.engine, request, &path, &pending).await {
                Err(problem) if self.is_overtaken(&path, &pending, &problem).await => {}
                answer => return answer.map(Some),
            }
        }
        // A page that lists a collection cannot be edited, so it is worth waiting for.
        if request.target.path().ends_with('/') {
            let is_member = |path: &Arc<PathQueue>| {
                !path.place().resource()[place.resource().len() + 1..].contains('/')
            };
            let members = || unsent(self.queue.writes_below(&place)).filter(is_member).collect();
            self.queue.await_delivery(NO_PATIENCE, members).await;
        }
        Ok(None)
    }

    /// What a PROPFIND must be told beside the origin's answer. None if nothing.
    pub async fn listing(&self, request: &Request) -> Result<Option<Listing>, Problem> {
        let place = self.queue.place(&request.located());
        let deletion = match self.own_write(request, &place).await {
            Ok(own) => match own.and_then(|path| path.summary()) {
                Some(file) if file.length.is_some() => {
                    return Ok(Some(Listing::of_file(request, file)));
                }
                own => own.map(|_| deleted()),
            },
            Err(problem) if problem.status == StatusCode::NOT_FOUND => Some(problem),
            Err(problem) => return Err(problem),
        };
        let is_own = |path: &Arc<PathQueue>| path.place().has_login_of(&place);
        let of_others =
            || unsent(self.queue.writes_below(&place)).filter(|path| !is_own(path)).collect();
        self.queue.await_delivery(NO_PATIENCE, of_others).await;
        let mut members = self.queue.writes_below(&place);
        members.retain(is_own);
        let listing = Listing::of_collection(request, &place, &members);
        match deletion {
            Some(deleted) => listing.without_origin().map(Some).ok_or(deleted),
            None => Ok((!members.is_empty()).then_some(listing)),
        }
    }

    /// The queued write that is the object which a request names. It first waits for those that
    /// only may be, as there only the origin can tell.
    async fn own_write(
        &self,
        request: &Request,
        place: &Place,
    ) -> Result<Option<Arc<PathQueue>>, Problem> {
        let name =
            path::without_parameters(request.target.as_str(), &request.namespace().ignore_query);
        let own = || self.queue.get(place).filter(|_| !name.contains('?'));
        let accepted = |path: &PathQueue| path.summary().map(|summary| summary.last_accepted);
        let later = || {
            let own = own();
            let is_later = |path: &Arc<PathQueue>| {
                own.as_ref()
                    .is_none_or(|own| !Arc::ptr_eq(own, path) && accepted(path) > accepted(own))
            };
            let paths =
                self.queue.writes_at(place).into_iter().chain(self.queue.deletions_above(place));
            unsent(paths.collect()).filter(is_later).collect::<Paths>()
        };
        let has_arrived = self.queue.await_delivery(NO_PATIENCE, later).await;
        let newest = later().into_iter().max_by_key(|path| accepted(path)).filter(|_| !has_arrived);
        let removes_it = |path: &PathQueue| {
            path.place().resource() != place.resource()
                || path.summary().is_some_and(|summary| summary.length.is_none())
        };
        match (own(), newest) {
            (None, Some(newest)) if removes_it(&newest) => Err(deleted()),
            (_, Some(_)) => {
                Err(unsure("an unsent write may be to this object, under another name"))
            }
            (Some(own), None) => Ok(Some(own)),
            _ if self.has_unreadable_record(request) => {
                Err(unsure("the record of an unsent write to this object cannot be read"))
            }
            _ => Ok(None),
        }
    }

    fn has_unreadable_record(&self, request: &Request) -> bool {
        let unreadable = self.queue.unreadable();
        let name = (!unreadable.is_empty()).then(|| self.engine.entry_name(&request.located()));
        unreadable.iter().any(|(id, _)| Some(id) == name.as_ref())
    }

    /// Whether a read failed only because delivery took its clean parts away, and a newer state stands.
    async fn is_overtaken(
        &self,
        path: &Arc<PathQueue>,
        read: &Arc<Pending>,
        problem: &Problem,
    ) -> bool {
        let record = &read.record;
        if !record.has_gaps() {
            return false;
        }
        // The origin's other version may be an upload from here whose answer has yet to come.
        if problem.status == StatusCode::CONFLICT
            && record.parked.is_none()
            && !record.attempts.is_empty()
        {
            let unchanged = || if path.is_newest(read) { vec![path.clone()] } else { Vec::new() };
            self.queue.await_delivery(Duration::from_secs(5), unchanged).await;
        }
        // A delivery holds the lock from dropping the old version until the new state is visible.
        let _lock = path.lock().await;
        !path.is_newest(read)
    }
}

fn unsent(paths: Paths) -> impl Iterator<Item = Arc<PathQueue>> {
    paths.into_iter().filter(|path| path.is_unsent())
}

fn unsure(cause: &str) -> Problem {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, format!("{cause}; see `rangecache uploads list`"))
}
