//! The versions that are kept for a collection which is not saved yet.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::cache::{Engine, Problem};
use crate::store::{Store, VersionHandle, VersionId};
use crate::upkeep::pins::table::PinTable;

/// Lets them go when it is dropped.
pub struct Holding {
    pub engine: Arc<Engine>,
    table: Arc<PinTable>,
    ids: Mutex<HashSet<VersionId>>,
}

impl Holding {
    pub fn new(engine: &Arc<Engine>, table: &Arc<PinTable>) -> Arc<Self> {
        Arc::new(Self { engine: engine.clone(), table: table.clone(), ids: Mutex::default() })
    }

    /// `length` is how much of it will be stored. It blocks.
    pub fn hold_on_disk(
        &self,
        store: &Store,
        version: &VersionHandle,
        length: u64,
    ) -> Result<(), Problem> {
        let mut ids = self.ids.lock();
        self.table.hold(store, version, store.disk_size(length), !ids.contains(&version.id))?;
        ids.insert(version.id);
        Ok(())
    }

    pub async fn hold(
        self: &Arc<Self>,
        version: &VersionHandle,
        length: u64,
    ) -> Result<(), Problem> {
        let (this, version) = (self.clone(), version.clone());
        self.engine.on_disk(move |store| this.hold_on_disk(store, &version, length)).await?
    }

    /// It blocks.
    pub fn release(&self, store: &Store) {
        self.ids.lock().drain().for_each(|id| self.table.let_go(store, id));
    }
}

impl Drop for Holding {
    fn drop(&mut self) {
        let (ids, table, store) =
            (std::mem::take(self.ids.get_mut()), self.table.clone(), self.engine.store.clone());
        if !ids.is_empty()
            && !self.engine.stopping.is_cancelled()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            self.engine.tasks.spawn_blocking_on(
                move || ids.into_iter().for_each(|id| table.let_go(&store, id)),
                &runtime,
            );
        }
    }
}
