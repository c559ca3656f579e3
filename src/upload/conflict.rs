//! Telling the version that a write replaces, and this cache's own uploads, from another writer's.

use std::sync::Arc;

use futures_util::TryStreamExt;
use http::header;

use super::Uploads;
use super::courier::{Courier, Seen, Setback};
use super::record::{Attempt, Record, Remote};
use super::slot::{Pending, Slot};
use crate::policy::date;
use crate::policy::digest::Algorithm;
use crate::store::Hasher;

impl Uploads {
    /// The origin holds something unexpected. It is a conflict unless it came from here.
    pub(super) async fn reconcile(
        self: &Arc<Self>,
        slot: &Arc<Slot>,
        courier: &Courier,
        pending: &Arc<Pending>,
        seen: Seen,
        this: &Attempt,
    ) -> Result<(), Setback> {
        let record = &pending.record;
        let is_earlier =
            |attempt: &&Attempt| attempt.write != this.write && seen.remote != record.replaces;
        // Newest first. A write that has not been sent comes last: an earlier one may have had the
        // same bytes, and other headers.
        let was_sent = record.attempts.iter().any(|attempt| attempt.write == this.write);
        let mut candidates: Vec<_> = record.attempts.iter().rev().filter(is_earlier).collect();
        candidates.insert(if was_sent { 0 } else { candidates.len() }, this);
        for attempt in candidates {
            if !courier.finds(attempt, &seen.remote).await? {
                continue;
            }
            if attempt.write == this.write {
                // Only the written ranges were compared, so the clean parts may not be the cached ones.
                return self.settle(slot, pending, seen, this, None).await;
            }
            // That version has the earlier write, so it can be the base from now on.
            self.amend(slot, |record| record.replaces = seen.remote.clone()).await?;
            return Ok(());
        }
        Err(conflict(&seen.remote))
    }

    /// It also shows that the stored write is sound before any of it is sent.
    pub(super) async fn fingerprint(
        &self,
        slot: &Slot,
        pending: &Pending,
    ) -> Result<Attempt, Setback> {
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
}

/// Whether the origin holds what the write replaces. Some origins ignore conditions, so it is checked first.
pub fn is_expected(record: &Record, seen: &Seen) -> bool {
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
