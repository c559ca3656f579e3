//! One pin: what the journal holds of it, and how fetching it has gone.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use utoipa::ToSchema;

use crate::policy::target::without_signature;
use crate::store::{Role, Store, VersionHandle, VersionId};
use crate::upkeep::jobs::Job;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(300);

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub object: String,
    /// The version that was last fetched to its end.
    pub whole: Option<VersionId>,
    /// The one being fetched.
    pub next: Option<VersionId>,
    /// What these two take when whole.
    pub bytes: u64,
    /// The name that was given, where that redirected to `object`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub asked_as: Option<String>,
}

impl Record {
    pub fn names(&self, id: VersionId) -> bool {
        self.whole == Some(id) || self.next == Some(id)
    }

    pub fn versions(&self, store: &Store) -> Vec<VersionHandle> {
        let ids = [self.whole, self.next].into_iter().flatten();
        ids.filter_map(|id| store.version(id).ok().flatten()).collect()
    }

    /// It blocks.
    pub fn condition(&self, store: &Store) -> Condition {
        let Some(id) = self.whole else { return Condition::Unfinished };
        let Some(version) = store.version(id).ok().flatten() else { return Condition::Damaged };
        if version.head.load().arrival.overwritten {
            Condition::Overwritten
        } else if !version.is_complete() || !store.has_files(&version) {
            Condition::Damaged
        } else if self.next.is_some() || version.role() != Role::Current {
            Condition::Superseded
        } else {
            Condition::Whole
        }
    }
}

/// How a pin stood when it was last looked at.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Condition {
    #[default]
    Whole,
    Unfinished,
    /// It is whole, and the origin has a newer version.
    Superseded,
    /// A write through the cache has replaced or deleted the object.
    Overwritten,
    Damaged,
    /// The same path is now another origin's, or nobody's.
    Unconfigured,
    Unreadable(String),
}

impl Condition {
    /// The mishap that keeps a pin from being served, with its cure.
    pub fn fault(&self) -> Option<String> {
        match self {
            Self::Damaged => Some("some of its bytes are damaged or on an absent directory, until they are fetched again".into()),
            Self::Unconfigured => Some("its origin is no longer configured; configure that again, or unpin it".into()),
            Self::Unreadable(cause) => Some(format!("its record cannot be read: {cause}; pin its object again, or unpin this name")),
            _ => None,
        }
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
    /// How many files and answers it keeps, if it is a collection.
    #[serde(default)]
    pub objects: Option<u64>,
    /// How far the fetch under way has come.
    #[serde(default)]
    pub percent: Option<f64>,
}

pub fn percent_of(job: Option<&Arc<Job>>) -> Option<f64> {
    let job = job.filter(|job| !job.is_over())?.info();
    let (done, total) = job
        .total_objects
        .map(|total| (job.done_objects, total))
        .or(job.total_bytes.map(|total| (job.done_bytes, total)))?;
    Some(100.0 * done as f64 / total.max(1) as f64)
}

#[derive(Default)]
pub struct Pin {
    pub record: Record,
    /// What the journal holds, which may be a moment behind.
    pub saved: Option<Record>,
    /// Its last change could not be saved.
    pub was_rolled_back: bool,
    pub condition: Condition,
    pub job: Option<Arc<Job>>,
    /// Nothing can have changed since it was last looked at.
    pub sound: bool,
    failures: u32,
    retry_at: Option<Instant>,
    error: Option<String>,
}

impl Pin {
    pub fn new(record: Record) -> Self {
        Self { saved: Some(record.clone()), record, ..Self::default() }
    }

    pub fn info(&self, store: &Store) -> PinInfo {
        PinInfo {
            object: without_signature(&self.record.object)
                .unwrap_or_else(|| self.record.object.clone()),
            objects: None,
            percent: percent_of(self.job.as_ref()),
            available: self
                .saved
                .as_ref()
                .and_then(|saved| saved.whole)
                .is_some_and(|id| store.is_kept(id))
                && matches!(self.condition, Condition::Whole | Condition::Superseded),
            fetching: self.is_fetching(),
            bytes: self.record.bytes,
            error: self
                .condition
                .fault()
                .into_iter()
                .chain(self.error.clone())
                .reduce(|a, b| a + "; " + &b),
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
