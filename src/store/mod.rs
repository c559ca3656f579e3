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
mod buffer;
mod catalog;
mod disk;
mod entry;
mod error;
mod evict;
mod files;
mod id;
mod index;
mod keys;
mod layout;
mod load;
mod manifest;
mod pace;
mod queues;
mod read;
mod record;
mod uses;
mod version;
mod write;
mod writer;

use std::fs::File;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use quick_cache::sync::Cache;
use tokio::sync::Notify;

use catalog::Catalog;
use disk::{Disk, DiskNumber};
use entry::Registry;
pub use entry::{Entry, Held};
use error::At;
pub use error::StoreError;
pub use id::{EntryId, VersionId};
use index::Index;
use keys::Keys;
pub use keys::random;
pub use layout::Layout;
use manifest::{Manifest, Unlocked};
pub use uses::Lease;
pub use version::{Description, UNKNOWN, Version};
pub use write::Pieces;
use writer::Job;

use crate::config::Config;
use crate::platform;

/// A small cache is read whole before it serves; a large one goes on loading in the background.
const LOAD_WAIT: Duration = Duration::from_millis(300);

#[derive(Clone)]
struct ByWeight;

impl<K, V> quick_cache::Weighter<K, (V, u64)> for ByWeight {
    fn weight(&self, _: &K, (_, weight): &(V, u64)) -> u64 {
        *weight
    }
}

pub struct Store {
    /// The geometry of new versions.
    pub layout: Layout,
    /// Signalled when a disk passes its high watermark.
    pub crowded: Notify,
    keys: Keys,
    index: Index,
    disks: Vec<Disk>,
    catalog: Mutex<Catalog>,
    registry: Registry,
    hot: Cache<Arc<str>, (Arc<Entry>, u64), ByWeight>,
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
        let Unlocked { mut manifest, master, lock } =
            Manifest::open_or_create(dir, &config.key_file)?;
        let disks = Disk::open_all(&config.directories, &mut manifest)?;
        manifest.save(dir)?;
        let weights =
            config.namespaces.iter().map(|namespace| (namespace.label(), namespace.weight as u64));
        let smallest = disks.iter().map(|disk| disk.limits(0).size).filter(|&size| size > 0).min();
        let (jobs, queue) = mpsc::channel();
        let store = Arc::new(Self {
            layout: Layout::for_capacity(smallest.unwrap_or(0)),
            crowded: Notify::new(),
            keys: Keys::new(&master),
            index: Index::open(dir)?,
            catalog: Mutex::new(Catalog::new(disks.len(), weights)),
            disks,
            registry: Registry::default(),
            hot: Cache::with_weighter(
                (config.memory_cache / 4096).clamp(64, 1 << 20) as usize,
                config.memory_cache,
                ByWeight,
            ),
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
        let (loaded, wait) = mpsc::channel::<()>();
        let started =
            store.spawn("index-writer", move |store| store.run_writer(&queue)).and_then(|()| {
                store.spawn("index-loader", move |store| {
                    if let Err(error) = store.load_catalog() {
                        tracing::warn!(%error, "cannot read the whole index");
                    }
                    store.catalog.lock().loading = None;
                    store.crowded.notify_one();
                    drop(loaded);
                })
            });
        started.inspect_err(|_| store.close()).at("start a thread for", dir)?;
        let _ = wait.recv_timeout(LOAD_WAIT);
        Ok(store)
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
        self.lock.lock().take();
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
        self.disks.iter().for_each(Disk::probe);
    }

    fn disk(&self, number: DiskNumber) -> &Disk {
        &self.disks[usize::from(number)]
    }

    fn disk_numbers(&self) -> impl Iterator<Item = DiskNumber> + use<> {
        0..self.disks.len() as DiskNumber
    }
}
