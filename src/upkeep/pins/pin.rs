//! One pin: what the journal holds of it, and how fetching it has gone.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use utoipa::ToSchema;

use crate::store::{Role, Store, VersionHandle, VersionId};
use crate::upkeep::jobs::Job;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(300);

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Record {
    pub object: String,
    /// The version that was last fetched to its end.
    pub whole: Option<VersionId>,
    /// The one being fetched.
    pub next: Option<VersionId>,
    /// What these two take when whole.
    pub bytes: u64,
}

impl Record {
    pub fn names(&self, id: VersionId) -> bool {
        self.whole == Some(id) || self.next == Some(id)
    }

    pub fn versions(&self, store: &Store) -> Vec<VersionHandle> {
        let ids = [self.whole, self.next].into_iter().flatten();
        ids.filter_map(|id| store.version(id).ok().flatten()).collect()
    }

    /// Whether the version is whole, current and on a disk that is there.
    pub fn is_satisfied(&self, store: &Store) -> bool {
        if self.next.is_some() {
            return false;
        }
        self.versions(store).first().is_some_and(|version| {
            version.is_complete() && version.role() == Role::Current && store.is_reachable(version)
        })
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct PinInfo {
    pub object: String,
    /// A whole version is on disk, though the origin may have a newer one.
    pub available: bool,
    pub fetching: bool,
    pub bytes: u64,
    pub error: Option<String>,
}

#[derive(Default)]
pub struct Pin {
    pub record: Record,
    pub job: Option<Arc<Job>>,
    /// Nothing is known to be wrong with it.
    pub sound: bool,
    failures: u32,
    retry_at: Option<Instant>,
    error: Option<String>,
}

impl Pin {
    pub fn new(record: Record) -> Self {
        Self { record, ..Self::default() }
    }

    pub fn info(&self, store: &Store) -> PinInfo {
        PinInfo {
            object: self.record.object.clone(),
            available: self.record.whole.is_some_and(|id| store.is_kept(id)),
            fetching: self.is_fetching(),
            bytes: self.record.bytes,
            error: self.error.clone(),
        }
    }

    pub fn is_fetching(&self) -> bool {
        self.job.as_ref().is_some_and(|job| !job.is_over())
    }

    pub fn is_due_for_check(&self) -> bool {
        !self.sound && !self.is_fetching() && self.retry_at.is_none_or(|at| at <= Instant::now())
    }

    pub fn clear_failures(&mut self) {
        self.failures = 0;
        self.retry_at = None;
        self.error = None;
    }

    pub fn back_off(&mut self, cause: &str) {
        let wait = (FIRST_RETRY * (1 << self.failures.min(10))).min(LONGEST_RETRY);
        self.retry_at = Some(Instant::now() + wait);
        self.failures += 1;
        self.error = Some(cause.to_owned());
    }
}
