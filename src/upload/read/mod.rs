//! Reading queued writes: a path's stored writes, laid over the version that they replace.
//!
//! `Overlay` answers clients. Whatever else needs a queued state's bytes takes a `Composer`.

mod base;
mod compose;
mod respond;

use std::borrow::Cow;
use std::sync::Arc;

use http::{Method, StatusCode};

use super::queue::{Queue, Queued, await_delivery};
use crate::cache::{Engine, Problem, Request, Response};
use crate::policy::path;
pub use base::{cached_base, find_base, invalidate_cached};
pub use compose::Composer;
pub use respond::local_headers;

/// The path that a request reads. None if it is no GET or HEAD of a plain object.
pub fn object_name(request: &Request) -> Option<Cow<'_, str>> {
    if !matches!(request.method, Method::GET | Method::HEAD) {
        return None;
    }
    let name = path::without_parameters(request.target.as_str(), &request.namespace().ignore_query);
    if name.contains('?') { None } else { Some(name) }
}

pub struct Overlay {
    engine: Arc<Engine>,
    queue: Arc<Queue>,
}

impl Overlay {
    pub fn new(engine: &Arc<Engine>, queue: &Arc<Queue>) -> Self {
        Self { engine: engine.clone(), queue: queue.clone() }
    }

    /// None where nothing is queued for the path.
    pub async fn read(&self, request: &Request, name: &str) -> Option<Result<Response, Problem>> {
        loop {
            let queued = self.queue.get(name)?;
            match respond::respond(&self.engine, request, &queued).await {
                Err(problem) if is_overtaken(&queued, &problem).await => {}
                answer => return Some(answer),
            }
        }
    }
}

/// Whether a read failed only because delivery took its clean parts away, and a newer state stands.
async fn is_overtaken(read: &Queued, problem: &Problem) -> bool {
    let Queued { path, pending } = read;
    let record = &pending.record;
    if !record.has_gaps() {
        return false;
    }
    let is_newest = || path.pending().is_some_and(|newest| Arc::ptr_eq(&newest, pending));
    // The origin's other version may be an upload from here whose answer has yet to come.
    if problem.status == StatusCode::CONFLICT
        && record.parked.is_none()
        && !record.attempts.is_empty()
    {
        await_delivery(|| if is_newest() { vec![path.clone()] } else { Vec::new() }).await;
    }
    // A delivery holds the lock from dropping the old version until the new state is visible.
    let _lock = path.lock().await;
    !is_newest()
}
