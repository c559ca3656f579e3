//! Why a cache directory cannot be opened or changed.

use std::io;
use std::path::{Path, PathBuf};

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("cannot {action} {}: {source}{}", path.display(), cure(source))]
    Io { action: &'static str, path: PathBuf, source: io::Error },
    #[error("another rangecache is using {}; stop it, or choose another --cache-dir", .0.display())]
    InUse(PathBuf),
    #[error("the key in {} does not open the cache in {}; give its own --key-file, or another --cache-dir", key.display(), cache.display())]
    WrongKey { key: PathBuf, cache: PathBuf },
    #[error("the key file {} is missing, and the cache in {} needs it; restore it, or choose another --cache-dir", key.display(), cache.display())]
    MissingKey { key: PathBuf, cache: PathBuf },
    #[error("the key file {} must hold 32 to 4096 bytes; remove it to have a new one made", .0.display())]
    BadKeyFile(PathBuf),
    #[error("the cache in {} has format {found}, and this release reads up to {known}; upgrade rangecache", cache.display())]
    NewerFormat { cache: PathBuf, found: u32, known: u32 },
    #[error("{} holds cached data but no readable manifest.json; restore that file, or empty the directory", .0.display())]
    NoManifest(PathBuf),
    #[error("the storage directory {} {fault}; empty it, or choose another", path.display())]
    ForeignDirectory { path: PathBuf, fault: &'static str },
    #[error("there is no cache in {}; give its --cache-dir", .0.display())]
    NoCache(PathBuf),
    #[error("the settings that the cache in {} last ran with cannot be read; start its server", .0.display())]
    NoLastRun(PathBuf),
    #[error("{0} is not one of this cache's keys; see `rangecache key list`")]
    UnknownKey(String),
    #[error(
        "that key is the one in use; add another, and give that as --key-file to remove this one"
    )]
    KeyInUse,
}

fn cure(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => "; free some space",
        io::ErrorKind::NotFound => "; check the path",
        _ => "; check the path and its permissions, or choose another",
    }
}

pub trait At<T> {
    fn at(self, action: &'static str, path: &Path) -> Result<T, StoreError>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, action: &'static str, path: &Path) -> Result<T, StoreError> {
        self.map_err(|source| StoreError::Io { action, path: path.to_owned(), source })
    }
}
