//! The queue as the admin API shows it.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::upload::queue::{PathQueue, Pending};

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

pub fn parked_reason(path: &PathQueue, pending: &Pending) -> Option<String> {
    match &pending.record.parked {
        Some(reason) => Some(reason.clone()),
        None if path.is_deliverable() => None,
        None => Some("its namespace or origin is no longer configured".into()),
    }
}

pub fn describe(path: &PathQueue, pending: &Pending) -> UploadInfo {
    let record = &pending.record;
    let tries = path.progress().tries();
    let sent_bytes = path.progress().sent_bytes();
    let parked = parked_reason(path, pending);
    let kind = match &record.content {
        None => "delete",
        Some(content) if content.gaps().is_empty() => "put",
        Some(_) => "patch",
    };
    let state = if parked.is_some() {
        UploadState::Parked
    } else if tries.retry_at.is_some() {
        UploadState::Waiting
    } else if tries.is_running() && sent_bytes > 0 {
        UploadState::Sending
    } else {
        UploadState::Queued
    };
    UploadInfo {
        object: record.object.clone(),
        kind: kind.into(),
        state,
        size_bytes: record.content.as_ref().map_or(0, |content| content.length),
        dirty_bytes: pending.dirty_bytes(),
        sent_bytes,
        accepted_at: record.first_accepted,
        failures: tries.failures,
        retry_at: tries.retry_at,
        reason: parked.or(tries.error),
    }
}
