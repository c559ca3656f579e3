//! One try at bringing the origin to one queued state.

use std::sync::Arc;

use super::client::{Observed, OriginClient};
use super::complete::Completion;
use super::conflict;
use super::error::UploadError;
use super::send::send;
use crate::cache::Engine;
use crate::metrics::Counter;
use crate::store::VersionHandle;
use crate::upload::queue::{Attempt, Identity, PathQueue, Pending, Record, Remote};
use crate::upload::read::{Composer, cached_base};

/// Unanswered attempts that are remembered.
const MAX_ATTEMPTS: usize = 16;

pub struct Delivery<'a> {
    pub engine: &'a Arc<Engine>,
    pub delivered: &'a Counter,
    pub path: &'a Arc<PathQueue>,
    pub client: &'a OriginClient,
    pub pending: &'a Pending,
}

impl Delivery<'_> {
    pub async fn run(&self) -> Result<(), UploadError> {
        let outcome = self.check_and_send().await;
        if !matches!(outcome, Err(UploadError::Precondition)) {
            return outcome;
        }
        // What the origin has instead may be this very write, whose answer was lost.
        let observed = self.client.head().await?;
        let attempt = self.attempt().await?;
        self.reconcile(observed, &attempt).await
    }

    async fn check_and_send(&self) -> Result<(), UploadError> {
        let record = &self.pending.record;
        let before = self.client.head().await?;
        let attempt = self.attempt().await?;
        if !conflict::is_expected(record, &before) {
            return self.reconcile(before, &attempt).await;
        }
        let replaces = version_to_replace(record, before);
        self.record_attempt(&attempt).await;
        let etag = send(self.engine, self.path, self.client, self.pending, &replaces).await?;
        let after = self.observe_result(etag, &attempt).await?;
        let base = cached_base(self.engine, self.path, &replaces).await;
        self.complete(after, &attempt, base).await
    }

    async fn attempt(&self) -> Result<Attempt, UploadError> {
        let record = &self.pending.record;
        if let Some(known) = record.own_attempt() {
            return Ok(known.clone());
        }
        conflict::fingerprint(record, Composer::new(self.engine, self.path, self.pending, None))
            .await
    }

    /// Journals what is about to be sent, so that it is recognised if no answer comes.
    async fn record_attempt(&self, attempt: &Attempt) {
        if self.pending.record.own_attempt().is_some() {
            return;
        }
        let remember = |record: &mut Record| {
            record.attempts.retain(|earlier| earlier.write != attempt.write);
            record.attempts.drain(..record.attempts.len().saturating_sub(MAX_ATTEMPTS - 1));
            record.attempts.push(attempt.clone());
        };
        // On a full disk the upload must go on all the same, as only that frees space.
        if let Err(failure) = self.path.amend(remember).await {
            tracing::warn!(%failure, "cannot record an upload's start");
        }
    }

    /// The version that the upload made. `etag` is from the origin's answer to it.
    async fn observe_result(
        &self,
        etag: Option<String>,
        attempt: &Attempt,
    ) -> Result<Observed, UploadError> {
        if self.pending.record.content.is_none() {
            return Ok(Observed::without_reply(Remote::Absent));
        }
        let ours = Identity { etag, modified: None, length: attempt.length };
        let observed = self.client.head().await?;
        match &observed.remote {
            Remote::Present(found) if found.is_same(&ours) => Ok(observed),
            // Someone else may have written in the moment since. Their version is not this write.
            _ => Ok(Observed::without_reply(Remote::Present(ours))),
        }
    }

    /// The origin holds something unexpected. It is a conflict unless it came from here.
    async fn reconcile(&self, observed: Observed, this: &Attempt) -> Result<(), UploadError> {
        let record = &self.pending.record;
        let found = conflict::find_own_attempt(self.client, record, this, &observed.remote).await?;
        if found.write == this.write {
            // Only the written ranges were compared, so the clean parts may not be the cached ones.
            return self.complete(observed, this, None).await;
        }
        // That version has the earlier write, so it can be the base from now on.
        self.path.amend(|record| record.replaces = observed.remote).await?;
        Ok(())
    }

    async fn complete(
        &self,
        observed: Observed,
        attempt: &Attempt,
        base: Option<VersionHandle>,
    ) -> Result<(), UploadError> {
        let Self { engine, delivered, path, pending, .. } = *self;
        Completion { engine, delivered, path, sent: pending, attempt }.run(observed, base).await
    }
}

/// What the upload is made conditional on.
fn version_to_replace(record: &Record, observed: Observed) -> Remote {
    // An overwrite depends on the origin's version only for the bytes that it takes from it.
    let is_whole_overwrite = record.replaces == Remote::Any && !record.has_gaps();
    if observed.remote == Remote::Unknown || is_whole_overwrite {
        record.replaces.clone()
    } else {
        observed.remote
    }
}
