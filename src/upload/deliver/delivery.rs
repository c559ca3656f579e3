//! One try at bringing the origin to one queued state.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::client::{Observed, OriginClient};
use super::complete::Completion;
use super::conflict::{self, Provenance};
use super::error::UploadError;
use super::send::Sending;
use super::shared::Shared;
use super::whole::make_whole;
use crate::cache::Written;
use crate::clock;
use crate::origin::Failure;
use crate::policy::path::redacted;
use crate::store::{Store, VersionHandle};
use crate::upload::queue::{
    Attempt, Identity, LATE_LANDING, PathQueue, Pending, Record, Remote, UNREACHABLE,
};
use crate::upload::read::{Composer, cached_base, find_base, whole_base};

/// Milliseconds between two looks at a write that an earlier try may overtake.
const WATCH_INTERVALS: (u64, u64) = (250, 5000);

pub struct Delivery<'a> {
    pub shared: &'a Shared,
    pub path: &'a Arc<PathQueue>,
    pub client: &'a OriginClient,
    pub pending: &'a Pending,
}

impl Delivery<'_> {
    /// Returns how long to wait before the next look, if the state stays queued.
    pub async fn run(&self) -> Result<Option<Duration>, UploadError> {
        let record = &self.pending.record;
        if let Some(until) = record.watched_until {
            return self.watch(until).await;
        }
        self.check_disk().await?;
        let outcome = self.check_and_send().await;
        if !matches!(outcome, Err(UploadError::Precondition)) {
            return outcome.map(|()| None);
        }
        // What the origin has instead may be this very write, whose answer was lost.
        let observed = self.client.observe(&Remote::Present(Identity::default())).await?;
        if observed.is_hidden_from_head
            && record.replaces == Remote::Absent
            && conflict::is_expected(record, &observed)
        {
            self.path.amend(|record| record.replaces = observed.remote).await?;
        } else {
            self.reconcile(observed, &self.attempt().await?).await?;
        }
        Ok(None)
    }

    /// Finds out what the origin need not be asked for.
    async fn check_disk(&self) -> Result<(), UploadError> {
        let (engine, progress) = (&self.shared.engine, self.path.progress());
        if progress.tries().delivered.as_deref() == Some(&self.pending.record.etag) {
            engine.on_disk(Store::commit).await?.map_err(|error| Completion::unrecorded(&error))?;
        }
        let blobs = self.pending.blobs.clone();
        let is_there = move |store: &Store| {
            blobs.iter().all(|blob| blob.is_complete() && store.has_files(blob))
        };
        if !engine.on_disk(is_there).await? {
            progress.set_damage(Some(UNREACHABLE));
            return Err(Failure::local(UNREACHABLE).into());
        }
        if progress.damage().is_some() {
            conflict::fingerprint(&self.pending.record, &self.written()).await?;
            progress.set_damage(None);
        }
        Ok(())
    }

    fn written(&self) -> Composer {
        Composer::new(&self.shared.engine, self.path, self.pending, None)
    }

    async fn check_and_send(&self) -> Result<(), UploadError> {
        let Self { shared, path, client, pending } = *self;
        let record = &pending.record;
        let before = client.observe(&record.replaces).await?;
        if !conflict::is_expected(record, &before) {
            return self.reconcile(before, &self.attempt().await?).await;
        }
        if record.deletes_first {
            return self.delete_first(&before).await;
        }
        // S3 replaces an object at once or not at all. Others may cut it short, and the gaps with it.
        if record.has_gaps() && (!client.is_s3() || !self.fills_gaps(&before.remote)) {
            return self.fill_gaps(&before.remote).await;
        }
        let (attempt, replaces) = (self.attempt().await?, version_to_replace(record, &before));
        let was_harmless = record.own_attempt().is_none_or(|earlier| earlier.is_harmless);
        self.record_attempt(Attempt { is_harmless: false, ..attempt.clone() }).await;
        let sending = self.sending(&replaces, &before);
        let etag = match sending.run().await {
            Ok(etag) => etag,
            Err(error) => {
                let is_harmless = was_harmless && !sending.may_have_cut.load(Relaxed);
                return Err(self.count_answer(error, is_harmless).await);
            }
        };
        let after = match self.observe_result(&before, etag, &attempt).await {
            Ok(after) => after,
            Err(error @ (UploadError::NotShown(_) | UploadError::Permanent(_))) => {
                return Err(self.count_answer(error, false).await);
            }
            Err(error) => return Err(error),
        };
        let base = cached_base(&shared.engine, path, &replaces).await;
        self.complete(after, &attempt, base).await
    }

    fn sending<'a>(&'a self, replaces: &'a Remote, before: &Observed) -> Sending<'a> {
        let Self { shared, path, client, pending } = *self;
        let (is_redirected, may_have_cut) = (before.is_redirected, Default::default());
        Sending { shared, path, client, pending, replaces, is_redirected, may_have_cut }
    }

    /// Carries out the DELETE that the write follows, for the next try to send the write.
    async fn delete_first(&self, before: &Observed) -> Result<(), UploadError> {
        let Self { shared, path, pending, .. } = *self;
        path.amend(|record| record.remember(Attempt::deletion())).await?;
        self.sending(&version_to_replace(&pending.record, before), before).delete().await?;
        let written = Written { is_certain: true, with_members: true };
        let dropped = shared.engine.drop_written(path.located(), written).await;
        dropped.map_err(|failure| Completion::unrecorded(&failure))?;
        let deleted = |record: &mut Record| {
            record.deletes_first = false;
            record.replaces = Remote::Absent;
        };
        Ok(path.amend(deleted).await?)
    }

    fn fills_gaps(&self, remote: &Remote) -> bool {
        match (remote, &self.pending.record.content) {
            (Remote::Present(found), Some(content)) => {
                found.length.is_none_or(|length| content.is_filled_by(length))
            }
            _ => *remote != Remote::Absent,
        }
    }

    /// Stores the whole of a patched object, for the next try to send.
    async fn fill_gaps(&self, remote: &Remote) -> Result<(), UploadError> {
        let Self { shared, path, pending, .. } = *self;
        let (engine, record) = (&shared.engine, &pending.record);
        let Some(content) = &record.content else { return Ok(()) };
        let too_short = || {
            let reason = "conflict: the origin's version is too short to fill the gaps between the written ranges";
            UploadError::Permanent(reason.into())
        };
        let base = if self.fills_gaps(remote) {
            let from = if matches!(remote, Remote::Present(_)) { remote } else { &record.replaces };
            find_base(engine, path, content, from, &content.gaps()).await?
        } else {
            whole_base(engine, path, record).await
        };
        let base = base.filter(|base| content.is_filled_by(base.length())).ok_or_else(too_short)?;
        // An overwrite depends on the origin's version for the bytes that it takes from it.
        let replaces = matches!(remote, Remote::Present(_)).then(|| remote.clone());
        make_whole(shared, path, pending, base, replaces).await
    }

    async fn attempt(&self) -> Result<Attempt, UploadError> {
        match self.pending.record.own_attempt() {
            Some(known) => Ok(known.clone()),
            None => conflict::fingerprint(&self.pending.record, &self.written()).await,
        }
    }

    /// Journals what is about to be sent, so that it is recognised if no answer comes.
    async fn record_attempt(&self, attempt: Attempt) {
        let remember = |record: &mut Record| {
            record.remember(attempt);
            record.unanswered += 1;
        };
        // On a full disk the upload must go on all the same, as only that frees space.
        if let Err(failure) = self.path.amend(remember).await {
            tracing::warn!(%failure, "cannot record an upload's start");
        }
    }

    /// Records that a failed try cannot land later, if that is so.
    async fn count_answer(&self, error: UploadError, is_harmless: bool) -> UploadError {
        let length = self.pending.record.content.as_ref().map_or(0, |content| content.length);
        let may_land = matches!(error, UploadError::Unanswered(_))
            && self.path.progress().sent_bytes() >= length;
        let answered = |record: &mut Record| {
            record.count_answer();
            let is_own = |attempt: &&mut Attempt| attempt.write == self.pending.record.etag;
            if let Some(attempt) = record.attempts.iter_mut().find(is_own) {
                attempt.is_harmless = is_harmless;
            }
        };
        if !may_land && let Err(failure) = self.path.amend(answered).await {
            tracing::warn!(%failure, "cannot record an upload's end");
        }
        error
    }

    /// The version that the upload made, once the origin shows it. `etag` is from its answer.
    async fn observe_result(
        &self,
        before: &Observed,
        etag: Option<String>,
        attempt: &Attempt,
    ) -> Result<Observed, UploadError> {
        let not_shown =
            |what: &str| Err(UploadError::NotShown(format!("the origin agreed, but {what}")));
        let is_as_before =
            |found: &Identity| matches!(&before.remote, Remote::Present(old) if old.is_same(found));
        if attempt.length.is_none() {
            let expected =
                if before.is_hidden_from_head { &before.remote } else { &Remote::Absent };
            return match self.client.observe(expected).await?.remote {
                Remote::Present(found) if is_as_before(&found) => {
                    not_shown("it still has the object")
                }
                _ => Ok(Observed::without_reply(Remote::Absent)),
            };
        }
        let ours = Identity {
            etag: etag.filter(|_| !before.is_redirected),
            modified: None,
            length: attempt.length,
        };
        let after = self.client.observe(&Remote::Present(ours.clone())).await?;
        let found = match &after.remote {
            Remote::Present(found) => found,
            Remote::Absent => return not_shown("it has no such object"),
            // It takes writes and shows nothing, so its word is all there is.
            Remote::Unknown | Remote::Any => {
                return Ok(Observed::without_reply(Remote::Present(ours)));
            }
        };
        let is_new = found.length.is_some() && found.is_same(&ours) && !is_as_before(found);
        if is_new || conflict::origin_holds(self.client, attempt, &after.remote).await? {
            return Ok(after);
        }
        if is_as_before(found) {
            return not_shown("it shows the version from before");
        }
        // The answer named a new version, and another writer has replaced that in the moment since.
        let named = Identity { length: None, ..ours.clone() };
        if named.etag.is_some()
            && found.etag.is_some()
            && !named.is_same(found)
            && !is_as_before(&named)
        {
            return Ok(Observed::without_reply(Remote::Present(ours)));
        }
        Err(UploadError::Permanent(
            "conflict: the origin agreed, but holds other bytes than were sent".into(),
        ))
    }

    /// The origin holds something unexpected. It is a conflict unless it came from here.
    async fn reconcile(&self, observed: Observed, this: &Attempt) -> Result<(), UploadError> {
        let Self { shared, path, client, pending } = *self;
        let record = &pending.record;
        match conflict::provenance(client, record, this, &self.written(), &observed.remote).await? {
            // Only the written ranges were compared, so the clean parts may not be the cached ones.
            Provenance::ThisWrite => self.complete(observed, this, None).await,
            Provenance::EarlierWrite => self.build_on(observed.remote).await,
            Provenance::CutOff if !record.has_gaps() => self.build_on(observed.remote).await,
            Provenance::CutOff | Provenance::Foreign => {
                // The cache may hold the last copy of the clean parts, which must not be evicted.
                if record.has_gaps()
                    && !self.fills_gaps(&observed.remote)
                    && let Some(base) = whole_base(&shared.engine, path, record).await
                {
                    return make_whole(shared, path, pending, base, None).await;
                }
                Err(conflict::with(&observed.remote))
            }
        }
    }

    /// An earlier try has made this version, so it is the one to replace from now on.
    async fn build_on(&self, own: Remote) -> Result<(), UploadError> {
        let adopt = |record: &mut Record| {
            record.replaces = own;
            record.watched_until = None;
            record.count_answer();
        };
        Ok(self.path.amend(adopt).await?)
    }

    /// Looks whether an earlier try has landed on top of this delivered write, and then sends it again.
    async fn watch(&self, until: u64) -> Result<Option<Duration>, UploadError> {
        let record = &self.pending.record;
        let (now, is_awaited) = (clock::now(), self.path.progress().is_awaited());
        let observed = self.client.observe(&record.replaces).await?;
        let this = self.attempt().await?;
        let stands = conflict::is_expected(record, &observed);
        if stands && now < until && !is_awaited {
            let watched = (now + LATE_LANDING).saturating_sub(until);
            return Ok(Some(Duration::from_millis(
                (watched / 8).clamp(WATCH_INTERVALS.0, WATCH_INTERVALS.1),
            )));
        }
        if stands {
            return self.complete(observed, &this, None).await.map(|()| None);
        }
        match conflict::provenance(self.client, record, &this, &self.written(), &observed.remote)
            .await?
        {
            Provenance::Foreign => {
                self.complete(Observed::without_reply(observed.remote), &this, None).await?
            }
            _ => {
                let object = &*redacted(&record.object);
                tracing::warn!(object, "an earlier try has landed late; sending the write again");
                self.build_on(observed.remote).await?;
            }
        }
        Ok(None)
    }

    async fn complete(
        &self,
        observed: Observed,
        attempt: &Attempt,
        base: Option<VersionHandle>,
    ) -> Result<(), UploadError> {
        let Self { shared, path, pending, .. } = *self;
        Completion { shared, path, sent: pending, attempt }.run(observed, base).await
    }
}

/// What the upload is made conditional on.
fn version_to_replace(record: &Record, observed: &Observed) -> Remote {
    // An overwrite depends on the origin's version only for the bytes that it takes from it.
    let is_whole_overwrite = record.replaces == Remote::Any && !record.has_gaps();
    if observed.remote == Remote::Unknown || is_whole_overwrite {
        record.replaces.clone()
    } else {
        observed.remote.clone()
    }
}
