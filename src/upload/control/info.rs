//! The queue as the admin API shows it.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::upload::queue::PathQueue;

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
    /// Names this upload alone, wherever an object can be named.
    #[serde(default)]
    pub id: String,
    /// `put`, `patch` or `delete`; `unknown` where its record cannot be read.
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

/// For a record that start-up could not read.
pub fn describe_unreadable(id: String, cause: &str) -> UploadInfo {
    UploadInfo {
        object: format!("uploads/{id}"),
        id,
        kind: "unknown".into(),
        state: UploadState::Parked,
        size_bytes: 0,
        dirty_bytes: 0,
        sent_bytes: 0,
        accepted_at: 0,
        failures: 0,
        retry_at: None,
        reason: Some(format!(
            "its record cannot be read: {cause}; restore that and restart, or discard it"
        )),
    }
}

/// None where nothing is left to send.
pub fn describe(path: &PathQueue) -> Option<UploadInfo> {
    let summary = path.summary().filter(|summary| !summary.is_watched)?;
    let tries = path.progress().tries();
    let sent_bytes = path.progress().sent_bytes();
    let parked = path.parked_reason();
    let kind = match summary.length {
        None => "delete",
        Some(_) if summary.has_gaps => "patch",
        Some(_) => "put",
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
    Some(UploadInfo {
        object: path.located().target.to_string(),
        id: path.id().to_owned(),
        kind: kind.into(),
        state,
        size_bytes: summary.length.unwrap_or(0),
        dirty_bytes: summary.dirty_bytes,
        sent_bytes,
        accepted_at: summary.first_accepted,
        failures: tries.failures,
        retry_at: tries.retry_at,
        reason: parked.or(tries.error),
    })
}
