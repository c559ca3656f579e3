//! Versions on disk: sealed records in an index, sealed blocks in sparse files.
//!
//! Memory is the truth while the store is open. An `Entry` is loaded once and changed in place, and
//! the writer thread carries changes to the index a moment later. Blocks authenticate themselves,
//! so whatever a crash leaves out of step is found on reading and fetched again.
//!
//! Lock order: `evicting`, a registry shard, a version's `io`, an entry's `versions`, a version's
//! `placement`, `catalog`. Every other lock is taken last and alone.

mod admit;
mod block;
mod browse;
mod buffer;
mod catalog;
mod checksum;
mod disk;
mod entry;
mod error;
mod evict;
mod files;
mod id;
mod index;
mod index_files;
mod keyring;
mod keys;
mod layout;
mod load;
mod manifest;
mod memo;
mod migrate;
mod notes;
mod pace;
mod queues;
mod read;
mod record;
mod scan;
mod slab;
mod startup;
mod usage;
mod uses;
mod version;
mod write;
mod writer;

use std::collections::VecDeque;
use std::fs::File;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use quick_cache::sync::Cache;
use tokio::sync::{Notify, watch};

pub use browse::{ChunkInfo, Query, SortBy};
use catalog::Catalog;
pub use checksum::{Hasher, Integrity, Verdict};
use disk::{Disk, DiskNumber};
use entry::Registry;
pub use entry::{Entry, Held};
use error::At;
pub use error::StoreError;
pub use files::{create_once as create_file_once, replace as replace_file};
pub use id::{EntryId, VersionId};
use index::Index;
pub use keyring::Keyring;
use keys::Keys;
pub use keys::random;
pub use layout::Layout;
use manifest::{Manifest, Unlocked};
pub use notes::Folder;
pub use scan::Findings;
use startup::Phase;
pub use usage::{DirectoryUsage, MeasuredUsage, NamespaceUsage};
pub use uses::Lease;
pub use version::{Description, Role, UNKNOWN, Version};
pub use write::Pieces;
use writer::Job;

use crate::config::Config;
use crate::metrics::Metrics;
use crate::platform;

/// Present while the store is open, and so after a crash.
const RUNNING: &str = "running";

/// A small cache is read whole before it serves; a large one goes on loading in the background.
const LOAD_WAIT: Duration = Duration::from_millis(300);

#[derive(Clone)]
struct ByWeight;

impl<K, V> quick_cache::Weighter<K, (V, u64)> for ByWeight {
    fn weight(&self, _: &K, (_, weight): &(V, u64)) -> u64 {
        *weight
    }
}

fn weighted<K: Eq + std::hash::Hash, V: Clone>(
    bytes: u64,
    typical: u64,
) -> Cache<K, (V, u64), ByWeight> {
    Cache::with_weighter((bytes / typical).clamp(64, 1 << 20) as usize, bytes, ByWeight)
}

pub struct Store {
    /// The geometry of new versions.
    pub layout: Layout,
    /// Signalled when a disk passes its high watermark.
    pub crowded: Notify,
    pub metrics: Metrics,
    phase: watch::Sender<Phase>,
    opened_at: SystemTime,
    /// Files and records may be out of step, as after a crash.
    scan_due: AtomicBool,
    /// A kept version has lost blocks or been superseded.
    kept_trouble: AtomicBool,
    restored: Mutex<Vec<notes::Restored>>,
    /// Versions that wait to be verified.
    completed: Mutex<VecDeque<VersionId>>,
    /// When a write last found no room, and why.
    last_refusal: Mutex<Option<(u64, String)>>,
    keys: Keys,
    index: Index,
    disks: Vec<Disk>,
    catalog: Mutex<Catalog>,
    registry: Registry,
    hot: Cache<Arc<str>, (Arc<Entry>, u64), ByWeight>,
    /// Decrypted bodies that are small but lie in blocks.
    hot_bodies: Cache<VersionId, (bytes::Bytes, u64), ByWeight>,
    open_files: Cache<(VersionId, u32), Arc<File>>,
    touched: Mutex<Vec<Held>>,
    unsaved: Mutex<Vec<Arc<Entry>>>,
    jobs: mpsc::Sender<Job>,
    evicting: Mutex<()>,
    /// The cache directory's limit as last measured, for decisions that cannot wait for a disk.
    home_limit: AtomicU64,
    written_while_loading: AtomicU64,
    closing: AtomicBool,
    threads: Mutex<Vec<JoinHandle<()>>>,
    lock: Mutex<Option<File>>,
}

/// How many chunk files stay open.
pub fn open_file_budget() -> usize {
    (platform::file_limit() / 8).clamp(8, 16_384)
}

impl Store {
    /// It blocks, and must be followed by `close`.
    pub fn open(config: &Config) -> Result<Arc<Self>, StoreError> {
        let dir = &config.cache_dir;
        if config.portable_io {
            platform::use_only_portable_calls();
        }
        let Unlocked { mut manifest, master, lock, editing } =
            Manifest::open_or_create(dir, &config.key_file)?;
        migrate::upgrade(dir, &mut manifest, &master, migrate::STEPS)?;
        let disks = Disk::open_all(&config.directories, &mut manifest)?;
        // Only the directories' places can have changed, which is no reason not to serve from a full disk.
        if let Err(error) = manifest.save(dir) {
            tracing::warn!(%error, "cannot update the manifest");
        }
        drop(editing);
        let weights =
            config.namespaces.iter().map(|namespace| (namespace.label(), namespace.weight as u64));
        let smallest = disks.iter().map(|disk| disk.limits(0).size).filter(|&size| size > 0).min();
        let (jobs, queue) = mpsc::channel();
        let store = Arc::new(Self {
            layout: Layout::for_capacity(smallest.unwrap_or(0)),
            crowded: Notify::new(),
            metrics: Metrics::default(),
            phase: watch::Sender::new(Phase::Opening),
            opened_at: SystemTime::now(),
            scan_due: AtomicBool::new(dir.join(RUNNING).exists()),
            kept_trouble: AtomicBool::new(false),
            restored: Mutex::default(),
            completed: Mutex::default(),
            last_refusal: Mutex::default(),
            keys: Keys::new(&master),
            index: Index::new(dir),
            catalog: Mutex::new(Catalog::new(disks.len(), weights)),
            disks,
            registry: Registry::default(),
            hot: weighted(config.memory_cache / 2, 4 << 10),
            hot_bodies: weighted(config.memory_cache / 2, 32 << 10),
            open_files: Cache::new(open_file_budget()),
            touched: Mutex::default(),
            unsaved: Mutex::default(),
            jobs,
            evicting: Mutex::default(),
            home_limit: AtomicU64::new(0),
            written_while_loading: AtomicU64::new(0),
            closing: AtomicBool::new(false),
            threads: Mutex::default(),
            lock: Mutex::new(Some(lock)),
        });
        store.home_limit.store(store.space(disk::HOME).1.limit, Relaxed);
        let _ = files::private().create(true).open(dir.join(RUNNING));
        let (first, outcome) = mpsc::channel();
        let started = store.spawn("index-writer", move |store| store.run_writer(&queue));
        let started =
            started.and_then(|()| store.spawn("index-loader", move |store| store.start_up(&first)));
        let opened = started.and_then(|()| match outcome.recv_timeout(LOAD_WAIT) {
            Ok(error) if error.kind() == std::io::ErrorKind::PermissionDenied => Err(error),
            _ => Ok(()),
        });
        opened.inspect_err(|_| store.close()).at("open the index in", dir)?;
        Ok(store)
    }

    /// Whether entries can be looked up.
    pub fn is_open(&self) -> bool {
        *self.phase.borrow() >= Phase::Loading
    }

    /// Whether the catalog is whole too.
    pub fn is_ready(&self) -> bool {
        *self.phase.borrow() == Phase::Ready
    }

    /// Waits until the index has opened, or has failed to.
    pub async fn opening(&self) {
        let _ = self.phase.subscribe().wait_for(|&phase| phase != Phase::Opening).await;
    }

    pub async fn ready(&self) {
        let _ = self.phase.subscribe().wait_for(|&phase| phase == Phase::Ready).await;
    }

    pub fn take_scan_due(&self) -> bool {
        self.scan_due.swap(false, Relaxed)
    }

    fn spawn(
        self: &Arc<Self>,
        name: &str,
        work: impl FnOnce(&Self) + Send + 'static,
    ) -> std::io::Result<()> {
        let store = self.clone();
        self.threads
            .lock()
            .push(std::thread::Builder::new().name(name.into()).spawn(move || work(&store))?);
        Ok(())
    }

    /// Commits what is unsaved and gives up the directory.
    pub fn close(&self) {
        self.closing.store(true, Relaxed);
        let _ = self.jobs.send(Job::Stop);
        let threads = std::mem::take(&mut *self.threads.lock());
        threads.into_iter().for_each(|thread| drop(thread.join()));
        self.index.close();
        let lock = self.lock.lock().take();
        if lock.is_some()
            && !self.scan_due.load(Relaxed)
            && self.index.fault().is_none()
            && self.catalog.lock().lingering.is_empty()
        {
            let _ = files::remove(&self.disk(disk::HOME).config.path.join(RUNNING));
        }
    }

    /// The entry served under this name, if it is in memory. This is all that a hit looks up.
    pub fn hot_entry(&self, name: &str) -> Option<Arc<Entry>> {
        self.hot.get(name).map(|(entry, _)| entry)
    }

    pub fn keep_hot(&self, entry: &Arc<Entry>) {
        self.hot.insert(entry.name.clone(), (entry.clone(), entry.weight()));
    }

    /// Looks whether each storage directory is still there and takes writes.
    pub fn probe_disks(&self) {
        for disk in &self.disks {
            let was_present = disk.is_present();
            self.scan_due.fetch_or(disk.probe(), Relaxed);
            self.kept_trouble.fetch_or(was_present && !disk.is_present(), Relaxed);
        }
    }

    fn disk(&self, number: DiskNumber) -> &Disk {
        &self.disks[usize::from(number)]
    }

    fn disk_numbers(&self) -> impl Iterator<Item = DiskNumber> + use<> {
        0..self.disks.len() as DiskNumber
    }
}
