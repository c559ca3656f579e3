//! One path's queued state, and changing it on disk and in memory together.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http::HeaderMap;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::Uploads;
use super::record::{Note, Parts, Record};
use crate::cache::{Ask, Located, Purpose};
use crate::origin::Failure;
use crate::store::{Folder, Held, Store};

pub const PARTS_SUFFIX: &str = "-parts";

/// It never changes, so a reader or an upload that holds one sees one state throughout.
#[derive(Clone)]
pub struct Pending {
    pub record: Record,
    /// The stored writes that the extents point into.
    pub blobs: Vec<Held>,
}

#[derive(Default)]
pub struct Progress {
    /// Stops the upload under way.
    pub sending: Option<CancellationToken>,
    pub failures: u32,
    pub error: Option<String>,
    pub retry_at: Option<u64>,
}

pub struct Slot {
    pub key: String,
    pub note: String,
    pub located: Located,
    /// False where the namespace that it was accepted for is no longer configured.
    pub deliverable: bool,
    pub pending: Mutex<Option<Arc<Pending>>>,
    pub parts: Mutex<Option<Parts>>,
    /// Held to change `pending`. It holds true once the slot has left the map.
    pub changing: Arc<tokio::sync::Mutex<bool>>,
    pub progress: Mutex<Progress>,
    pub sent_bytes: Arc<std::sync::atomic::AtomicU64>,
    pub wake: Notify,
}

pub type Changing = tokio::sync::OwnedMutexGuard<bool>;

impl Slot {
    pub fn new(key: String, note: String, located: Located, deliverable: bool) -> Self {
        Self {
            key,
            note,
            located,
            deliverable,
            pending: Mutex::default(),
            parts: Mutex::default(),
            changing: Arc::default(),
            progress: Mutex::default(),
            sent_bytes: Arc::default(),
            wake: Notify::new(),
        }
    }

    pub fn pending(&self) -> Option<Arc<Pending>> {
        self.pending.lock().clone()
    }

    pub async fn change(&self) -> Changing {
        self.changing.clone().lock_owned().await
    }

    /// For reading the version that a write replaces.
    pub fn own_ask(&self) -> Arc<Ask> {
        self.located.ask(None, Purpose::Read, HeaderMap::new())
    }

    fn write_note(&self, store: &Store, pending: Option<&Pending>) -> std::io::Result<()> {
        match pending {
            Some(Pending { record, blobs }) => store.save_note(
                Folder::Uploads,
                &self.note,
                &Note::Write(Box::new(record.clone())),
                &blobs.iter().collect::<Vec<_>>(),
            ),
            None => store.remove_note(Folder::Uploads, &self.note),
        }
    }
}

impl Uploads {
    /// Returns when the new state is on disk and visible. It runs to its end even if the caller
    /// leaves. Whichever state does not stand gives up its blobs, after `then` has seen them.
    pub(super) async fn replace(
        self: &Arc<Self>,
        slot: &Arc<Slot>,
        lock: Changing,
        new: Option<Pending>,
        then: impl FnOnce(&Store) + Send + 'static,
    ) -> Result<(), Failure> {
        let (this, slot) = (self.clone(), slot.clone());
        let replace = move |store: &Store| {
            let (_lock, old, new) = (lock, slot.pending(), new.map(Arc::new));
            let saved = slot.write_note(store, new.as_deref());
            // The new note may be in place although saving it failed. Unless the old one is known
            // to be back, the blobs of both must stay.
            let may_stand =
                saved.as_ref().is_err_and(|error| error.kind() != std::io::ErrorKind::StorageFull)
                    && slot.write_note(store, old.as_deref()).is_err();
            if saved.is_ok() {
                then(store);
                slot.pending.lock().clone_from(&new);
            }
            let (stands, falls) = if saved.is_ok() { (new, old) } else { (old, new) };
            let is_needed = |blob: &Held| {
                may_stand
                    || stands
                        .iter()
                        .flat_map(|stands| &stands.blobs)
                        .any(|other| other.id == blob.id)
            };
            falls
                .iter()
                .flat_map(|falls| &falls.blobs)
                .filter(|blob| !is_needed(blob))
                .for_each(|blob| this.release(blob, blob.length()));
            saved
        };
        self.engine
            .on_disk(replace)
            .await?
            .map_err(|error| Failure::local(format!("cannot write the journal: {error}")))
    }

    /// Changes the record of whatever is pending now.
    pub(super) async fn amend(
        self: &Arc<Self>,
        slot: &Arc<Slot>,
        edit: impl FnOnce(&mut Record),
    ) -> Result<Option<Arc<Pending>>, Failure> {
        let lock = slot.change().await;
        let Some(mut pending) = slot.pending().map(Arc::unwrap_or_clone) else { return Ok(None) };
        edit(&mut pending.record);
        self.replace(slot, lock, Some(pending.clone()), |_| {})
            .await
            .map(|()| Some(Arc::new(pending)))
    }

    pub(super) fn release(&self, blob: &Held, counted: u64) {
        self.engine.store.keep(blob, Folder::Uploads, false);
        self.dirty_bytes.fetch_sub(counted, Relaxed);
    }

    pub(super) async fn save_parts(
        &self,
        slot: &Slot,
        parts: Option<Parts>,
    ) -> Result<(), Failure> {
        slot.parts.lock().clone_from(&parts);
        let name = format!("{}{PARTS_SUFFIX}", slot.note);
        let save = move |store: &Store| match parts {
            Some(parts) => store.save_note(Folder::Uploads, &name, &Note::Parts(parts), &[]),
            None => store.remove_note(Folder::Uploads, &name),
        };
        // On a full disk the upload must go on, as only that frees space. A restart then begins it anew.
        if let Err(error) = self.engine.on_disk(save).await? {
            tracing::warn!(%error, "cannot record an upload's parts");
        }
        Ok(())
    }
}
