//! One representation of a URL: its head, its checksums, its body and who is reading it.

use std::any::Any;
use std::collections::BTreeSet;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::access::AccessLog;
use super::checksum::Integrity;
use super::readers::Readers;
use crate::policy::head::Head;
use crate::policy::range::Span;
use crate::policy::validator::Validator;
use crate::policy::vary::Selector;
use crate::store::blocks::{Body, Chunks, DiskNumber, Layout, MAX_INLINE, UNKNOWN};
use crate::store::keys::{Key, VersionId};
use crate::store::space::Footprint;

/// What the first response says of a version.
#[derive(Clone)]
pub struct Description {
    pub selector: Selector,
    pub validator: Option<Validator>,
    pub head: Head,
    pub length: u64,
    pub integrity: Integrity,
}

/// The records that the index has yet to hear of.
#[derive(Default)]
pub struct Unsaved {
    pub version: bool,
    pub chunks: BTreeSet<u32>,
}

/// What a removed version leaves on disk when its last holder is done.
pub struct Garbage {
    pub version: VersionId,
    pub chunks: Chunks,
    pub footprint: Footprint,
}

/// Takes garbage away. It is called wherever a version is dropped, so it must not block.
pub type Collector = Arc<dyn Fn(Garbage) + Send + Sync>;

pub(super) struct Removal {
    pub collector: Collector,
    pub footprint: Mutex<Footprint>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    #[default]
    Current,
    /// The origin has moved on, but a pin keeps this until the new version is whole.
    Superseded,
    /// The body of a write that the origin does not have. Only the journal records it, never the index.
    Unsent,
}

pub struct Version {
    pub id: VersionId,
    pub layout: Layout,
    pub head: ArcSwap<Head>,
    /// Both are set for good, at the latest when a write has been delivered.
    selector: OnceLock<Selector>,
    validator: OnceLock<Validator>,
    body: Body,
    role: AtomicU8,
    integrity: Mutex<Integrity>,
    unverified: AtomicBool,
    synced: AtomicBool,
    landing: AtomicBool,
    attachment: OnceLock<Arc<dyn Any + Send + Sync>>,
    pub(super) unsaved: Mutex<Unsaved>,
    pub(super) accesses: AccessLog,
    pub(super) readers: Readers,
    pub(super) removal: OnceLock<Removal>,
}

impl Version {
    pub(super) fn new(id: VersionId, layout: Layout, key: Key, description: Description) -> Self {
        let Description { selector, validator, head, length, integrity } = description;
        Self {
            id,
            layout,
            head: ArcSwap::from_pointee(head),
            selector: if selector == Selector::ANY { OnceLock::new() } else { selector.into() },
            validator: validator.map(OnceLock::from).unwrap_or_default(),
            body: Body::new(id, layout, key, length),
            role: AtomicU8::new(Role::Current as u8),
            unverified: AtomicBool::new(!integrity.unverified().is_empty()),
            integrity: Mutex::new(integrity),
            synced: AtomicBool::new(false),
            landing: AtomicBool::new(false),
            attachment: OnceLock::new(),
            unsaved: Mutex::default(),
            accesses: AccessLog::default(),
            readers: Readers::default(),
            removal: OnceLock::new(),
        }
    }

    /// One that was stored before. Its body starts empty.
    pub(in crate::store) fn loaded(
        id: VersionId,
        layout: Layout,
        key: Key,
        description: Description,
        role: Role,
    ) -> Self {
        let version = Self::new(id, layout, key, description);
        version.set_role(role);
        version.accesses.mark_loaded();
        version
    }

    /// Takes on what the origin says of a write that it has received.
    pub(super) fn describe(&self, description: Description) {
        let Description { selector, validator, head, integrity, .. } = description;
        self.selector.get_or_init(|| selector);
        if let Some(validator) = validator {
            self.validator.get_or_init(|| validator);
        }
        self.head.store(Arc::new(head));
        self.change_integrity(|own| *own = integrity);
    }

    pub(in crate::store) fn body(&self) -> &Body {
        &self.body
    }

    /// `UNKNOWN` until the body has ended, where the origin stated none.
    pub fn length(&self) -> u64 {
        self.body.length()
    }

    pub fn selector(&self) -> &Selector {
        static ANY: Selector = Selector::ANY;
        self.selector.get().unwrap_or(&ANY)
    }

    pub fn validator(&self) -> Option<&Validator> {
        self.validator.get()
    }

    pub fn role(&self) -> Role {
        [Role::Current, Role::Superseded, Role::Unsent][usize::from(self.role.load(Acquire))]
    }

    pub(super) fn set_role(&self, role: Role) {
        self.role.store(role as u8, Release);
    }

    pub fn block_count(&self) -> u64 {
        self.body.placement().present.len()
    }

    pub fn is_complete(&self) -> bool {
        self.body.is_complete()
    }

    /// No request finds a removed version, but its blocks stay until its last holder is done.
    pub fn is_removed(&self) -> bool {
        self.removal.get().is_some()
    }

    /// Its whole body is about to be stored at one go, which requests do better to wait for.
    pub fn is_landing(&self) -> bool {
        self.landing.load(Acquire)
    }

    pub fn set_landing(&self, is_landing: bool) {
        self.landing.store(is_landing, Release);
    }

    /// Whether bytes of a later response can be joined to those that are here.
    pub fn is_resumable(&self) -> bool {
        self.validator().is_some()
    }

    pub fn has(&self, span: &Span) -> bool {
        self.first_missing(span).is_none()
    }

    /// The first byte of `span` whose block is absent.
    pub fn first_missing(&self, span: &Span) -> Option<u64> {
        self.body.first_missing(span)
    }

    /// The first byte of `span` whose block is present.
    pub fn first_present(&self, span: &Span) -> Option<u64> {
        self.body.first_present(span)
    }

    /// The cached bytes, in order.
    pub fn cached_spans(&self) -> Vec<Span> {
        self.body.cached_spans()
    }

    pub fn integrity(&self) -> Integrity {
        self.integrity.lock().clone()
    }

    /// Whether the origin stated a checksum that the bytes have yet to be held against.
    pub fn awaits_verification(&self) -> bool {
        self.unverified.load(Acquire)
    }

    pub(super) fn change_integrity(&self, change: impl FnOnce(&mut Integrity)) -> bool {
        let mut integrity = self.integrity.lock();
        let before = integrity.clone();
        change(&mut integrity);
        self.unverified.store(!integrity.unverified().is_empty(), Release);
        *integrity != before
    }

    /// Whether it has neither blocks nor readers, and so no reason to stay.
    pub(in crate::store) fn is_spent(&self) -> bool {
        self.readers.is_empty() && !self.body.has_chunks()
    }

    /// Has these bytes released with the version's files. False if it has not been removed.
    pub(in crate::store) fn add_to_footprint(&self, disk: DiskNumber, bytes: u64) -> bool {
        let Some(removal) = self.removal.get() else { return false };
        let mut footprint = removal.footprint.lock();
        match footprint.iter_mut().find(|(number, _)| *number == disk) {
            Some((_, total)) => *total += bytes,
            None => footprint.push((disk, bytes)),
        }
        true
    }

    /// Whether its files have been synced for the journal.
    pub(in crate::store) fn is_synced(&self) -> bool {
        self.synced.load(Relaxed)
    }

    pub(in crate::store) fn mark_synced(&self) {
        self.synced.store(true, Relaxed);
    }

    pub(in crate::store) fn take_unsaved(&self) -> Unsaved {
        std::mem::take(&mut *self.unsaved.lock())
    }

    /// State that a higher layer keeps for as long as this version is in memory.
    pub fn attachment<T: Any + Send + Sync + Default>(&self) -> Arc<T> {
        Arc::clone(self.attachment.get_or_init(|| Arc::new(T::default())))
            .downcast()
            .unwrap_or_default()
    }

    /// Roughly the memory that it takes.
    pub(super) fn weight(&self) -> u64 {
        let head = self.head.load();
        let body = match self.length() {
            length @ ..=MAX_INLINE => length,
            UNKNOWN => MAX_INLINE,
            length => 1024 + (length / self.layout.payload() / 4).min(256 << 10),
        };
        1536 + (head.size() + 160 * head.headers.len()) as u64 + body
    }
}

impl Drop for Version {
    fn drop(&mut self) {
        if let Some(Removal { collector, footprint }) = self.removal.take() {
            let footprint = footprint.into_inner();
            collector(Garbage { version: self.id, chunks: self.body.take_chunks(), footprint });
        }
    }
}
