//! A path's task: trying its write until it is delivered, parked or discarded.
//!
//! Every queued path has one, so whatever is large is boxed, and exists only while it is at work.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;

use super::delivery::Delivery;
use super::error::UploadError;
use super::multipart;
use super::shared::Shared;
use crate::clock;
use crate::policy::path::redacted;
use crate::upload::queue::{PathQueue, Paths, Record, Remote};

/// Milliseconds after a write within which the origin's state counts as what the write replaced.
const PROMPT: u64 = 2000;
/// Tries in a row that the origin takes and does not show, before an operator is asked.
const TRIES_NOT_SHOWN: u32 = 3;
/// After this many failures, a short Retry-After no longer shortens the wait.
const TRIES_AT_THE_ORIGIN_S_PACE: u32 = 5;
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(24 * 3600);

/// How long to wait before the next try, if at all.
pub type Pause = Option<Duration>;

pub async fn run(shared: Arc<Shared>, path: Arc<PathQueue>) {
    while !shared.queue.close_if_empty(&path).await {
        let is_due = path.summary().is_some_and(|summary| summary.parked.is_none());
        if shared.engine.config.offline
            || !path.is_deliverable()
            || !(is_due || path.parts().is_some())
        {
            path.woken().await;
            continue;
        }
        let mut pause = Box::pin(prepare(&shared, &path)).await;
        if pause.is_none() {
            let _worker = shared.workers.acquire().await;
            pause = Box::pin(try_once(&shared, &path)).await;
        }
        if let Some(pause) = pause {
            let _ = tokio::time::timeout(pause, path.woken()).await;
            path.progress().end_backoff();
        }
    }
}

/// What needs no worker, and should not wait for one.
async fn prepare(shared: &Shared, path: &Arc<PathQueue>) -> Pause {
    let accepted = |path: &PathQueue| {
        path.summary().map(|summary| (summary.first_accepted, path.id().to_owned()))
    };
    // Deleting a collection later would take this upload with it, and a write under another name may be to this object.
    let earlier = || {
        let mut paths: Paths = shared.queue.writes_at(path.place());
        paths.retain(|other| {
            other.is_unsent() && other.parked_reason().is_none() && accepted(other) < accepted(path)
        });
        paths.extend(shared.queue.deletions_above(path.place()));
        paths
    };
    let outcome = if shared.queue.await_delivery(Duration::from_secs(5), earlier).await {
        Box::pin(record_replaced_version(shared, path)).await
    } else {
        Err(UploadError::Transient(
            "an earlier write at or above this path has not reached the origin".into(),
        ))
    };
    Box::pin(after_failure(shared, path, outcome.err()?, None)).await
}

/// Looks at once where a write was accepted without knowing the origin's state.
async fn record_replaced_version(
    shared: &Shared,
    path: &Arc<PathQueue>,
) -> Result<(), UploadError> {
    let is_prompt = path
        .summary()
        .is_some_and(|own| own.is_blind && clock::now() < own.first_accepted + PROMPT);
    if !is_prompt || path.progress().is_failing() {
        return Ok(());
    }
    let remote = shared.client(path.located()).observe(&Remote::Unknown).await?.remote;
    let fill_in = |record: &mut Record| {
        if record.replaces == Remote::Unknown {
            record.replaces = remote;
        }
    };
    // Without it the write is judged by its date.
    if let Err(failure) = path.amend(fill_in).await {
        tracing::warn!(%failure, "cannot record what an upload replaces");
    }
    Ok(())
}

async fn try_once(shared: &Shared, path: &Arc<PathQueue>) -> Pause {
    // This try serves every wake-up so far.
    path.woken().now_or_never();
    let stop = shared.engine.stopping.child_token();
    path.progress().begin_try(stop.clone());
    let mut write = None;
    let outcome = stop.run_until_cancelled(deliver(shared, path, &mut write)).await;
    path.progress().end_try();
    match outcome.unwrap_or(Ok(None)) {
        Ok(pause) => {
            path.progress().clear_failures();
            pause
        }
        Err(error) => after_failure(shared, path, error, write).await,
    }
}

/// `write` is given the ETag of the state that is tried.
async fn deliver(
    shared: &Shared,
    path: &Arc<PathQueue>,
    write: &mut Option<String>,
) -> Result<Pause, UploadError> {
    let client = &shared.client(path.located());
    path.progress().set_sent_bytes(0);
    let is_due = path.summary().is_some_and(|summary| summary.parked.is_none());
    let mut pending = if is_due { path.pending().await? } else { None };
    if pending.as_ref().is_some_and(|pending| pending.record.parked.is_some()) {
        // It was parked before this start.
        path.amend(|record| record.parked = None).await?;
        pending = path.pending().await?;
    }
    multipart::abort_stale(path, client, pending.as_ref().map(|pending| &*pending.record.etag))
        .await?;
    let Some(pending) = pending else { return Ok(None) };
    *write = Some(pending.record.etag.clone());
    Delivery { shared, path, client, pending: &pending }.run().await
}

async fn after_failure(
    shared: &Shared,
    path: &Arc<PathQueue>,
    error: UploadError,
    write: Option<String>,
) -> Pause {
    shared.failures.add(1);
    let tries = path.progress().tries();
    let (cause, asked_wait, parks) = match error {
        UploadError::Transient(cause) | UploadError::Unanswered(cause) => (cause, None, false),
        UploadError::Deferred(cause, wait) => (cause, Some(wait), false),
        UploadError::NotShown(cause) => {
            let is_repeated =
                tries.failures + 1 >= TRIES_NOT_SHOWN && tries.error.as_ref() == Some(&cause);
            (cause, None, is_repeated)
        }
        UploadError::Precondition => {
            ("the origin's version changed during the upload".into(), None, false)
        }
        UploadError::Permanent(reason) => (reason, None, true),
    };
    if let Some(write) = write.filter(|_| parks)
        && park(path, &write, &cause).await
    {
        return None;
    }
    Some(back_off(shared, path, cause, asked_wait))
}

/// False if the journal cannot be written.
async fn park(path: &Arc<PathQueue>, write: &str, reason: &str) -> bool {
    let object = &*redacted(path.located().target.as_str());
    tracing::error!(object, reason, "an upload is parked; see `rangecache uploads`");
    // A newer write gets a try of its own.
    let park = |record: &mut Record| {
        record.parked = (record.etag == write).then(|| reason.to_owned());
    };
    path.amend(park).await.is_ok()
}

fn back_off(
    shared: &Shared,
    path: &PathQueue,
    cause: String,
    asked_wait: Option<Duration>,
) -> Duration {
    let config = &shared.engine.config;
    let failures = path.progress().tries().failures;
    let own = config
        .upload_backoff_min
        .saturating_mul(1 << failures.min(20))
        .min(config.upload_backoff_max);
    let least =
        if failures < TRIES_AT_THE_ORIGIN_S_PACE { own.min(Duration::from_secs(1)) } else { own };
    let wait = asked_wait.map_or(own, |asked| asked.min(LONGEST_RETRY_AFTER).max(least));
    tracing::warn!(
        object = &*redacted(path.located().target.as_str()),
        cause,
        attempt = failures + 1,
        retry_in = %humantime::format_duration(wait),
        "an upload failed"
    );
    path.progress().begin_backoff(cause, wait);
    wait
}
