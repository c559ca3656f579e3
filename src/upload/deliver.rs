//! A slot's task: trying its write until it is delivered, parked or discarded.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::TryStreamExt;
use http::{Method, header};

use super::Uploads;
use super::courier::{Courier, Seen, Setback};
use super::extents::Piece;
use super::record::{Attempt, Record, Remote};
use super::slot::{Pending, Slot};
use crate::clock;
use crate::origin::Failure;
use crate::policy::digest::Algorithm;
use crate::policy::storable::is_gone;
use crate::policy::{date, fields, path};
use crate::store::Hasher;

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
            if courier.finds(&this, &seen.remote).await? {
                return self.settle(slot, pending, seen, &this).await;
            }
            if !self.is_an_earlier_attempt(courier, record, &seen.remote).await? {
                return Err(conflict(&seen.remote));
            }
            // The clean parts are the same in that version, so it can be the base from now on.
            self.amend(slot, |record| record.replaces = seen.remote.clone()).await?;
            return Ok(());
        } else if seen.remote == Remote::Unknown {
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
        let is_ours = |identity: &super::record::Identity| {
            identity.is_same(&super::record::Identity {
                etag: etag.clone(),
                modified: None,
                length: this.length,
            })
        };
        if record.content.is_some()
            && !matches!(&seen.remote, Remote::Present(identity) if is_ours(identity))
        {
            seen = Seen {
                remote: Remote::Present(super::record::Identity {
                    etag,
                    modified: None,
                    length: this.length,
                }),
                reply: None,
            };
        }
        self.settle(slot, pending, seen, &this).await
    }

    async fn is_an_earlier_attempt(
        &self,
        courier: &Courier,
        record: &Record,
        remote: &Remote,
    ) -> Result<bool, Setback> {
        for attempt in record
            .attempts
            .iter()
            .rev()
            .filter(|attempt| attempt.write != record.etag && *remote != record.replaces)
        {
            if courier.finds(attempt, remote).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// It also shows that the stored write is sound before any of it is sent.
    async fn fingerprint(&self, slot: &Slot, pending: &Pending) -> Result<Attempt, Setback> {
        let record = &pending.record;
        if let Some(known) = record.attempts.iter().find(|attempt| attempt.write == record.etag) {
            return Ok(known.clone());
        }
        let spans =
            record.content.as_ref().map(|content| content.extents.spans()).unwrap_or_default();
        let (composer, mut hasher) =
            (self.composer(slot, pending, None), Hasher::new([Algorithm::Sha256]));
        for span in &spans {
            let mut pieces = composer.stream(span.clone());
            while let Some(piece) = pieces.try_next().await? {
                hasher.update(&piece);
                tokio::task::yield_now().await;
            }
        }
        let sha256 = hasher.finish().remove(&Algorithm::Sha256).unwrap_or_default();
        Ok(Attempt {
            write: record.etag.clone(),
            length: record.content.as_ref().map(|content| content.length),
            spans,
            sha256,
        })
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
            None if *replaces == Remote::Absent => return Ok(None),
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

/// Whether the origin holds what the write replaces. Some origins ignore conditions, so it is checked first.
fn is_expected(record: &Record, seen: &Seen) -> bool {
    match (&record.replaces, &seen.remote) {
        (Remote::Any, _)
        | (_, Remote::Unknown | Remote::Any)
        | (Remote::Absent | Remote::Unknown, Remote::Absent) => true,
        (Remote::Present(expected), Remote::Present(found)) => expected.is_same(found),
        // A version from before the write is the one that it replaced. The origin's clock may differ from this one.
        (Remote::Unknown, Remote::Present(found)) => {
            let ahead = seen.reply.as_ref().and_then(|reply| {
                Some(
                    date::of_header(&reply.headers, header::DATE)? as i64
                        - (reply.received_at / 1000) as i64,
                )
            });
            found.modified.is_some_and(|modified| {
                (modified as i64)
                    < (record.first_accepted / 1000) as i64
                        + ahead.filter(|ahead| ahead.abs() > 1).unwrap_or(0)
            })
        }
        _ => false,
    }
}

fn conflict(found: &Remote) -> Setback {
    Setback::Lasting(match found {
        Remote::Absent => "conflict: the object was deleted at the origin".into(),
        _ => {
            "conflict: the origin has a version other than the one that this write replaces".into()
        }
    })
}
