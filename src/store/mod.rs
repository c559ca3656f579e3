//! Versions on disk: sealed records in an index, sealed blocks in sparse files.
//!
//! Memory is the truth while the store is open. An `Entry` is loaded once and changed in place, and
//! the writer thread carries changes to the index a moment later. Blocks authenticate themselves,
//! so whatever a crash leaves out of step is found on reading and fetched again.
//!
//! [`Store`] holds six wings and passes each call on. A wing imports only those before it here, and
//! the helpers `error`, `files`, `random` and `weighted`.
//!
//! 1. [`keys`]: key files, the manifest, migrations and ids.
//! 2. [`blocks`]: storage directories, chunk files, the cipher and the memory tier.
//! 3. [`space`]: the catalog, reservations and the order of eviction.
//! 4. [`object`]: entries, versions, leases and checksums.
//! 5. [`index`]: sled, loading from it, and its one writer.
//! 6. [`journal`]: what must outlive the index.
//!
//! Work that spans wings borrows those that it needs: [`evictor`], [`ingest`], [`scan`], [`serve`],
//! [`startup`] and [`usage`]. [`lifecycle`] opens and closes them all, and [`tend`] looks after
//! disks and memory in between.
//!
//! Lock order: `Space::evicting`, a registry shard, a body's `io`, an entry's `versions`, a body's
//! `placement`, `Space::catalog`. Every other lock is taken last and alone.

mod blocks;
mod error;
mod evictor;
mod files;
mod index;
mod ingest;
mod journal;
mod keys;
mod lifecycle;
mod object;
mod random;
mod scan;
mod serve;
mod space;
mod startup;
mod tend;
mod usage;
mod weighted;

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::Notify;
use zeroize::Zeroizing;

use blocks::{Blocks, HOME};
pub use blocks::{Layout, Pieces, UNKNOWN, open_file_budget};
pub use error::StoreError;
use evictor::Evictor;
pub use files::{create_once as create_file_once, replace as replace_file};
use index::Index;
use ingest::{Ingest, LastRefusal, WriteError};
use journal::{Journal, StateFiles};
pub use journal::{JournalKind, NewRecord, Restored};
use keys::Keys;
pub use keys::{EntryId, Keyring, VersionId};
use object::Objects;
pub use object::{
    Description, Entry, Hasher, Integrity, Lease, Role, Verdict, Version, VersionHandle,
};
pub use random::random;
pub use scan::Findings;
use scan::Scanner;
pub use serve::Piece;
use serve::Server;
use space::{Bookmark, CatalogSummary, Space};
pub use space::{Query, SortBy};
use startup::Startup;
use usage::Reporter;
pub use usage::{ChunkInfo, DirectoryUsage, MeasuredUsage, NamespaceUsage};

use crate::metrics::Metrics;
use crate::policy::digest::{Algorithm, Checksums};
use crate::policy::head::Head;

pub struct Store {
    /// The geometry of new versions.
    pub layout: Layout,
    /// Signalled when a disk passes its high watermark.
    pub eviction_due: Arc<Notify>,
    pub metrics: Arc<Metrics>,
    keys: Arc<Keys>,
    blocks: Arc<Blocks>,
    space: Arc<Space>,
    objects: Arc<Objects>,
    index: Arc<Index>,
    journal: Journal,
    last_refusal: LastRefusal,
    opened_at: SystemTime,
    threads: Mutex<Vec<JoinHandle<()>>>,
    lock: Mutex<Option<File>>,
}

impl Store {
    fn startup(&self) -> Startup<'_> {
        Startup {
            blocks: &self.blocks,
            space: &self.space,
            index: &self.index,
            journal: &self.journal,
            scanner: self.scanner(),
        }
    }

    fn evictor(&self) -> Evictor<'_> {
        Evictor {
            blocks: &self.blocks,
            space: &self.space,
            objects: &self.objects,
            index: &self.index,
            metrics: &self.metrics,
            is_background: false,
        }
    }

    fn ingest(&self) -> Ingest<'_> {
        Ingest {
            blocks: &self.blocks,
            space: &self.space,
            objects: &self.objects,
            evictor: self.evictor(),
            last_refusal: &self.last_refusal,
            metrics: &self.metrics,
        }
    }

    fn scanner(&self) -> Scanner<'_> {
        Scanner {
            blocks: &self.blocks,
            space: &self.space,
            bodies: self.objects.bodies(),
            index: &self.index,
            journal: &self.journal,
            opened_at: self.opened_at,
        }
    }

    fn reporter(&self) -> Reporter<'_> {
        Reporter {
            blocks: &self.blocks,
            space: &self.space,
            index: &self.index,
            journal: &self.journal,
            last_refusal: &self.last_refusal,
        }
    }
}

/// What the rest of the program asks of the store.
impl Store {
    // The index.

    /// Whether entries can be looked up.
    pub fn is_open(&self) -> bool {
        self.index.state().is_open()
    }

    /// Whether the catalog is whole too.
    pub fn is_ready(&self) -> bool {
        self.index.state().is_ready()
    }

    /// Waits until the index has opened, or has failed to.
    pub async fn opening(&self) {
        self.index.state().opening().await;
    }

    /// Waits until the unsent writes are known, which needs no index.
    pub async fn replayed(&self) {
        self.index.state().replayed().await;
    }

    pub async fn ready(&self) {
        self.index.state().ready().await;
    }

    /// Returns when every change so far would survive a power cut.
    pub fn commit(&self) -> io::Result<()> {
        self.index.commit()
    }

    // Finding entries and versions.

    /// The entry served under this name, if it is in memory. This is all that a hit looks up.
    pub fn hot_entry(&self, name: &str) -> Option<Arc<Entry>> {
        self.objects.hot().get(name)
    }

    pub fn keep_hot(&self, entry: &Arc<Entry>) {
        self.objects.hot().insert(entry);
    }

    /// The entry of a URL, which may have no versions. It reads the index, so it blocks.
    pub fn entry(&self, namespace: &str, name: &str, url: &str) -> io::Result<Arc<Entry>> {
        self.index.entry(namespace, name, url)
    }

    /// The same where that takes no reading.
    pub fn entry_now(&self, namespace: &str, name: &str, url: &str) -> Option<Arc<Entry>> {
        self.index.entry_now(namespace, name, url)
    }

    pub fn entry_id(&self, namespace: &str, url: &str) -> EntryId {
        self.keys.entry_id(namespace, url)
    }

    /// A version by its id, without making it hot. It blocks.
    pub fn version(&self, id: VersionId) -> io::Result<Option<VersionHandle>> {
        self.index.version(id)
    }

    /// Visits each entry at or below a path, including those whose first answer is still to come.
    pub fn for_each_below(&self, prefix: &str, visit: impl FnMut(&Arc<Entry>)) -> io::Result<()> {
        self.index.for_each_below(prefix, visit)
    }

    /// Visits each stored entry whose name is another spelling of a loose path or, with `or_below`,
    /// lies below it. The catalog must be whole.
    pub fn for_each_at(
        &self,
        path: &str,
        or_below: bool,
        visit: impl FnMut(&Arc<Entry>),
    ) -> io::Result<()> {
        self.index.for_each_at(path, or_below, visit)
    }

    /// The names of stored versions that start with `prefix`, each with whether it is whole.
    pub fn names_starting_with(&self, prefix: &str) -> Vec<(String, bool)> {
        self.space.names_starting_with(prefix)
    }

    // Adding, changing and removing versions.

    /// Adds a version in place of those that `replaces` picks.
    ///
    /// It comes back already removed if the entry's `generation` has passed or there is no room:
    /// then it serves the readers who are waiting for it, and no others.
    pub fn admit(
        &self,
        entry: &Arc<Entry>,
        generation: u64,
        description: Description,
        replaces: impl Fn(&Version) -> bool,
    ) -> io::Result<VersionHandle> {
        self.objects.admit(entry, generation, description, replaces)
    }

    /// A place for the body of a write. It is kept, and no request finds it.
    pub fn draft(
        &self,
        namespace: &str,
        name: &str,
        url: &str,
        length: u64,
    ) -> io::Result<VersionHandle> {
        let entry = self.objects.unsent_entry(self.entry_id(namespace, url), name, namespace);
        self.objects.draft(&entry, length)
    }

    /// Makes the body of a delivered write the current version of the entry that it was drafted for.
    pub fn promote(&self, draft: &VersionHandle, entry: &Arc<Entry>, description: Description) {
        self.objects.promote(draft, entry, description);
    }

    pub fn update_head(&self, version: &VersionHandle, head: Head) {
        self.objects.update_head(version, head);
    }

    pub fn remove(&self, version: &VersionHandle) {
        self.objects.remove(version);
    }

    /// Removes a version whose bytes are wrong, even if it is pinned.
    pub fn discard(&self, version: &VersionHandle) {
        self.objects.discard(version);
    }

    /// Removes every variant at once, and keeps out answers that were requested before now.
    pub fn invalidate(&self, entry: &Arc<Entry>) {
        self.objects.invalidate(entry);
    }

    /// The same after a write that the origin has carried out, so that not even a pin serves the old bytes.
    pub fn overwrite(&self, entry: &Arc<Entry>) -> io::Result<()> {
        if self.objects.overwrite(entry) { self.journal.record_overwrite(entry.id) } else { Ok(()) }
    }

    // Reading and writing bodies.

    /// Reads for clients. `verify` and the scans always read the disk.
    pub fn server(&self) -> Server<'_> {
        Server { blocks: &self.blocks, objects: &self.objects, metrics: &self.metrics }
    }

    /// What the memory tier and the entries in use take.
    pub fn memory_bytes(&self) -> u64 {
        self.blocks.memory_bytes() + self.objects.hot().bytes()
    }

    /// Records that a client was answered from a version, though with none of its bytes.
    pub fn record_use(&self, version: &VersionHandle, now: u64) {
        self.objects.record_read(version, &(0..0), now);
    }

    /// Fixes the length of a body that had stated none. It must come before the last block.
    pub fn set_length(&self, version: &VersionHandle, length: u64) {
        self.objects.set_length(version, length);
    }

    /// Whether `write` would return without touching a disk.
    pub fn writes_inline(version: &VersionHandle) -> bool {
        ingest::writes_inline(version)
    }

    /// Stores whole blocks from `first` on, skipping those that are present.
    pub fn write(
        &self,
        version: &VersionHandle,
        first: u32,
        content: Pieces,
    ) -> Result<(), WriteError> {
        self.ingest().write(version, first, content)
    }

    /// Whether all the disks that hold its blocks are present.
    pub fn is_reachable(&self, version: &VersionHandle) -> bool {
        self.blocks.is_reachable(version.body())
    }

    /// Whether its files are there too. It blocks.
    pub fn has_files(&self, version: &VersionHandle) -> bool {
        self.blocks.has_files(version.body())
    }

    /// Forgets the blocks that lie on absent disks, so that they are fetched to the others.
    pub fn drop_unreachable_blocks(&self, version: &VersionHandle) {
        self.objects.bodies().drop_unreachable_blocks(version);
    }

    /// Makes the next reads open the version's files by name, as they would after a restart.
    pub fn close_files(&self, version: &VersionHandle) {
        self.blocks.close_files(version.body());
    }

    // Checksums.

    pub fn state_checksums(&self, version: &VersionHandle, stated: Checksums) {
        self.objects.verifier().state_checksums(version, stated);
    }

    /// Holds new checksums against those stated or computed before, and records them if all agree.
    pub fn record_checksums(&self, version: &VersionHandle, computed: Checksums) -> Verdict {
        self.objects.verifier().record_checksums(version, computed)
    }

    /// Reads a version through for SHA-256, every algorithm known of it, and `more`. After each
    /// step `proceed` hears its size, and may wait or call it off.
    pub fn verify(
        &self,
        version: &VersionHandle,
        more: &[Algorithm],
        proceed: impl FnMut(u64) -> bool,
    ) -> io::Result<Verdict> {
        self.objects.verifier().verify(version, more, proceed)
    }

    pub fn next_to_verify(&self) -> Option<VersionId> {
        self.objects.verifier().next_to_verify()
    }

    // Room and eviction.

    /// What pins and unsent data may take in all: up to the high watermarks.
    pub fn room_to_keep(&self) -> u64 {
        self.space.room_to_keep()
    }

    /// What a whole version of this length takes, with its record.
    pub fn disk_size(&self, length: u64) -> u64 {
        self.layout.disk_size(length)
    }

    /// Brings each disk that is over its high watermark down to its low one.
    pub fn enforce_watermarks(&self) {
        Evictor { is_background: true, ..self.evictor() }.enforce_watermarks();
    }

    /// Evicts down to `size` in all, or to each directory's low watermark.
    pub fn purge(&self, size: Option<u64>) {
        Evictor { is_background: true, ..self.evictor() }.purge(size);
    }

    /// Has a version go before all others when room is next needed.
    pub fn mark(&self, version: &VersionHandle) {
        self.objects.mark(version);
    }

    /// A kept version is never evicted, and stays, superseded, where another would be removed.
    /// False if it is too late for that.
    pub fn keep(&self, version: &VersionHandle, folder: JournalKind, kept: bool) -> bool {
        self.objects.keep(version, folder.keeper(), kept)
    }

    pub fn is_kept(&self, id: VersionId) -> bool {
        self.space.is_kept(id)
    }

    pub fn has_unsent(&self, entry: EntryId) -> bool {
        self.space.has_unsent(entry)
    }

    /// How many entries at or below a path have unsent writes.
    pub fn count_unsent_below(&self, prefix: &str) -> u64 {
        self.space.count_unsent_below(prefix)
    }

    /// Whether any kept version has lost blocks or been superseded since the last call.
    pub fn take_repair_due(&self) -> bool {
        self.space.take_repair_due()
    }

    // The journal and the state files.

    /// Returns when the records and the blocks of their versions would survive a power cut.
    pub fn save_journal_records<T: Serialize>(
        &self,
        folder: JournalKind,
        records: &[NewRecord<T>],
    ) -> io::Result<()> {
        self.journal.save(folder, records, |target| self.evictor().evict_to(HOME, target))
    }

    pub fn remove_journal_record(&self, folder: JournalKind, name: &str) -> io::Result<()> {
        self.journal.remove(folder, name)
    }

    pub fn may_have_journal_records(&self, folder: JournalKind) -> bool {
        self.journal.may_have_records(folder)
    }

    /// The journal records that start-up found in a folder.
    pub fn take_journal_records<T: DeserializeOwned>(
        &self,
        folder: JournalKind,
    ) -> impl Iterator<Item = Restored<T>> {
        self.journal.take_restored(folder)
    }

    /// An upload's record, and its versions. Not to be called while that record is being changed.
    pub fn load_unsent<T: DeserializeOwned>(
        &self,
        name: &str,
    ) -> io::Result<(T, Vec<VersionHandle>)> {
        self.journal.load_unsent(name)
    }

    /// The names of the records that cannot be read, each with the cause.
    pub fn unreadable_journal_records(&self, folder: JournalKind) -> Vec<(String, String)> {
        self.journal.unreadable(folder)
    }

    /// Why a whole folder of the journal cannot be read, and the cure.
    pub fn journal_faults(&self) -> Vec<String> {
        self.journal.folder_faults()
    }

    /// A file name that does not give `subject` away.
    pub fn state_file_name(&self, kind: &str, subject: &str) -> String {
        self.journal.state_files().name(kind, subject)
    }

    pub fn read_state_file(&self, name: &str) -> Option<Zeroizing<Vec<u8>>> {
        self.journal.state_files().read(name)
    }

    pub fn save_state_file(&self, name: &str, content: &[u8]) -> io::Result<()> {
        self.journal.state_files().save(name, content)
    }

    pub fn save_last_run(&self, settings: &str) -> io::Result<()> {
        self.journal.state_files().save_last_run(settings)
    }

    /// Changes nothing, and makes neither a cache nor a key.
    pub fn last_run(dir: &Path, key_file: &Path) -> Result<String, StoreError> {
        StateFiles::last_run(dir, key_file)
    }

    /// Whether some process has the directory open.
    pub fn is_in_use(dir: &Path) -> bool {
        keys::is_locked(dir)
    }

    // Scans.

    pub fn take_scan_due(&self) -> bool {
        self.index.state().take_scan_due()
    }

    /// Deletes the files in one shard of every disk that no version owns. What this process may
    /// have made, or what is not the cache's own, goes only when it is `min_age` old.
    pub fn sweep_shard(&self, shard: u8, min_age: Duration, findings: &mut Findings) {
        self.scanner().sweep_shard(shard, min_age, findings);
    }

    /// Deletes an index that was set aside, once there has been time to look at it.
    pub fn sweep_home(&self, min_age: Duration) {
        self.scanner().sweep_home(min_age);
    }

    /// The ids of up to `count` versions in the index, and where to go on from.
    pub fn versions_after(
        &self,
        after: Option<VersionId>,
        count: usize,
    ) -> io::Result<(Vec<VersionId>, Option<VersionId>)> {
        self.scanner().versions_after(after, count)
    }

    /// Holds a page of the index against the files, and returns where to go on from.
    pub fn audit_records(
        &self,
        after: Option<VersionId>,
        count: usize,
        findings: &mut Findings,
    ) -> io::Result<Option<VersionId>> {
        self.scanner().audit_records(after, count, findings)
    }

    /// Checks the tag of every block that is present. After each step `proceed` hears its size.
    pub fn check_tags(
        &self,
        version: &VersionHandle,
        findings: &mut Findings,
        proceed: impl FnMut(u64) -> bool,
    ) -> io::Result<()> {
        self.scanner().check_tags(version, findings, proceed)
    }

    // Reports.

    /// One page, how many match in all, and whether more pages follow. It reads no index.
    pub fn page(&self, query: &Query) -> (Vec<Bookmark>, u64, bool) {
        self.objects.flush_reads();
        self.space.page(query)
    }

    pub fn catalog_summary(&self, id: VersionId) -> CatalogSummary {
        self.space.catalog_summary(id)
    }

    pub fn chunks(&self, version: &VersionHandle) -> Vec<ChunkInfo> {
        self.reporter().chunks(version)
    }

    pub fn directories(&self) -> Vec<DirectoryUsage> {
        self.reporter().directories()
    }

    pub fn namespaces(&self) -> Vec<NamespaceUsage> {
        self.reporter().namespaces()
    }

    /// Walks every file, so it takes a while.
    pub fn measure(&self) -> Vec<MeasuredUsage> {
        self.reporter().measure()
    }

    /// Why the store is not doing its whole job; empty when it is.
    pub fn health_problems(&self) -> Vec<String> {
        self.reporter().health_problems()
    }
}
