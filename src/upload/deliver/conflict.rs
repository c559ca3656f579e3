//! Telling the version that a write replaces, and this cache's own uploads, from another writer's.

use aws_lc_rs::digest::{Context, SHA256};
use bytes::Bytes;
use futures_util::TryStreamExt;
use http::{StatusCode, header};
use http_body_util::BodyExt;

use super::client::{Observed, OriginClient};
use super::error::UploadError;
use crate::origin::Reply;
use crate::policy::date;
use crate::policy::range::{Extent, Span, Spec, clip};
use crate::upload::queue::{Attempt, Identity, Record, Remote};
use crate::upload::read::Composer;

/// Where an unexpected version at the origin came from.
pub enum Provenance {
    ThisWrite,
    EarlierWrite,
    /// A try that broke off has left a start of its bytes, or nothing.
    CutOff,
    Foreign,
}

pub fn with(found: &Remote) -> UploadError {
    let reason = match found {
        Remote::Absent => "conflict: the object was deleted at the origin",
        _ => "conflict: the origin has a version other than the one that this write replaces",
    };
    UploadError::Permanent(reason.into())
}

/// Whether the origin holds what the write replaces. Some origins ignore conditions, so it is checked first.
pub fn is_expected(record: &Record, observed: &Observed) -> bool {
    // A version from before the write is the one that it replaced. Within one second there is no before.
    let is_older = |found: &Identity| {
        let skew = observed.reply.as_deref().map_or(0, clock_skew);
        let accepted = (record.first_accepted / 1000) as i64 + skew;
        found.modified.is_some_and(|modified| modified as i64 <= accepted)
    };
    match (&record.replaces, &observed.remote) {
        (Remote::Any, _)
        | (_, Remote::Unknown | Remote::Any)
        | (Remote::Absent | Remote::Unknown, Remote::Absent) => true,
        (Remote::Present(_), Remote::Absent) => record.content.is_none(),
        (Remote::Present(expected), Remote::Present(found)) => expected.is_same(found),
        (Remote::Unknown, Remote::Present(found)) => is_older(found),
        // It was a HEAD that found nothing.
        (Remote::Absent, Remote::Present(found)) => {
            observed.is_hidden_from_head && !record.create_only && is_older(found)
        }
    }
}

/// Seconds that the origin's clock is ahead of this one. A single second may be rounding.
fn clock_skew(reply: &Reply) -> i64 {
    let Some(theirs) = date::of_header(&reply.headers, header::DATE) else { return 0 };
    let ahead = theirs as i64 - (reply.received_at / 1000) as i64;
    if ahead.abs() > 1 { ahead } else { 0 }
}

/// A SHA-256 that also notes how it stood after 1, 2, 4, … bytes.
struct Digests {
    context: Context,
    length: u64,
    starts: Vec<u64>,
}

impl Digests {
    fn new() -> Self {
        Self { context: Context::new(&SHA256), length: 0, starts: Vec::new() }
    }

    fn update(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let to_next = (1 << self.starts.len()) - self.length;
            let (step, rest) = bytes.split_at(to_next.min(bytes.len() as u64) as usize);
            self.context.update(step);
            self.length += step.len() as u64;
            if step.len() as u64 == to_next {
                let so_far = self.sha256();
                self.starts.push(u64::from_le_bytes(std::array::from_fn(|index| so_far[index])));
            }
            bytes = rest;
        }
    }

    fn sha256(&self) -> Bytes {
        Bytes::copy_from_slice(self.context.clone().finish().as_ref())
    }
}

async fn hash_stored(composer: &Composer, spans: &[Span]) -> Result<Digests, UploadError> {
    let mut digests = Digests::new();
    for span in spans {
        let mut pieces = composer.stream(span.clone());
        while let Some(piece) = pieces.try_next().await? {
            digests.update(&piece);
            tokio::task::yield_now().await;
        }
    }
    Ok(digests)
}

/// Hashes the written ranges. That also shows the stored write to be sound before any of it is sent.
pub async fn fingerprint(record: &Record, composer: &Composer) -> Result<Attempt, UploadError> {
    let spans = record.content.as_ref().map(|content| content.extents.spans()).unwrap_or_default();
    let digests = hash_stored(composer, &spans).await?;
    Ok(Attempt {
        write: record.etag.clone(),
        length: record.content.as_ref().map(|content| content.length),
        spans,
        sha256: digests.sha256(),
        starts: if record.has_gaps() { Vec::new() } else { digests.starts },
        is_harmless: false,
    })
}

/// `written` reads this write's bytes.
pub async fn provenance(
    client: &OriginClient,
    record: &Record,
    this: &Attempt,
    written: &Composer,
    found: &Remote,
) -> Result<Provenance, UploadError> {
    for attempt in candidates(record, this, found) {
        if origin_holds(client, attempt, found).await? {
            return Ok(if attempt.write == this.write {
                Provenance::ThisWrite
            } else {
                Provenance::EarlierWrite
            });
        }
    }
    // S3 keeps nothing of an upload that breaks off.
    let is_cut_off = *found != record.replaces
        && !client.is_s3()
        && holds_a_start(client, record, written, found).await?;
    Ok(if is_cut_off { Provenance::CutOff } else { Provenance::Foreign })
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
pub async fn origin_holds(
    client: &OriginClient,
    attempt: &Attempt,
    found: &Remote,
) -> Result<bool, UploadError> {
    let Some(sent_length) = attempt.length else { return Ok(*found == Remote::Absent) };
    let Remote::Present(identity) = found else { return Ok(false) };
    if identity.length.is_some_and(|length| length != sent_length) {
        return Ok(false);
    }
    let held = hash_remote(client, identity, &attempt.spans).await?;
    Ok(held.is_some_and(|held| held.sha256() == attempt.sha256))
}

/// Whether the origin holds only a start of what some try sent. The bytes of a superseded write are
/// gone, so of those at least half is compared.
async fn holds_a_start(
    client: &OriginClient,
    record: &Record,
    written: &Composer,
    found: &Remote,
) -> Result<bool, UploadError> {
    let mut tried = record.attempts.iter().filter(|sent| !sent.is_harmless);
    let (identity, length) = match found {
        // Some servers delete what they had begun.
        Remote::Absent => {
            return Ok(record.watched_until.is_none() && tried.any(|sent| sent.length.is_some()));
        }
        Remote::Present(identity @ Identity { length: Some(length), .. }) => (identity, *length),
        _ => return Ok(false),
    };
    let longer: Vec<_> = tried.filter(|sent| sent.length > Some(length)).collect();
    if longer.is_empty() || record.watched_until.is_some() {
        return Ok(false);
    }
    let start = [Span { start: 0, end: length }];
    let Some(held) = hash_remote(client, identity, &start).await? else { return Ok(false) };
    for sent in longer {
        let is_same = match sent.write == record.etag && !record.has_gaps() {
            true => hash_stored(written, &start).await?.sha256() == held.sha256(),
            false => sent.starts.starts_with(&held.starts),
        };
        if is_same {
            return Ok(true);
        }
    }
    Ok(false)
}

/// None if the origin does not give all of those bytes.
async fn hash_remote(
    client: &OriginClient,
    identity: &Identity,
    spans: &[Span],
) -> Result<Option<Digests>, UploadError> {
    let mut digests = Digests::new();
    for span in spans {
        let mut next = span.start;
        while next < span.end {
            let reached = read_back(client, identity, next..span.end, &mut digests).await?;
            if reached == next {
                return Ok(None);
            }
            next = reached;
        }
    }
    Ok(Some(digests))
}

/// Hashes as much of `span` as one GET brings, and returns where that ends.
async fn read_back(
    client: &OriginClient,
    identity: &Identity,
    span: Span,
    digests: &mut Digests,
) -> Result<u64, UploadError> {
    let asked = Spec::Bounded { first: span.start, last: span.end - 1 };
    let mut reply = client.read(Some(&span)).await?;
    if reply.status.is_client_error()
        && !matches!(reply.status.as_u16(), 404 | 408 | 416 | 423 | 429)
    {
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
        digests.update(&clip(&data, at, &(next..span.end)));
        at += data.len() as u64;
        next = at.clamp(next, span.end);
    }
    Ok(next)
}
