//! The disk space that unsent writes take, held to `write_back_quota`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use http::StatusCode;

use super::record::FOLDER;
use crate::cache::{Engine, Located, Problem};
use crate::config::show_size;
use crate::origin::Failure;
use crate::store::{Store, UNKNOWN, VersionHandle};

pub fn no_room(detail: impl Into<String>) -> Problem {
    Problem::new(StatusCode::INSUFFICIENT_STORAGE, detail)
}

/// What unsent writes may take with a new blob.
#[derive(Clone, Copy)]
pub enum Allowance {
    Quota,
    /// For a blob without which a write cannot be delivered, and so never free its share.
    WholeCache,
}

pub struct Quota {
    engine: Arc<Engine>,
    used: AtomicU64,
}

impl Quota {
    pub fn new(engine: &Arc<Engine>) -> Self {
        Self { engine: engine.clone(), used: AtomicU64::new(0) }
    }

    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    /// Writes from an earlier run count whether they fit or not.
    pub fn count_restored(&self, bytes: u64) {
        self.used.fetch_add(bytes, Relaxed);
    }

    pub fn release(&self, blob: &VersionHandle, counted: u64) {
        self.engine.store.keep(blob, FOLDER, false);
        self.uncount(counted);
    }

    pub fn uncount(&self, bytes: u64) {
        self.used.fetch_sub(bytes, Relaxed);
    }

    pub async fn draft(
        self: &Arc<Self>,
        located: &Located,
        length: Option<u64>,
        allowance: Allowance,
    ) -> Result<Draft, Problem> {
        let (engine, namespace, name) =
            (&self.engine, &located.origin.namespace, located.target.path());
        let url = namespace.identity(name);
        let blob = engine.store.draft(namespace.label(), name, &url, length.unwrap_or(UNKNOWN));
        let blob = blob.map_err(Failure::local)?;
        // Made before the next wait, so that the blob is released if the client leaves during it.
        let mut draft =
            Draft { quota: self.clone(), blob, limit: 0, counted: 0, handed_over: false };
        let room = engine.on_disk(Store::room_to_keep).await?;
        draft.limit = match allowance {
            Allowance::Quota => engine.config.write_back_quota.of(room).min(room),
            Allowance::WholeCache => room,
        };
        draft.reserve(length.unwrap_or(0))?;
        Ok(draft)
    }
}

/// A stored write that the journal does not name yet. Dropping it gives its space back.
pub struct Draft {
    quota: Arc<Quota>,
    blob: VersionHandle,
    /// For all unsent writes together.
    limit: u64,
    counted: u64,
    handed_over: bool,
}

impl Draft {
    pub fn blob(&self) -> &VersionHandle {
        &self.blob
    }

    /// Counts the draft as at least this long.
    pub fn reserve(&mut self, length: u64) -> Result<(), Problem> {
        let more = length.saturating_sub(self.counted);
        let fits =
            |used: u64| used.checked_add(more).filter(|&total| total <= self.limit || more == 0);
        if let Err(used) = self.quota.used.fetch_update(Relaxed, Relaxed, fits) {
            let [length, others, quota] = [length, used - self.counted, self.limit].map(show_size);
            return Err(no_room(format!(
                "this write needs {length}, and unsent ones take {others} of the {quota} allowed; wait for them, or raise write_back_quota and max_size"
            )));
        }
        self.counted += more;
        Ok(())
    }

    /// From here on `PathLock::commit` answers for its space.
    pub fn hand_over(mut self) {
        self.handed_over = true;
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.handed_over {
            self.quota.release(&self.blob, self.counted);
        }
    }
}
