//! Telling the version that a write replaces, and this cache's own uploads, from another writer's.

use futures_util::TryStreamExt;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use http_body_util::BodyExt;

use super::client::{Observed, OriginClient};
use super::error::UploadError;
use crate::origin::{Failure, Reply};
use crate::policy::date;
use crate::policy::digest::Algorithm;
use crate::policy::range::{Extent, Span, Spec, clip};
use crate::store::Hasher;
use crate::upload::queue::{Attempt, Identity, Record, Remote};
use crate::upload::read::Composer;

/// Whether the origin holds what the write replaces. Some origins ignore conditions, so it is checked first.
pub fn is_expected(record: &Record, observed: &Observed) -> bool {
    match (&record.replaces, &observed.remote) {
        (Remote::Any, _)
        | (_, Remote::Unknown | Remote::Any)
        | (Remote::Absent | Remote::Unknown, Remote::Absent) => true,
        (Remote::Present(expected), Remote::Present(found)) => expected.is_same(found),
        // A version from before the write is the one that it replaced.
        (Remote::Unknown, Remote::Present(found)) => {
            let skew = observed.reply.as_deref().map_or(0, clock_skew);
            let accepted = (record.first_accepted / 1000) as i64 + skew;
            found.modified.is_some_and(|modified| (modified as i64) < accepted)
        }
        _ => false,
    }
}

/// Seconds that the origin's clock is ahead of this one. A single second may be rounding.
fn clock_skew(reply: &Reply) -> i64 {
    let Some(theirs) = date::of_header(&reply.headers, header::DATE) else { return 0 };
    let ahead = theirs as i64 - (reply.received_at / 1000) as i64;
    if ahead.abs() > 1 { ahead } else { 0 }
}

/// Hashes the written ranges. That also shows the stored write to be sound before any of it is sent.
pub async fn fingerprint(record: &Record, composer: Composer) -> Result<Attempt, UploadError> {
    let spans = record.content.as_ref().map(|content| content.extents.spans()).unwrap_or_default();
    let mut hasher = Hasher::new([Algorithm::Sha256]);
    for span in &spans {
        let mut pieces = composer.stream(span.clone());
        while let Some(piece) = pieces.try_next().await? {
            hasher.update(&piece);
            tokio::task::yield_now().await;
        }
    }
    Ok(Attempt {
        write: record.etag.clone(),
        length: record.content.as_ref().map(|content| content.length),
        spans,
        sha256: hasher.finish().remove(&Algorithm::Sha256).unwrap_or_default(),
    })
}

/// The attempt that an unexpected version at the origin came from. If there is none, it is a conflict.
pub async fn find_own_attempt<'a>(
    client: &OriginClient,
    record: &'a Record,
    this: &'a Attempt,
    found: &Remote,
) -> Result<&'a Attempt, UploadError> {
    for attempt in candidates(record, this, found) {
        if origin_holds(client, attempt, found).await? {
            return Ok(attempt);
        }
    }
    let reason = match found {
        Remote::Absent => "conflict: the object was deleted at the origin",
        _ => "conflict: the origin has a version other than the one that this write replaces",
    };
    Err(UploadError::Permanent(reason.into()))
}

/// Newest first. A write that has not been sent comes last: an earlier one may have had the same
/// bytes, and other headers.
fn candidates<'a>(record: &'a Record, this: &'a Attempt, found: &Remote) -> Vec<&'a Attempt> {
    let mut candidates = Vec::new();
    if *found != record.replaces {
        candidates
            .extend(record.attempts.iter().rev().filter(|attempt| attempt.write != this.write));
    }
    if record.own_attempt().is_some() {
        candidates.insert(0, this);
    } else {
        candidates.push(this);
    }
    candidates
}

/// Whether the origin holds what an attempt sent, found by reading those bytes back.
async fn origin_holds(
    client: &OriginClient,
    attempt: &Attempt,
    found: &Remote,
) -> Result<bool, UploadError> {
    let Some(sent_length) = attempt.length else { return Ok(*found == Remote::Absent) };
    let Remote::Present(identity) = found else { return Ok(false) };
    if identity.length.is_some_and(|length| length != sent_length) {
        return Ok(false);
    }
    let mut hasher = Hasher::new([Algorithm::Sha256]);
    for span in &attempt.spans {
        let mut next = span.start;
        while next < span.end {
            let reached = read_back(client, identity, next..span.end, &mut hasher).await?;
            if reached == next {
                return Ok(false);
            }
            next = reached;
        }
    }
    Ok(hasher.finish().get(&Algorithm::Sha256) == Some(&attempt.sha256))
}

/// Hashes as much of `span` as one GET brings, and returns where that ends.
async fn read_back(
    client: &OriginClient,
    identity: &Identity,
    span: Span,
    hasher: &mut Hasher,
) -> Result<u64, UploadError> {
    let asked = Spec::Bounded { first: span.start, last: span.end - 1 };
    let range = HeaderMap::from_iter([
        (header::RANGE, asked.to_string().parse().map_err(Failure::local)?),
        (header::CACHE_CONTROL, HeaderValue::from_static("no-cache")),
    ]);
    let mut reply = client.send(Method::GET, "", range, None).await?;
    if reply.status.is_client_error() {
        return Ok(span.start);
    }
    let honoured = Some(asked).filter(|_| reply.status != StatusCode::OK);
    let extent = Extent::of(reply.status, &reply.headers, honoured);
    if !reply.status.is_success()
        || !identity.is_same(&Identity::of(&reply.headers, extent.length()))
    {
        let cause = "the origin changed or failed while its copy was compared";
        return Err(UploadError::Transient(cause.into()));
    }
    if extent == Extent::Unusable {
        return Ok(span.start);
    }
    let mut at = extent.span().start;
    let mut next = span.start;
    while next < span.end
        && let Some(frame) = reply.body.frame().await
    {
        let data = frame?.into_data().unwrap_or_default();
        hasher.update(&clip(&data, at, &(next..span.end)));
        at += data.len() as u64;
        next = at.clamp(next, span.end);
    }
    Ok(next)
}
