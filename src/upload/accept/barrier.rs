//! Keeping requests from overtaking queued writes.

use std::sync::Arc;
use std::time::Duration;

use http::{Method, StatusCode, header};

use crate::cache::{Engine, Problem, Request, Response};
use crate::policy::fields;
use crate::upload::queue::{PathQueue, Paths, Place, Queue};

/// How long a request waits for a write whose last try failed. For others it waits as long as they take.
const PATIENCE: Duration = Duration::from_secs(5);

/// For a write that is to be queued: its path may be a collection, or have other names.
pub async fn await_writes_below(queue: &Queue, place: &Place) -> Result<(), Problem> {
    let is_other = |path: &Arc<PathQueue>| path.is_unsent() && path.place().key() != place.key();
    // If they cannot go now, they still go first.
    queue
        .await_delivery(Duration::ZERO, || {
            queue.writes_at(place).into_iter().filter(is_other).collect()
        })
        .await;
    await_or_refuse(queue, || queue.writes_below(place)).await
}

/// The parked upload that a write which streams through would make needless.
pub fn superseded_by(queue: &Queue, request: &Request) -> Option<Arc<PathQueue>> {
    let is_whole = matches!(request.method, Method::PUT | Method::DELETE)
        && request.target.query().is_none()
        && !request.head.conditional
        && !request.head.headers.contains_key(header::CONTENT_RANGE);
    let path = queue.get(&queue.place(&request.located()))?;
    (is_whole && path.summary()?.parked.is_some()).then_some(path)
}

/// Whether the answer to such a write says that it was carried out. A page with a 200 may only
/// ask for a login.
pub fn has_replaced(method: &Method, response: &Response) -> bool {
    let kind = fields::text(response.headers(), header::CONTENT_TYPE);
    let is_empty = fields::content_length(response.headers()) == Some(0);
    match response.status().as_u16() {
        201 | 204 => true,
        200 => kind.map_or(is_empty, |kind| !kind.contains("html")),
        404 | 410 => method == Method::DELETE,
        _ => false,
    }
}

/// For a write that streams through.
pub async fn await_writes_in_the_way(
    engine: &Engine,
    queue: &Queue,
    request: &Request,
) -> Result<(), Problem> {
    if request.method == "UNLOCK" {
        return Ok(());
    }
    let destination = fields::text(&request.head.headers, "destination")
        .and_then(|url| engine.locate_destination(&request.origin, url));
    let places: Vec<_> = [request.located()]
        .into_iter()
        .chain(destination)
        .map(|object| queue.place(&object))
        .collect();
    let in_the_way = |place: &Place| {
        let mut paths = queue.deletions_above(place);
        paths.extend(queue.writes_at(place));
        // Queued writes below a collection may be waiting for it to be made.
        if request.method != "MKCOL" {
            paths.extend(queue.writes_below(place));
        }
        if let Some(superseded) = superseded_by(queue, request) {
            paths.retain(|path| !Arc::ptr_eq(path, &superseded));
        }
        // Those wait for the lock's holder, who must not wait for them.
        if request.head.headers.contains_key("if") {
            paths.retain(|path| !path.progress().is_locked_out());
        }
        paths
    };
    await_or_refuse(queue, || places.iter().flat_map(in_the_way).collect()).await
}

/// For a request about one key of a bucket.
pub async fn await_writes_at(queue: &Queue, place: &Place) -> Result<(), Problem> {
    await_or_refuse(queue, || queue.writes_at(place)).await
}

async fn await_or_refuse(queue: &Queue, in_the_way: impl Fn() -> Paths) -> Result<(), Problem> {
    let awaited = || {
        let paths = in_the_way();
        paths.iter().for_each(|path| path.progress().mark_awaited());
        paths
    };
    if queue.await_delivery(PATIENCE, awaited).await {
        return Ok(());
    }
    Err(Problem::new(
        StatusCode::CONFLICT,
        "earlier writes to this path have not reached the origin, and this request would overtake them; see `rangecache uploads list`",
    ))
}
