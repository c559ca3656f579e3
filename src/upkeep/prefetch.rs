//! Fetching an object, or a range of it, before anyone asks.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::{HeaderMap, StatusCode, header};

use super::jobs::{Job, JobKind, JobPermit};
use crate::cache::{Engine, Located, OpenObject, Problem, Request, Unavailable};
use crate::config::show_size;
use crate::origin::Failure;
use crate::policy::index_page::Page;
use crate::policy::playlist::{MAX_BYTES, Playlist, has_playlist_name, has_playlist_type};
use crate::policy::range::Span;
use crate::policy::{fields, text};
use crate::store::UNKNOWN;

/// Times that a job starts over because the object changed under it.
pub const RESTARTS: usize = 3;
const MAX_REDIRECTS: usize = 10;

pub fn prefetch(engine: &Arc<Engine>, request: Arc<Request>, permit: JobPermit) -> Arc<Job> {
    let engine = engine.clone();
    permit.start(JobKind::Prefetch, request.located().name(), |job| async move {
        run(&engine, &request, &job).await
    })
}

async fn run(engine: &Arc<Engine>, request: &Arc<Request>, job: &Job) -> Result<(), Problem> {
    for _ in 0..RESTARTS {
        let Reached { opened, object, .. } = reach(engine, request).await?;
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
            Ok(()) => {
                engine.fills.confirm_checksums(opened.version()).await?;
                note_what_is_left_out(job, &object, &opened).await;
                return Ok(());
            }
        }
    }
    Err(Failure::Changed.into())
}

/// Fetches a small object that a client is expected to ask for. A failure will be that client's to see.
pub async fn fetch_ahead(engine: &Arc<Engine>, request: &Arc<Request>, largest: u64) {
    if let Ok(opened) = engine.open_object(request, false).await {
        let _ = opened.reader(0..opened.version().length().min(largest)).warm(|_| {}).await;
    }
}

pub fn check_room(engine: &Engine, span: &Span) -> Result<(), Problem> {
    let room = engine.store.room_to_keep();
    if span.end == UNKNOWN || engine.store.disk_size(span.end - span.start) <= room {
        return Ok(());
    }
    let [size, room] = [span.end - span.start, room].map(show_size);
    let detail =
        format!("it is {size}, and the cache holds {room}; raise max_size, or give a range");
    Err(Problem::new(StatusCode::INSUFFICIENT_STORAGE, detail))
}

/// An object at the end of its redirects.
pub struct Reached {
    pub opened: OpenObject,
    pub object: Located,
    pub hops: Vec<Hop>,
}

/// A redirect, and the object that gave it.
pub type Hop = (Located, StatusCode, HeaderMap);

/// Adds a redirect to `hops`, and gives the object that it leads to.
pub fn follow(
    engine: &Engine,
    hops: &mut Vec<Hop>,
    (from, status, headers): Hop,
) -> Result<Located, Problem> {
    let location = fields::text(&headers, header::LOCATION).filter(|_| hops.len() < MAX_REDIRECTS);
    let Some(next) = location.and_then(|location| engine.locate_link(&from, location)) else {
        return Err(Unavailable::Redirect(status, Box::new(headers)).into());
    };
    hops.push((from, status, headers));
    Ok(next)
}

/// Follows the redirects that a client would be sent, and waits for as long as clients use all the
/// connections to the origin.
pub async fn reach(engine: &Arc<Engine>, request: &Arc<Request>) -> Result<Reached, Problem> {
    engine.store.ready().await;
    let (mut request, mut hops) = (request.clone(), Vec::new());
    loop {
        match engine.open_object(&request, false).await {
            Ok(opened) => return Ok(Reached { opened, object: request.located(), hops }),
            Err(Unavailable::Redirect(status, headers)) => {
                let next = follow(engine, &mut hops, (request.located(), status, *headers))?;
                let token =
                    request.token.clone().filter(|_| Arc::ptr_eq(&next.origin, &request.origin));
                request = Located { token, ..next }.request(
                    None,
                    request.purpose,
                    request.head.headers.clone(),
                );
            }
            Err(Unavailable::Problem(problem))
                if problem.status == StatusCode::TOO_MANY_REQUESTS =>
            {
                tokio::time::sleep(Duration::from_secs(1)).await
            }
            Err(unavailable) => return Err(unavailable.into()),
        }
    }
}

/// People who name a playlist or a directory mostly mean what is in it.
pub async fn note_what_is_left_out(job: &Job, object: &Located, opened: &OpenObject) {
    let (path, version) = (object.target.path(), opened.version());
    let is_playlist = has_playlist_name(path) || has_playlist_type(&version.head.load().headers);
    if !(is_playlist || path.ends_with('/')) || version.length() > MAX_BYTES as u64 {
        return;
    }
    let (mut reader, mut bytes) = (opened.reader(0..version.length()), Vec::new());
    while let Ok(Some(piece)) = reader.next().await {
        bytes.extend(piece);
    }
    let (text, url) = (text::readable(&bytes), object.url());
    let (kind, count) = match Playlist::parse(&text) {
        Some(playlist) => ("playlist", playlist.links(&url).map_or(0, |links| links.len())),
        None => (
            "directory's page",
            Page::parse(&text, &url).links.iter().filter(|link| link.starts_with(&url)).count(),
        ),
    };
    if count > 0 {
        let files = if count == 1 { "the file".into() } else { format!("the {count} files") };
        job.note.get_or_init(|| {
            format!(
                "this is only the {kind}, and leaves out {files} that it names; add --recursive"
            )
        });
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
