//! The state that a write leads to, from the newest one that is known here. No I/O.

use http::{Method, StatusCode};

use super::known::Known;
use super::precondition;
use super::request::{Patch, WriteRequest};
use crate::cache::Problem;
use crate::clock;
use crate::upload::queue::{
    Content, Extents, Identity, Pending, Record, Remote, new_etag, no_room,
};

const MAX_EXTENTS: usize = 16_384;

/// The write's own bytes are not laid over it yet.
pub fn next_state(
    write: &WriteRequest<'_>,
    queued: Option<&Pending>,
    known: &Known,
) -> Result<Pending, Problem> {
    let earlier = queued.map(|queued| &queued.record);
    let replaces = precondition::evaluate(write.request, earlier, known)?;
    let content = next_content(write, earlier, known)?;
    let now = clock::now();
    let unsent = earlier.filter(|earlier| earlier.watched_until.is_none());
    let deletes_first =
        content.is_some() && write.located.has_collections() && unsent.is_some_and(Record::deletes);
    let record = Record {
        object: write.request.target.to_string(),
        etag: new_etag()?,
        first_accepted: unsent.map_or(now, |unsent| unsent.first_accepted),
        last_accepted: now,
        content,
        replaces,
        attempts: earlier.map(|earlier| earlier.attempts.clone()).unwrap_or_default(),
        parked: None,
        unanswered: earlier.map_or(0, |earlier| earlier.unanswered),
        watched_until: None,
        create_only: unsent.map_or(write.request.head.conditional, |unsent| unsent.create_only),
        deletes_first,
        patched: earlier.and_then(|earlier| earlier.patched.clone()),
    };
    Ok(Pending { record, blobs: queued.map(|queued| queued.blobs.clone()).unwrap_or_default() })
}

/// None for a DELETE.
fn next_content(
    write: &WriteRequest<'_>,
    queued: Option<&Record>,
    known: &Known,
) -> Result<Option<Content>, Problem> {
    if let Some(patch) = &write.patch {
        let current = content_to_patch(queued, known)?;
        check_fit(patch, &current)?;
        return Ok(Some(current));
    }
    if write.request.method == Method::DELETE {
        let is_deleted = queued.is_some_and(|queued| queued.content.is_none());
        return if is_deleted { Err(absent()) } else { Ok(None) };
    }
    let headers = Content::headers_from(&write.request.head.headers);
    Ok(Some(Content { headers, ..Content::default() }))
}

fn content_to_patch(queued: Option<&Record>, known: &Known) -> Result<Content, Problem> {
    if let Some(queued) = queued {
        return queued.content.clone().ok_or_else(absent);
    }
    match &known.remote {
        Remote::Present(Identity { length: Some(length), .. }) if known.joinable => Ok(Content {
            length: *length,
            extents: Extents::default(),
            headers: Content::headers_from(&known.headers),
            is_patch: true,
        }),
        Remote::Present(_) => Err(Problem::new(
            StatusCode::CONFLICT,
            "the object has no strong validator or no length, so a range cannot be joined to it; PUT it whole",
        )),
        Remote::Absent => Err(absent()),
        Remote::Unknown | Remote::Any => Err(Problem::new(
            StatusCode::GATEWAY_TIMEOUT,
            "the cache does not know this object and the origin does not answer, so a range cannot be placed in it",
        )),
    }
}

fn check_fit(patch: &Patch, current: &Content) -> Result<(), Problem> {
    let new_length = current.length.max(patch.span.end);
    if patch.span.start > current.length || patch.total.is_some_and(|total| total != new_length) {
        let detail = format!(
            "the object has {} bytes; a range may overwrite or extend it, but neither cut it nor leave a hole",
            current.length
        );
        return Err(Problem::new(StatusCode::RANGE_NOT_SATISFIABLE, detail));
    }
    if current.extents.0.len() >= MAX_EXTENTS {
        return Err(no_room(format!(
            "the object has {MAX_EXTENTS} unsent ranges already; wait for its upload"
        )));
    }
    Ok(())
}

fn absent() -> Problem {
    Problem::new(StatusCode::NOT_FOUND, "there is no such object")
}
