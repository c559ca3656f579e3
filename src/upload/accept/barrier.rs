//! Keeping requests from overtaking queued writes.

use std::sync::Arc;

use http::StatusCode;

use crate::cache::{Engine, Located, Problem, Request};
use crate::config::split_url;
use crate::policy::fields;
use crate::upload::queue::{PathQueue, Queue, await_delivery, key_of};

/// For a write that is to be queued: its path may be a collection.
pub async fn await_writes_below(queue: &Queue, request: &Request) -> Result<(), Problem> {
    let key = key_of(request.target.path());
    await_or_refuse(|| queue.writes_below(&key)).await
}

/// For a write that streams through.
pub async fn await_writes_in_the_way(
    engine: &Engine,
    queue: &Queue,
    request: &Request,
) -> Result<(), Problem> {
    let destination = destination(engine, request);
    let targets = [&request.target].into_iter().chain(destination.iter().map(|to| &to.target));
    let keys: Vec<_> = targets.map(|target| key_of(target.path().trim_end_matches('/'))).collect();
    let in_the_way = |key: &String| {
        let mut paths = queue.deletions_above(key);
        paths.extend(queue.writes_at(key));
        // Queued writes below a collection may be waiting for it to be made.
        if request.method != "MKCOL" {
            paths.extend(queue.writes_below(key));
        }
        paths
    };
    await_or_refuse(|| keys.iter().flat_map(in_the_way).collect()).await
}

fn destination(engine: &Engine, request: &Request) -> Option<Located> {
    let text = fields::text(&request.head.headers, "destination")?;
    engine.locate(text).or_else(|_| engine.locate(split_url(text).1)).ok()
}

async fn await_or_refuse(in_the_way: impl Fn() -> Vec<Arc<PathQueue>>) -> Result<(), Problem> {
    if await_delivery(in_the_way).await {
        return Ok(());
    }
    Err(Problem::new(
        StatusCode::CONFLICT,
        "earlier writes to this path have not reached the origin, and this request would overtake them; see `rangecache uploads list`",
    ))
}
