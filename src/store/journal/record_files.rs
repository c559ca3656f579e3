//! The journal on disk: one sealed, synced file for each record.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::record::{JournalKind, JournalRecord};
use crate::store::files;
use crate::store::index::encode;
use crate::store::keys::Keys;

/// In a damaged file up to this size, every length is tried for a whole copy.
const SEARCHED_IN_FULL: usize = 32 << 10;
/// Bytes of a nonce or a tag by which the other copy's is found.
const MARK: usize = 8;

pub struct RecordFiles {
    keys: Arc<Keys>,
    home: PathBuf,
}

/// A record's file, written but not yet in its place.
pub struct Staged {
    file: File,
    staged: PathBuf,
    path: PathBuf,
}

impl Staged {
    /// It is durable once its folder has been synced.
    pub fn install(&self) -> io::Result<()> {
        self.file.sync_all()?;
        fs::rename(&self.staged, &self.path)
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.staged);
    }
}

/// Binds a record to its place, so that it opens under no other name.
fn context(folder: JournalKind, name: &str) -> String {
    format!("{}/{name}", folder.name())
}

impl RecordFiles {
    pub fn new(keys: Arc<Keys>, home: &Path) -> Self {
        Self { keys, home: home.to_owned() }
    }

    pub fn folder(&self, folder: JournalKind) -> PathBuf {
        self.home.join(folder.name())
    }

    /// Present while the folder may hold records, so that its absence is noticed.
    fn mark(&self, folder: JournalKind) -> PathBuf {
        self.folder(folder).with_extension("used")
    }

    /// The file's content: twice over, so that one rotten bit does not cost what cannot be fetched again.
    pub fn seal(
        &self,
        folder: JournalKind,
        name: &str,
        record: &JournalRecord,
    ) -> io::Result<Vec<u8>> {
        Ok(self.keys.seal_record(context(folder, name).as_bytes(), &encode(record)?)?.repeat(2))
    }

    pub fn stage(&self, folder: JournalKind, name: &str, content: &[u8]) -> io::Result<Staged> {
        let (dir, mark) = (self.folder(folder), self.mark(folder));
        if !mark.exists() {
            files::create_dir(&dir)?;
            files::private().create(true).open(&mark)?;
            files::sync_parent(&mark)?;
        }
        let path = dir.join(name);
        let staged = path.with_added_extension("new");
        let mut file = Staged {
            file: files::private().create(true).truncate(true).open(&staged)?,
            staged,
            path,
        };
        io::Write::write_all(&mut file.file, content)?;
        crate::platform::start_writing_out(&file.file, 0, content.len());
        Ok(file)
    }

    pub fn sync(&self, folder: JournalKind) -> io::Result<()> {
        File::open(self.folder(folder))?.sync_all()
    }

    pub fn bytes_on_disk(&self, folder: JournalKind, name: &str) -> u64 {
        files::bytes_on_disk(&self.folder(folder).join(name))
    }

    pub fn remove(&self, folder: JournalKind, name: &str) -> io::Result<()> {
        match fs::remove_file(self.folder(folder).join(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.and_then(|()| self.sync(folder)),
        }
    }

    /// False only where the folder is known to hold nothing.
    pub fn may_have_any(&self, folder: JournalKind) -> bool {
        match fs::read_dir(self.folder(folder)) {
            Ok(mut names) => names.next().is_some(),
            Err(error) => self.is_fault(folder, &error),
        }
    }

    fn is_fault(&self, folder: JournalKind, error: &io::Error) -> bool {
        let was_there = self.mark(folder).exists() || self.folder(folder).is_symlink();
        error.kind() != io::ErrorKind::NotFound || was_there
    }

    /// So that a copy of the cache that leaves out empty folders misses nothing.
    pub fn unmark_if_empty(&self, folder: JournalKind) {
        if !self.may_have_any(folder) {
            let _ = files::remove(&self.mark(folder));
        }
    }

    fn file_names(&self, folder: JournalKind) -> io::Result<Vec<String>> {
        let listing = match fs::read_dir(self.folder(folder)) {
            Err(error) if !self.is_fault(folder, &error) => return Ok(Vec::new()),
            listing => listing?,
        };
        listing.map(|file| Ok(file?.file_name().to_string_lossy().into_owned())).collect()
    }

    pub fn names(&self, folder: JournalKind) -> io::Result<Vec<String>> {
        let mut names = self.file_names(folder)?;
        names.retain(|name| !name.contains('.'));
        Ok(names)
    }

    /// For start-up: it first deletes what writes that never finished have left.
    pub fn tidy_and_list(&self, folder: JournalKind) -> io::Result<Vec<String>> {
        let files = self.file_names(folder)?;
        for name in files.iter().filter(|name| name.ends_with(".new")) {
            let _ = files::remove(&self.folder(folder).join(name));
        }
        if !files.is_empty() {
            let _ = files::private().create(true).open(self.mark(folder));
        }
        self.names(folder)
    }

    pub fn read(&self, folder: JournalKind, name: &str) -> io::Result<JournalRecord> {
        let both = fs::read(self.folder(folder).join(name))?;
        let context = context(folder, name);
        let open = |sealed: &[u8]| {
            rmp_serde::from_slice(&self.keys.open_record(context.as_bytes(), sealed)?).ok()
        };
        let record = places_of_copies(&both).find_map(open);
        record.ok_or_else(|| {
            io::Error::new(io::ErrorKind::InvalidData, "both of its copies are damaged")
        })
    }
}

/// Where a whole copy may lie in a file that has rotted, lost bytes or gained some, likeliest first.
fn places_of_copies(both: &[u8]) -> impl Iterator<Item = &[u8]> {
    let recurrences = move |mark: &[u8]| {
        let mark = mark.to_vec();
        both.windows(MARK).enumerate().filter(move |(_, bytes)| **bytes == mark).map(|(at, _)| at)
    };
    let nonces = both.get(..MARK).into_iter().flat_map(recurrences);
    let tags = both.last_chunk::<MARK>().into_iter().flat_map(move |tag| recurrences(tag));
    let every = (both.len() <= SEARCHED_IN_FULL).then_some(0..both.len()).into_iter().flatten();
    let edges =
        [both.len() / 2].into_iter().chain(nonces).chain(tags.map(|at| at + MARK)).chain(every);
    edges
        .flat_map(move |edge| [&both[..edge], &both[edge..], &both[edge..both.len().min(2 * edge)]])
}
