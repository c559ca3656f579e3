//! sled's directory: opening it whatever state it is in, and replacing it with a compact copy.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::io::Errno;

use crate::store::files;

/// sled's real use of memory is several times this, and hits never come here.
const PAGE_CACHE: u64 = 12 << 20;
/// An index this large has little use of any, and needs the memory for its table of pages.
const LARGE_INDEX: u64 = 64 << 20;
const LEAST_PAGE_CACHE: u64 = 256 << 10;
/// An index that has killed the process this often while opening is damaged, though it never said so.
const FATAL_OPENINGS: u64 = 3;
/// sled uses the room of a page's older forms again only after a flush.
const COPY_STEP: usize = 128 << 10;
const LARGE_VALUE: usize = 1024;

/// sled panics on some kinds of damage.
pub fn guarded<T>(work: impl FnOnce() -> sled::Result<T>) -> io::Result<T> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(Err(sled::Error::Io(error))) => Err(error),
        Ok(result) => result.map_err(|error| io::Error::new(ErrorKind::InvalidData, error)),
        Err(_) => Err(io::Error::new(ErrorKind::InvalidData, "sled found its files damaged")),
    }
}

/// Whether an error speaks of the index's content, and not of the machine. sled sometimes keeps
/// only the text of an error.
pub fn is_damage(error: &io::Error) -> bool {
    let of_machine = [
        Errno::NOSPC,
        Errno::DQUOT,
        Errno::ROFS,
        Errno::ACCESS,
        Errno::PERM,
        Errno::MFILE,
        Errno::NFILE,
        Errno::NOMEM,
        Errno::IO,
        Errno::INTR,
        Errno::STALE,
        Errno::TIMEDOUT,
        Errno::NOTCONN,
        Errno::NXIO,
        Errno::NODEV,
    ];
    let text = format!("{error} {error:?}");
    let is_named = |errno: &Errno| {
        let code = errno.raw_os_error();
        text.contains(&format!("(os error {code})")) || text.contains(&format!("code: {code},"))
    };
    !of_machine.iter().any(is_named)
        && !text.contains("could not acquire lock")
        && !matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::PermissionDenied)
}

pub fn close(db: Option<sled::Db>) {
    let _ = catch_unwind(AssertUnwindSafe(|| drop(db)));
}

fn open_sled(path: &Path, is_for_use: bool) -> io::Result<sled::Db> {
    files::create_dir(path)?;
    let cache = if is_for_use && files::bytes_on_disk(path) < LARGE_INDEX {
        PAGE_CACHE
    } else {
        LEAST_PAGE_CACHE
    };
    let open = || guarded(|| sled::Config::new().path(path).cache_capacity(cache).open());
    // sled's threads keep its lock for a moment after it is dropped.
    for _ in 0..100 {
        match open() {
            Err(error) if error.to_string().contains("could not acquire lock") => {
                std::thread::sleep(Duration::from_millis(20))
            }
            opened => return opened,
        }
    }
    open()
}

fn sync(path: &Path) -> io::Result<()> {
    let blobs = path.join("blobs");
    let mut has_blobs = false;
    for blob in files::list(&blobs) {
        has_blobs = true;
        match File::open(blob.path()) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            file => file?.sync_data()?,
        }
    }
    if has_blobs {
        File::open(blobs)?.sync_all()?;
    }
    File::open(path.join("db"))?.sync_data()
}

/// Makes a new index's names and settings durable.
fn sync_new(path: &Path) -> io::Result<()> {
    for name in ["conf", "db", "."] {
        File::open(path.join(name))?.sync_all()?;
    }
    files::sync_parent(path)
}

/// Prefix by prefix, so that a damaged page costs a 256th of the index at most.
fn for_each_readable(
    db: &sled::Db,
    proceed: impl Fn() -> bool,
    mut visit: impl FnMut(&[u8], &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    for prefix in 0..=u8::MAX {
        if !proceed() {
            return Err(ErrorKind::Interrupted.into());
        }
        let mut pairs = db.scan_prefix([prefix]);
        loop {
            match guarded(|| pairs.next().transpose()) {
                Ok(Some((key, value))) => visit(&key, &value)?,
                Err(error) if !is_damage(&error) => return Err(error),
                _ => break,
            }
        }
    }
    Ok(())
}

fn copy_to(
    path: &Path,
    db: &sled::Db,
    rewrite: impl Fn(&[u8], &[u8]) -> Option<Vec<u8>>,
    proceed: impl Fn() -> bool,
) -> io::Result<()> {
    let new = open_sled(path, false)?;
    let mut unflushed = 0;
    let mut insert = |key: &[u8], value: &[u8]| {
        guarded(|| new.insert(key, value))?;
        unflushed += key.len() + value.len();
        if unflushed >= COPY_STEP {
            unflushed = 0;
            guarded(|| new.flush())?;
        }
        io::Result::Ok(())
    };
    // sled writes a page anew whenever it splits, so the tree takes its shape without the large
    // values. That halves the copy of an index that is full of small bodies.
    let mut has_large = false;
    for_each_readable(db, &proceed, |key, value| {
        if value.len() > LARGE_VALUE {
            has_large = true;
            return insert(key, &[]);
        }
        insert(key, rewrite(key, value).as_deref().unwrap_or(value))
    })?;
    if has_large {
        for_each_readable(db, &proceed, |key, value| match value.len() {
            ..=LARGE_VALUE => Ok(()),
            _ => insert(key, rewrite(key, value).as_deref().unwrap_or(value)),
        })?;
    }
    guarded(|| new.flush())?;
    close(Some(new));
    // Opening writes a snapshot, which makes the opening that readers wait for short.
    close(Some(open_sled(path, false)?));
    sync(path)?;
    sync_new(path)
}

pub struct DbFiles {
    path: PathBuf,
}

impl DbFiles {
    pub fn new(cache_dir: &Path) -> Self {
        Self { path: cache_dir.join("index") }
    }

    pub fn bytes_on_disk(&self) -> u64 {
        files::bytes_on_disk(&self.path)
    }

    fn sibling(&self, suffix: &str) -> PathBuf {
        self.path.with_extension(suffix)
    }

    pub fn sync(&self) -> io::Result<()> {
        sync(&self.path)
    }

    /// Also says whether the old index was absent or set aside, so that this one is empty.
    pub fn open(&self) -> io::Result<(sled::Db, bool)> {
        // A crash may have come between the two renames of `swap`.
        if !self.path.exists() && self.sibling("old").exists() {
            fs::rename(self.sibling("old"), &self.path)?;
        }
        for leftover in ["new", "old"] {
            let _ = fs::remove_dir_all(self.sibling(leftover));
        }
        let was_absent = !self.path.join("db").exists();
        let marker = self.sibling("opening");
        let deaths = fs::metadata(&marker).map_or(0, |marker| marker.len());
        // A length takes no space, so this works on a full disk too.
        let _ =
            files::private().create(true).open(&marker).and_then(|file| file.set_len(deaths + 1));
        let opened = match deaths {
            FATAL_OPENINGS.. => {
                Err(io::Error::new(ErrorKind::InvalidData, "opening it keeps ending the process"))
            }
            // sled reports some failed reads as damage, so a second look decides.
            _ => open_sled(&self.path, true).or_else(|_| open_sled(&self.path, true)),
        };
        let opened = match opened {
            Err(error) if is_damage(&error) => self
                .set_aside(&error)
                .and_then(|()| open_sled(&self.path, true))
                .map(|db| (db, true)),
            other => other.map(|db| (db, was_absent)),
        };
        let _ = files::remove(&marker);
        if matches!(opened, Ok((_, true))) {
            sync_new(&self.path)?;
        }
        opened
    }

    fn set_aside(&self, error: &io::Error) -> io::Result<()> {
        let aside = self.sibling("damaged");
        tracing::warn!(%error, aside = %aside.display(), "the index does not open; starting with an empty one");
        let _ = fs::remove_dir_all(&aside).or_else(|_| fs::remove_file(&aside));
        fs::rename(&self.path, &aside)
    }

    /// Writes a copy of what can be read of `db`. `rewrite` may change a value, and `proceed` can call it off.
    pub fn copy(
        &self,
        db: &sled::Db,
        rewrite: impl Fn(&[u8], &[u8]) -> Option<Vec<u8>>,
        proceed: impl Fn() -> bool,
    ) -> io::Result<()> {
        let path = self.sibling("new");
        let _ = fs::remove_dir_all(&path);
        let copied = copy_to(&path, db, rewrite, proceed);
        if copied.is_err() {
            let _ = fs::remove_dir_all(&path);
        }
        copied
    }

    /// Puts the copy in the index's place. The index must be closed.
    pub fn swap(&self) -> io::Result<()> {
        fs::rename(&self.path, self.sibling("old"))?;
        fs::rename(self.sibling("new"), &self.path)?;
        files::sync_parent(&self.path)
    }
}
