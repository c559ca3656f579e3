//! One representation of a URL: its head, its key and which of its blocks are on disk.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, mpsc};

use arc_swap::ArcSwap;
use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use roaring::RoaringBitmap;
use serde::{Deserialize, Serialize};

use super::block::BlockCipher;
use super::catalog::Footprint;
use super::checksum::Integrity;
use super::disk::DiskNumber;
use super::id::VersionId;
use super::keys::Key;
use super::layout::Layout;
use super::uses::Uses;
use super::writer::Job;
use crate::policy::head::Head;
use crate::policy::range::Span;
use crate::policy::validator::Validator;
use crate::policy::vary::Selector;

/// The length of a body that is still arriving with none stated.
pub const UNKNOWN: u64 = u64::MAX;

/// What the first response says of a version.
#[derive(Clone)]
pub struct Description {
    pub selector: Selector,
    pub validator: Option<Validator>,
    pub head: Head,
    pub length: u64,
    pub integrity: Integrity,
}

#[derive(Default)]
pub(super) struct Placement {
    pub present: RoaringBitmap,
    pub chunks: BTreeMap<u32, DiskNumber>,
}

/// The records that the index has yet to hear of.
#[derive(Default)]
pub(super) struct Unsaved {
    pub version: bool,
    pub chunks: BTreeSet<u32>,
}

pub(super) struct Removal {
    pub writer: mpsc::Sender<Job>,
    pub footprint: Mutex<Footprint>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    #[default]
    Current,
    /// The origin has moved on, but a pin keeps this until the new version is whole.
    Superseded,
    /// The body of a write that the origin does not have. Only a note records it, never the index.
    Unsent,
}

pub struct Version {
    pub id: VersionId,
    pub layout: Layout,
    /// Both are set for good, at the latest when a write has been delivered.
    pub(super) selector: OnceLock<Selector>,
    pub(super) validator: OnceLock<Validator>,
    pub head: ArcSwap<Head>,
    pub(super) key: Key,
    pub(super) length: AtomicU64,
    pub(super) inline: OnceLock<Bytes>,
    pub(super) placement: RwLock<Placement>,
    /// Held while files are opened or changed, so that the bitmap and the files agree.
    pub(super) io: Mutex<()>,
    pub(super) unsaved: Mutex<Unsaved>,
    pub(super) uses: Uses,
    pub(super) removal: OnceLock<Removal>,
    pub(super) integrity: Mutex<Integrity>,
    pub(super) unverified: AtomicBool,
    pub(super) synced: AtomicBool,
    role: AtomicU8,
    complete: AtomicBool,
    cipher: OnceLock<Option<BlockCipher>>,
    attachment: OnceLock<Arc<dyn Any + Send + Sync>>,
}

impl Version {
    pub(super) fn new(id: VersionId, layout: Layout, key: Key, description: Description) -> Self {
        Self {
            id,
            layout,
            selector: Some(description.selector)
                .filter(|selector| *selector != Selector::ANY)
                .map(OnceLock::from)
                .unwrap_or_default(),
            validator: description.validator.map(OnceLock::from).unwrap_or_default(),
            head: ArcSwap::from_pointee(description.head),
            key,
            length: AtomicU64::new(description.length),
            inline: OnceLock::new(),
            placement: RwLock::default(),
            io: Mutex::default(),
            unsaved: Mutex::default(),
            uses: Uses::default(),
            removal: OnceLock::new(),
            unverified: AtomicBool::new(!description.integrity.unverified().is_empty()),
            integrity: Mutex::new(description.integrity),
            synced: AtomicBool::new(false),
            role: AtomicU8::new(Role::Current as u8),
            complete: AtomicBool::new(description.length == 0),
            cipher: OnceLock::new(),
            attachment: OnceLock::new(),
        }
    }

    /// `UNKNOWN` until the body has ended, where the origin stated none.
    pub fn length(&self) -> u64 {
        self.length.load(Ordering::Acquire)
    }

    pub fn selector(&self) -> &Selector {
        static ANY: Selector = Selector::ANY;
        self.selector.get().unwrap_or(&ANY)
    }

    pub fn validator(&self) -> Option<&Validator> {
        self.validator.get()
    }

    pub fn role(&self) -> Role {
        [Role::Current, Role::Superseded, Role::Unsent]
            [usize::from(self.role.load(Ordering::Acquire))]
    }

    pub(super) fn set_role(&self, role: Role) {
        self.role.store(role as u8, Ordering::Release);
    }

    pub fn block_count(&self) -> u64 {
        self.placement.read().present.len()
    }

    pub fn is_complete(&self) -> bool {
        self.complete.load(Ordering::Acquire)
    }

    /// A removed version takes no more blocks, but keeps those it has until its last holder is done.
    pub fn is_removed(&self) -> bool {
        self.removal.get().is_some()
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
        let span = span.start..span.end.min(self.length());
        if self.is_complete() || span.is_empty() {
            return None;
        }
        let blocks = self.layout.blocks(&span);
        let present = &self.placement.read().present;
        if present.contains_range(blocks.clone()) {
            return None;
        }
        let (mut held, mut lacking) = (blocks.start, blocks.end);
        while lacking - held > 1 {
            let middle = held + (lacking - held) / 2;
            if present.contains_range(held..middle) { held = middle } else { lacking = middle }
        }
        Some(self.layout.offset(held).max(span.start))
    }

    /// The first byte of `span` whose block is present.
    pub fn first_present(&self, span: &Span) -> Option<u64> {
        if self.is_complete() {
            return (!span.is_empty()).then_some(span.start);
        }
        let block = self.placement.read().present.range(self.layout.blocks(span)).next()?;
        Some(self.layout.offset(block).max(span.start))
    }

    /// State that a higher layer keeps for as long as this version is in memory.
    pub fn attachment<T: Any + Send + Sync + Default>(&self) -> Arc<T> {
        Arc::clone(self.attachment.get_or_init(|| Arc::new(T::default())))
            .downcast()
            .unwrap_or_default()
    }

    pub(super) fn cipher(&self) -> Option<&BlockCipher> {
        self.cipher.get_or_init(|| BlockCipher::new(&self.key, self.id, self.layout)).as_ref()
    }

    /// Changes blocks or chunks, keeping the quick answer of `is_complete` in step.
    pub(super) fn place(&self, change: impl FnOnce(&mut Placement)) {
        let mut placement = self.placement.write();
        change(&mut placement);
        let blocks = self.length().div_ceil(self.layout.payload());
        self.complete.store(
            self.inline.get().is_some() || placement.present.len() == blocks,
            Ordering::Release,
        );
    }

    /// Roughly the memory that it takes.
    pub(super) fn weight(&self) -> u64 {
        let head = self.head.load();
        let body = match self.length() {
            length @ ..=super::layout::MAX_INLINE => length,
            UNKNOWN => super::layout::MAX_INLINE,
            length => 1024 + (length / self.layout.payload() / 4).min(256 << 10),
        };
        1536 + (head.size() + 160 * head.headers.len()) as u64 + body
    }
}

impl Drop for Version {
    fn drop(&mut self) {
        if let Some(Removal { writer, footprint }) = self.removal.take() {
            let chunks = std::mem::take(&mut self.placement.get_mut().chunks);
            // If the store has closed, its next scan finds these files.
            let _ = writer.send(Job::Reap {
                version: self.id,
                chunks,
                footprint: footprint.into_inner(),
            });
        }
    }
}
