//! A path's task: trying its write until it is delivered, parked or discarded.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;

use super::client::OriginClient;
use super::delivery::Delivery;
use super::error::UploadError;
use super::multipart;
use crate::cache::Engine;
use crate::clock;
use crate::metrics::Counter;
use crate::policy::path::redacted;
use crate::upload::queue::{PathQueue, Pending, Queue, Record, Remote, await_delivery};

/// Milliseconds after a write within which the origin's state counts as what the write replaced.
const PROMPT: u64 = 2000;

/// What the tasks of all paths have in common.
pub struct Shared {
    pub engine: Arc<Engine>,
    pub queue: Arc<Queue>,
    pub workers: Semaphore,
    pub delivered: Arc<Counter>,
    pub failures: Arc<Counter>,
}

struct FailedTry {
    error: UploadError,
    /// The ETag of the write that met the error. None if it came before any was sent.
    write: Option<String>,
}

impl From<UploadError> for FailedTry {
    fn from(error: UploadError) -> Self {
        Self { error, write: None }
    }
}

pub async fn run(shared: &Shared, path: &Arc<PathQueue>, client: &OriginClient) {
    let engine = &shared.engine;
    while !shared.queue.close_if_empty(path).await {
        let has_work = unparked(path).is_some() || path.parts().is_some();
        if engine.config.offline || !path.is_deliverable() || !has_work {
            path.woken().await;
            continue;
        }
        let stop = engine.stopping.child_token();
        path.progress().begin_try(stop.clone());
        let outcome = stop.run_until_cancelled(try_once(shared, path, client)).await;
        path.progress().end_try();
        match outcome {
            None | Some(Ok(())) => path.progress().clear_failures(),
            Some(Err(failed)) => {
                shared.failures.add(1);
                park_or_back_off(engine, path, failed).await;
            }
        }
    }
}

fn unparked(path: &PathQueue) -> Option<Arc<Pending>> {
    path.pending().filter(|pending| pending.record.parked.is_none())
}

async fn try_once(
    shared: &Shared,
    path: &Arc<PathQueue>,
    client: &OriginClient,
) -> Result<(), FailedTry> {
    // This try serves every wake-up so far.
    let _ = tokio::time::timeout(Duration::ZERO, path.woken()).await;
    // Deleting a collection later would take this path's upload with it.
    if !await_delivery(|| shared.queue.deletions_above(path.key())).await {
        let cause = "an earlier DELETE of a path above it has not reached the origin";
        return Err(UploadError::Transient(cause.into()).into());
    }
    record_replaced_version(path, client).await?;
    let _worker = shared.workers.acquire().await;
    path.progress().set_sent_bytes(0);
    let pending = unparked(path);
    let current = pending.as_ref().map(|pending| &*pending.record.etag);
    multipart::abort_stale(path, client, current).await?;
    let Some(pending) = pending else { return Ok(()) };
    let delivery = Delivery {
        engine: &shared.engine,
        delivered: &shared.delivered,
        path,
        client,
        pending: &pending,
    };
    let outcome = delivery.run().await;
    outcome.map_err(|error| FailedTry { error, write: Some(pending.record.etag.clone()) })
}

/// Looks at once, ahead of the queue, where a write was accepted without knowing the origin's state.
async fn record_replaced_version(
    path: &Arc<PathQueue>,
    client: &OriginClient,
) -> Result<(), UploadError> {
    let is_prompt = |record: &Record| {
        record.replaces == Remote::Unknown && clock::now() < record.first_accepted + PROMPT
    };
    if path.progress().tries().failures > 0
        || !path.pending().is_some_and(|pending| is_prompt(&pending.record))
    {
        return Ok(());
    }
    let remote = client.head().await?.remote;
    let fill_in = |record: &mut Record| {
        if record.replaces == Remote::Unknown {
            record.replaces = remote;
        }
    };
    let _ = path.amend(fill_in).await;
    Ok(())
}

async fn park_or_back_off(engine: &Engine, path: &Arc<PathQueue>, failed: FailedTry) {
    let cause = match failed.error {
        UploadError::Transient(cause) => cause,
        UploadError::Precondition => "the origin's version changed during the upload".into(),
        UploadError::Permanent(reason) => {
            if let Some(write) = &failed.write
                && park(path, write, &reason).await
            {
                return;
            }
            reason
        }
    };
    back_off(engine, path, cause).await;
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

async fn back_off(engine: &Engine, path: &PathQueue, cause: String) {
    let config = &engine.config;
    let failures = path.progress().tries().failures;
    let doubled = config.upload_backoff_min.saturating_mul(1 << failures.min(20));
    let wait = doubled.min(config.upload_backoff_max);
    tracing::warn!(
        object = &*redacted(path.located().target.as_str()),
        cause,
        attempt = failures + 1,
        retry_in = %humantime::format_duration(wait),
        "an upload failed"
    );
    path.progress().begin_backoff(cause, wait);
    let _ = tokio::time::timeout(wait, path.woken()).await;
    path.progress().end_backoff();
}
