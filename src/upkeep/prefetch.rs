//! Fetching an object, or a range of it, before anyone asks.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::StatusCode;

use super::jobs::{Job, JobKind, JobPermit};
use crate::cache::{Engine, OpenObject, Problem, Request};
use crate::config::show_size;
use crate::origin::Failure;
use crate::policy::range::Span;
use crate::store::UNKNOWN;

/// Times that a job starts over because the object changed under it.
pub const RESTARTS: usize = 3;

pub fn prefetch(engine: &Arc<Engine>, request: Arc<Request>, permit: JobPermit) -> Arc<Job> {
    let engine = engine.clone();
    permit.start(JobKind::Prefetch, request.target.to_string(), |job| async move {
        run(&engine, &request, &job).await
    })
}

async fn run(engine: &Arc<Engine>, request: &Arc<Request>, job: &Job) -> Result<(), Problem> {
    for _ in 0..RESTARTS {
        let opened = open_object(engine, request).await?;
        let length = opened.version().length();
        let span = match request.head.ranges.0.first() {
            None => 0..length,
            Some(spec) => spec.resolve(length).ok_or_else(|| {
                Problem::new(
                    StatusCode::RANGE_NOT_SATISFIABLE,
                    format!("the range lies past the object's {length} bytes"),
                )
            })?,
        };
        check_room(engine, &span)?;
        match fill(&opened, span, job).await {
            Err(Failure::Changed) => {}
            Err(failure) => return Err(failure.into()),
            Ok(()) => return Ok(engine.fills.confirm_checksums(opened.version()).await?),
        }
    }
    Err(Failure::Changed.into())
}

fn check_room(engine: &Engine, span: &Span) -> Result<(), Problem> {
    let room = engine.store.room_to_keep();
    if span.end == UNKNOWN || engine.store.disk_size(span.end - span.start) <= room {
        return Ok(());
    }
    let [size, room] = [span.end - span.start, room].map(show_size);
    let detail =
        format!("it is {size}, and the cache holds {room}; raise max_size, or give a range");
    Err(Problem::new(StatusCode::INSUFFICIENT_STORAGE, detail))
}

/// Waits for as long as clients use all the connections to the origin.
pub async fn open_object(
    engine: &Arc<Engine>,
    request: &Arc<Request>,
) -> Result<OpenObject, Problem> {
    engine.store.ready().await;
    loop {
        match engine.open_object(request, false).await.map_err(Problem::from) {
            Err(problem) if problem.status == StatusCode::TOO_MANY_REQUESTS => {
                tokio::time::sleep(Duration::from_secs(1)).await
            }
            done => return done,
        }
    }
}

pub async fn fill(opened: &OpenObject, span: Span, job: &Job) -> Result<(), Failure> {
    let Span { start, end } = span;
    let report = |at: u64| {
        let end = end.min(opened.version().length());
        job.total.store(if end == UNKNOWN { UNKNOWN } else { end.saturating_sub(start) }, Relaxed);
        job.done.store(at - start, Relaxed);
    };
    opened.reader(span).warm(report).await
}
