//! What an operator can see of the queue and do to it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Uploads;
use super::record::{Record, Remote, new_etag};
use super::slot::{Pending, Slot};
use crate::cache::Problem;
use crate::clock;
use crate::origin::Failure;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum UploadState {
    Queued,
    Sending,
    /// It failed, and will be tried again.
    Waiting,
    /// It stays until it is retried, overwritten or discarded.
    Parked,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct UploadInfo {
    pub object: String,
    /// `put`, `patch` or `delete`.
    pub kind: String,
    pub state: UploadState,
    pub size_bytes: u64,
    pub dirty_bytes: u64,
    pub sent_bytes: u64,
    /// Of its oldest unsent write, in milliseconds since 1970.
    pub accepted_at: u64,
    pub failures: u32,
    pub retry_at: Option<u64>,
    /// Why it is parked, or last failed.
    pub reason: Option<String>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct UploadStats {
    /// Paths with unsent writes, parked ones included.
    pub queued: u64,
    pub parked: u64,
    pub dirty_bytes: u64,
    pub oldest_seconds: u64,
}

fn describe(slot: &Slot, Pending { record, blobs }: &Pending) -> UploadInfo {
    let progress = slot.progress.lock();
    let parked = record.parked.clone().or_else(|| {
        (!slot.deliverable).then(|| "its namespace or origin is no longer configured".into())
    });
    let sent_bytes = slot.sent_bytes.load(Relaxed);
    UploadInfo {
        object: record.object.clone(),
        kind: record
            .content
            .as_ref()
            .map_or("delete", |content| if content.gaps().is_empty() { "put" } else { "patch" })
            .into(),
        state: match (&parked, &progress.sending, progress.retry_at) {
            (Some(_), ..) => UploadState::Parked,
            (_, _, Some(_)) => UploadState::Waiting,
            (_, Some(_), _) if sent_bytes > 0 => UploadState::Sending,
            _ => UploadState::Queued,
        },
        size_bytes: record.content.as_ref().map_or(0, |content| content.length),
        dirty_bytes: blobs.iter().map(|blob| blob.length()).sum(),
        sent_bytes,
        accepted_at: record.first_accepted,
        failures: progress.failures,
        retry_at: progress.retry_at,
        reason: parked.or_else(|| progress.error.clone()),
    }
}

impl Uploads {
    fn all(&self) -> Vec<(Arc<Slot>, Arc<Pending>)> {
        self.slots
            .read()
            .values()
            .filter_map(|slot| Some((slot.clone(), slot.pending()?)))
            .collect()
    }

    /// Oldest first.
    pub async fn list(self: &Arc<Self>, object: Option<&str>) -> Result<Vec<UploadInfo>, Problem> {
        self.load().await?;
        let chosen = match object {
            Some(object) => self.find(object).await.ok().into_iter().collect(),
            None => self.all(),
        };
        let mut list: Vec<_> =
            chosen.iter().map(|(slot, pending)| describe(slot, pending)).collect();
        list.sort_by_key(|upload| upload.accepted_at);
        Ok(list)
    }

    pub fn stats(&self) -> UploadStats {
        let all = self.all();
        UploadStats {
            queued: all.len() as u64,
            parked: all
                .iter()
                .filter(|(slot, pending)| pending.record.parked.is_some() || !slot.deliverable)
                .count() as u64,
            dirty_bytes: self.dirty_bytes.load(Relaxed),
            oldest_seconds: all
                .iter()
                .map(|(_, pending)| {
                    clock::now().saturating_sub(pending.record.first_accepted) / 1000
                })
                .max()
                .unwrap_or(0),
        }
    }

    pub fn troubles(&self) -> Vec<String> {
        let counts = [
            (self.stats().parked, "parked uploads", "`rangecache uploads list`"),
            (self.unreadable_notes.get(), "damaged journal notes", "the log"),
        ];
        counts
            .into_iter()
            .filter(|(count, ..)| *count > 0)
            .map(|(count, trouble, place)| format!("{trouble}: {count}; see {place}"))
            .collect()
    }

    async fn find(self: &Arc<Self>, object: &str) -> Result<(Arc<Slot>, Arc<Pending>), Problem> {
        self.load().await?;
        let by_path = self
            .engine
            .locate(object)
            .ok()
            .and_then(|located| self.pending_at(located.target.path()));
        let found = by_path.or_else(|| {
            self.all().into_iter().find(|(_, pending)| pending.record.object == object)
        });
        found.ok_or_else(|| {
            Problem::new(StatusCode::NOT_FOUND, format!("{object} has no unsent writes"))
        })
    }

    /// Tries one upload, or all, now. With `overwrite`, whatever the origin holds is replaced.
    pub async fn retry(
        self: &Arc<Self>,
        object: Option<&str>,
        overwrite: bool,
    ) -> Result<Vec<UploadInfo>, Problem> {
        self.load().await?;
        let chosen = match object {
            Some(object) => vec![self.find(object).await?],
            None => self.all(),
        };
        for (slot, pending) in &chosen {
            let etag = new_etag()?;
            let release = |record: &mut Record| {
                record.parked = None;
                if overwrite {
                    record.replaces = Remote::Any;
                    // Other bytes fill the gaps from now on.
                    if record.has_gaps() {
                        record.etag = etag;
                    }
                }
            };
            if overwrite || pending.record.parked.is_some() {
                self.amend(slot, release).await?;
            }
            slot.wake.notify_one();
        }
        Ok(chosen
            .iter()
            .map(|(slot, pending)| describe(slot, slot.pending().as_ref().unwrap_or(pending)))
            .collect())
    }

    /// Gives a path's unsent writes up. An upload that was under way may have arrived all the same.
    pub async fn discard(self: &Arc<Self>, object: &str) -> Result<UploadInfo, Problem> {
        let (slot, pending) = self.find(object).await?;
        let (info, lock) = (describe(&slot, &pending), slot.change().await);
        slot.progress.lock().sending.iter().for_each(|sending| sending.cancel());
        // What is cached of the origin's side is out of date if the upload met a conflict, or arrived.
        if slot.deliverable {
            self.forget_cached(&slot.located).await?;
        }
        self.replace(&slot, lock, None, |_| {}).await?;
        slot.wake.notify_one();
        Ok(info)
    }

    /// The local side, and its length. Where the clean parts of a patched object are gone, they
    /// come from the origin's current version, as they would in an overwrite.
    pub async fn export(
        self: &Arc<Self>,
        object: &str,
    ) -> Result<(u64, BoxStream<'static, Result<Bytes, Failure>>), Problem> {
        let (slot, pending) = self.find(object).await?;
        let content = pending.record.content.as_ref().ok_or_else(|| {
            Problem::new(StatusCode::CONFLICT, "that upload is a deletion, and has no content")
        })?;
        let whole = 0..content.length;
        let base = match self.cached_base(&slot, &pending.record.replaces).await {
            Some(base) if content.gaps().iter().all(|gap| base.has(gap)) => Some(base),
            _ => self.base(&slot, &pending, &Remote::Any, std::slice::from_ref(&whole)).await?,
        };
        Ok((content.length, self.composer(&slot, &pending, base).stream(whole)))
    }
}
