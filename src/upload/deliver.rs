//! A slot's task: trying its write until it is delivered, parked or discarded.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::{Method, header};

use super::Uploads;
use super::conflict::is_expected;
use super::courier::{Courier, Seen, Setback};
use super::extents::Piece;
use super::record::{Identity, Record, Remote};
use super::slot::{Pending, Slot};
use crate::clock;
use crate::origin::Failure;
use crate::policy::storable::is_gone;
use crate::policy::{fields, path};

/// Milliseconds after a write within which the origin's state counts as what the write replaced.
const PROMPT: u64 = 2000;
/// Unanswered attempts that are remembered.
const MAX_ATTEMPTS: usize = 16;

impl Uploads {
    pub(super) async fn tend(self: Arc<Self>, slot: Arc<Slot>) {
        let (config, courier) = (&self.engine.config, self.courier(&slot));
        loop {
            let (stop, pending) = (self.engine.stopping.child_token(), {
                let mut closed = slot.change().await;
                if slot.pending().is_none() && slot.parts.lock().is_none() {
                    *closed = true;
                    self.slots.write().remove(&slot.key);
                    return;
                }
                slot.pending().filter(|pending| pending.record.parked.is_none())
            });
            if config.offline
                || !slot.deliverable
                || (pending.is_none() && slot.parts.lock().is_none())
            {
                slot.wake.notified().await;
                continue;
            }
            slot.progress.lock().sending = Some(stop.clone());
            let outcome = stop.run_until_cancelled(self.try_once(&slot, &courier)).await;
            slot.progress.lock().sending = None;
            let (cause, write) = match outcome {
                None | Some(Ok(())) => {
                    *slot.progress.lock() = Default::default();
                    continue;
                }
                Some(Err(setback)) => setback,
            };
            self.failures.add(1);
            let object = path::redacted(slot.located.target.as_str()).into_owned();
            let cause = match cause {
                Setback::Passing(cause) => cause,
                Setback::Precondition => "the origin's version changed during the upload".into(),
                // It concerns no write, so there is nothing to park.
                Setback::Lasting(reason) if write.is_empty() => reason,
                Setback::Lasting(reason) => {
                    tracing::error!(
                        object,
                        reason,
                        "an upload is parked; see `rangecache uploads`"
                    );
                    // A newer write gets a try of its own.
                    let park = |record: &mut Record| {
                        record.parked = Some(reason.clone()).filter(|_| record.etag == write)
                    };
                    if self.amend(&slot, park).await.is_ok() {
                        continue;
                    }
                    reason
                }
            };
            let wait = {
                let mut progress = slot.progress.lock();
                let wait = config
                    .upload_backoff_min
                    .saturating_mul(1 << progress.failures.min(20))
                    .min(config.upload_backoff_max);
                tracing::warn!(object, cause, attempt = progress.failures + 1, retry_in = %humantime::format_duration(wait), "an upload failed");
                (progress.failures, progress.error, progress.retry_at) = (
                    progress.failures + 1,
                    Some(cause),
                    Some(clock::now() + wait.as_millis() as u64),
                );
                wait
            };
            let _ = tokio::time::timeout(wait, slot.wake.notified()).await;
            slot.progress.lock().retry_at = None;
        }
    }

    /// A setback comes with the write that met it.
    async fn try_once(
        self: &Arc<Self>,
        slot: &Arc<Slot>,
        courier: &Courier,
    ) -> Result<(), (Setback, String)> {
        // This try serves every call so far.
        let _ = tokio::time::timeout(Duration::ZERO, slot.wake.notified()).await;
        let unrelated = |setback| (setback, String::new());
        if !self.await_deletions_above(&slot.key).await {
            let cause = "an earlier DELETE of a path above it has not reached the origin";
            return Err(unrelated(Setback::Passing(cause.into())));
        }
        self.note_what_is_replaced(slot, courier).await.map_err(unrelated)?;
        let _worker = self.workers.acquire().await;
        slot.sent_bytes.store(0, Relaxed);
        let pending = slot.pending().filter(|pending| pending.record.parked.is_none());
        self.abort_stale_parts(
            slot,
            courier,
            pending.as_ref().map(|pending| &*pending.record.etag),
        )
        .await
        .map_err(unrelated)?;
        let Some(pending) = pending else { return Ok(()) };
        let mut outcome = self.deliver(slot, courier, &pending, false).await;
        // What the origin has instead may be this very write, whose answer was lost.
        if matches!(outcome, Err(Setback::Precondition)) {
            outcome = self.deliver(slot, courier, &pending, true).await;
        }
        outcome.map_err(|setback| (setback, pending.record.etag.clone()))
    }

    /// Looks at once, ahead of the queue, where a write was accepted without knowing the origin's state.
    async fn note_what_is_replaced(
        self: &Arc<Self>,
        slot: &Arc<Slot>,
        courier: &Courier,
    ) -> Result<(), Setback> {
        let is_prompt = |record: &Record| {
            record.replaces == Remote::Unknown && clock::now() < record.first_accepted + PROMPT
        };
        if slot.progress.lock().failures == 0
            && slot.pending().is_some_and(|pending| is_prompt(&pending.record))
        {
            let remote = courier.look().await?.remote;
            let _ = self
                .amend(slot, |record| {
                    if record.replaces == Remote::Unknown {
                        record.replaces = remote
                    }
                })
                .await;
        }
        Ok(())
    }

    async fn deliver(
        self: &Arc<Self>,
        slot: &Arc<Slot>,
        courier: &Courier,
        pending: &Arc<Pending>,
        was_refused: bool,
    ) -> Result<(), Setback> {
        let record = &pending.record;
        let seen = courier.look().await?;
        let this = self.fingerprint(slot, pending).await?;
        let mut replaces = seen.remote.clone();
        if was_refused || !is_expected(record, &seen) {
            return self.reconcile(slot, courier, pending, seen, &this).await;
        }
        // An overwrite depends on the origin's version only for the bytes that it takes from it.
        if seen.remote == Remote::Unknown || (record.replaces == Remote::Any && !record.has_gaps())
        {
            replaces = record.replaces.clone();
        }
        drop(seen);

        let remember = |record: &mut Record| {
            record.attempts.retain(|attempt| attempt.write != this.write);
            record.attempts.drain(..record.attempts.len().saturating_sub(MAX_ATTEMPTS - 1));
            record.attempts.push(this.clone());
        };
        // On a full disk the upload must go on all the same, as only that frees space.
        if record.attempts.iter().all(|attempt| attempt.write != this.write)
            && let Err(failure) = self.amend(slot, remember).await
        {
            tracing::warn!(%failure, "cannot record an upload's start");
        }
        let etag = self.send(slot, courier, pending, &replaces).await?;
        let mut seen = if record.content.is_some() {
            courier.look().await?
        } else {
            Seen { remote: Remote::Absent, reply: None }
        };
        // Someone else may have written in the moment since. Their version is then not this write.
        let is_ours = |identity: &Identity| {
            identity.is_same(&Identity { etag: etag.clone(), modified: None, length: this.length })
        };
        if record.content.is_some()
            && !matches!(&seen.remote, Remote::Present(identity) if is_ours(identity))
        {
            seen = Seen {
                remote: Remote::Present(Identity { etag, modified: None, length: this.length }),
                reply: None,
            };
        }
        let base = self.cached_base(slot, &replaces).await;
        self.settle(slot, pending, seen, &this, base).await
    }

    /// Returns the new ETag, if the origin says.
    async fn send(
        self: &Arc<Self>,
        slot: &Slot,
        courier: &Courier,
        pending: &Pending,
        replaces: &Remote,
    ) -> Result<Option<String>, Setback> {
        let reply = match &pending.record.content {
            // An unanswered PUT may be there although no HEAD has shown it.
            None if *replaces == Remote::Absent && pending.record.attempts.is_empty() => {
                return Ok(None);
            }
            None => courier.send(Method::DELETE, "", replaces.conditions(), None).await?,
            Some(content) => {
                let whole = 0..content.length;
                let composer = self.composer(
                    slot,
                    pending,
                    self.base(slot, pending, replaces, std::slice::from_ref(&whole)).await?,
                );
                if composer
                    .base
                    .as_ref()
                    .is_some_and(|base| content.gaps().iter().any(|gap| gap.end > base.length()))
                {
                    return Err(Setback::Lasting("conflict: the origin's version is too short to fill the gaps between the written ranges".into()));
                }
                if super::multipart::suits(courier, content) {
                    return self
                        .send_in_parts(slot, courier, &pending.record, &composer, replaces)
                        .await;
                }
                // An origin may write in place, and so destroy the clean parts before they are read.
                let mut leases = Vec::new();
                for gap in content.gaps() {
                    leases.extend(composer.base.as_ref().map(|base| base.lease(gap.clone())));
                    match composer.reader(Piece::Clean(gap))?.warm(|_| {}).await {
                        // What does not fit in the cache is fetched as it is sent.
                        Ok(()) | Err(Failure::Local(_)) => {}
                        Err(failure) => return Err(failure.into()),
                    }
                }
                let mut headers = content.header_map();
                headers.extend(replaces.conditions());
                let body = courier.body(&composer, whole, &mut headers);
                courier.send(Method::PUT, "", headers, body).await?
            }
        };
        match reply.status.is_success()
            || (pending.record.content.is_none() && is_gone(reply.status))
        {
            true => Ok(fields::text(&reply.headers, header::ETAG).map(str::to_owned)),
            false => Err(Setback::of_reply(&reply)),
        }
    }
}
