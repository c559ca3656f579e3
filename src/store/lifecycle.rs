//! Opening a cache directory, wiring the wings together, and closing it again.

use std::fs::File;
use std::io;
use std::sync::{Arc, mpsc};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::blocks::{Blocks, Disk};
use super::error::{At, StoreError};
use super::index::{self, Index, Job};
use super::ingest::LastRefusal;
use super::journal::Journal;
use super::keys::{self, Keys, Manifest, Unlocked};
use super::object::Objects;
use super::space::Space;
use super::{Store, files};
use crate::config::Config;
use crate::metrics::Metrics;
use crate::platform;

/// Present while the store is open, and so after a crash.
const RUNNING: &str = "running";

/// A small cache is read whole before it serves; a large one goes on loading in the background.
const LOAD_WAIT: Duration = Duration::from_millis(300);

/// Entries get this part of `memory_cache`, and blocks the rest.
const ENTRIES_SHARE: u64 = 8;

/// A locked cache directory.
struct Opened {
    keys: Keys,
    disks: Vec<Disk>,
    format: u32,
    lock: File,
}

/// Locks the cache directory, brings it up to this format, and opens its keys and disks.
fn open_directory(config: &Config) -> Result<Opened, StoreError> {
    let dir = &config.cache_dir;
    let Unlocked { mut manifest, master, lock, editing } =
        Manifest::open_or_create(dir, &config.key_file)?;
    // Every earlier format can still be written, so a full or read-only disk is no reason not to serve.
    let upgraded = manifest.upgrade(dir, &master, keys::STEPS);
    let disks = Disk::open_all(&config.directories, &mut manifest)?;
    if let Err(error) = upgraded.and_then(|()| manifest.save(dir)) {
        tracing::warn!(%error, "cannot update the manifest");
    }
    drop(editing);
    Ok(Opened { keys: Keys::new(&master), disks, format: manifest.format, lock })
}

impl Store {
    /// It blocks, and must be followed by `close`.
    pub fn open(config: &Config) -> Result<Arc<Self>, StoreError> {
        if config.portable_io {
            platform::use_only_portable_calls();
        }
        let opened = open_directory(config)?;
        let (jobs, queue) = mpsc::channel();
        let store = Arc::new(Self::new(config, opened, jobs));
        let running = config.cache_dir.join(RUNNING);
        if running.exists() {
            store.index.state().request_scan();
        }
        let _ = files::private().create(true).open(running);
        if let Err(error) = store.start(queue) {
            store.close();
            return Err(error).at("open the index in", &config.cache_dir);
        }
        Ok(store)
    }

    fn new(config: &Config, opened: Opened, jobs: mpsc::Sender<Job>) -> Self {
        let Opened { keys, disks, format, lock } = opened;
        let eviction_due = Arc::new(Notify::new());
        let metrics = Arc::new(Metrics::default());
        let weights =
            config.namespaces.iter().map(|namespace| (namespace.label(), namespace.weight as u64));
        let for_entries = config.memory_cache / ENTRIES_SHARE;
        let collector = index::collector(jobs.clone());

        let keys = Arc::new(keys);
        let blocks = Arc::new(Blocks::new(disks, config.memory_cache - for_entries));
        let space = Arc::new(Space::new(blocks.clone(), weights, eviction_due.clone()));
        let objects = Arc::new(Objects::new(
            keys.clone(),
            blocks.clone(),
            space.clone(),
            metrics.clone(),
            for_entries,
            collector,
        ));
        let index = Arc::new(Index::new(
            keys.clone(),
            blocks.clone(),
            space.clone(),
            objects.clone(),
            jobs,
            format,
        ));
        let journal = Journal::new(
            keys.clone(),
            blocks.clone(),
            space.clone(),
            objects.clone(),
            index.clone(),
        );
        Self {
            layout: objects.layout(),
            eviction_due,
            metrics,
            keys,
            blocks,
            space,
            objects,
            index,
            journal,
            last_refusal: LastRefusal::default(),
            opened_at: SystemTime::now(),
            threads: Mutex::default(),
            lock: Mutex::new(Some(lock)),
        }
    }

    /// Starts the writer and the loader. Of the index's errors, only one that waiting cannot cure is returned.
    fn start(self: &Arc<Self>, queue: mpsc::Receiver<Job>) -> io::Result<()> {
        self.spawn("index-writer", move |store| {
            store.index.run_writer(&queue, || store.startup().open_index());
        })?;
        let (first, outcome) = mpsc::channel();
        self.spawn("index-loader", move |store| store.startup().run(&first))?;
        match outcome.recv_timeout(LOAD_WAIT) {
            Ok(error) if error.kind() == io::ErrorKind::PermissionDenied => Err(error),
            _ => Ok(()),
        }
    }

    fn spawn(
        self: &Arc<Self>,
        name: &str,
        work: impl FnOnce(&Self) + Send + 'static,
    ) -> io::Result<()> {
        let store = self.clone();
        self.threads
            .lock()
            .push(std::thread::Builder::new().name(name.into()).spawn(move || work(&store))?);
        Ok(())
    }

    /// Commits what is unsaved and gives up the directory.
    pub fn close(&self) {
        self.index.stop();
        let threads = std::mem::take(&mut *self.threads.lock());
        for thread in threads {
            let _ = thread.join();
        }
        self.index.close();
        let lock = self.lock.lock().take();
        let is_clean = !self.index.state().is_scan_due()
            && self.index.fault().is_none()
            && !self.space.has_lingering()
            && !self.journal.has_faults();
        if lock.is_some() {
            self.journal.close();
        }
        if lock.is_some() && is_clean {
            let _ = files::remove(&self.blocks.home().join(RUNNING));
        }
    }
}
