//! sled's directory: opening it whatever state it is in, and replacing it with a compact copy.

use std::fs;
use std::io::{self, ErrorKind};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::store::files;

/// sled's real use of memory is several times this, and hits never come here.
const PAGE_CACHE: u64 = 4 << 20;
/// An index that has killed the process this often while opening is damaged, though it never said so.
const FATAL_OPENINGS: u64 = 3;
const COPY_BATCH: usize = 512;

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
        "os error 28",
        "os error 122",
        "os error 30",
        "os error 13",
        "os error 24",
        "os error 23",
        "os error 12",
        "could not acquire lock",
    ];
    let text = format!("{error} {error:?}");
    !of_machine.iter().any(|sign| text.contains(sign))
        && !matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::PermissionDenied)
}

pub fn close(db: Option<sled::Db>) {
    let _ = catch_unwind(AssertUnwindSafe(|| drop(db)));
}

fn open_sled(path: &Path) -> io::Result<sled::Db> {
    files::create_dir(path)?;
    let open = || guarded(|| sled::Config::new().path(path).cache_capacity(PAGE_CACHE).open());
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

fn copy_to(path: &Path, db: &sled::Db, proceed: impl Fn() -> bool) -> io::Result<()> {
    let new = open_sled(path)?;
    // Prefix by prefix, so that a damaged page costs a 256th of the index at most.
    for prefix in 0..=u8::MAX {
        let mut pairs = db.scan_prefix([prefix]);
        let mut copied = 0;
        while let Ok(Some((key, value))) = guarded(|| pairs.next().transpose()) {
            if copied % COPY_BATCH == 0 && !proceed() {
                return Err(ErrorKind::Interrupted.into());
            }
            guarded(|| new.insert(key, value))?;
            copied += 1;
        }
    }
    guarded(|| new.flush())?;
    close(Some(new));
    // Opening writes a snapshot, which makes the opening that readers wait for short.
    close(Some(open_sled(path)?));
    Ok(())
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

    /// Also says whether the old index was set aside and this one is empty.
    pub fn open(&self) -> io::Result<(sled::Db, bool)> {
        // A crash may have come between the two renames of `swap`.
        if !self.path.exists() && self.sibling("old").exists() {
            fs::rename(self.sibling("old"), &self.path)?;
        }
        for leftover in ["new", "old"] {
            let _ = fs::remove_dir_all(self.sibling(leftover));
        }
        let marker = self.sibling("opening");
        let deaths = fs::metadata(&marker).map_or(0, |marker| marker.len());
        // A length takes no space, so this works on a full disk too.
        let _ =
            files::private().create(true).open(&marker).and_then(|file| file.set_len(deaths + 1));
        let opened = match deaths {
            FATAL_OPENINGS.. => {
                Err(io::Error::new(ErrorKind::InvalidData, "opening it keeps ending the process"))
            }
            _ => open_sled(&self.path),
        };
        let opened = match opened {
            Err(error) if is_damage(&error) => {
                self.set_aside(&error).and_then(|()| open_sled(&self.path)).map(|db| (db, true))
            }
            other => other.map(|db| (db, false)),
        };
        let _ = files::remove(&marker);
        opened
    }

    fn set_aside(&self, error: &io::Error) -> io::Result<()> {
        let aside = self.sibling("damaged");
        tracing::warn!(%error, aside = %aside.display(), "the index does not open; starting with an empty one");
        let _ = fs::remove_dir_all(&aside).or_else(|_| fs::remove_file(&aside));
        fs::rename(&self.path, &aside)
    }

    /// Writes a copy of what can be read of `db`. `proceed` can call it off.
    pub fn copy(&self, db: &sled::Db, proceed: impl Fn() -> bool) -> io::Result<()> {
        let path = self.sibling("new");
        let _ = fs::remove_dir_all(&path);
        let copied = copy_to(&path, db, proceed);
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
