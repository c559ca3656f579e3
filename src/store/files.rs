//! Small private files that are written whole or not at all.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::random::random;

pub fn create_dirs(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Never makes parents, so that nothing is written where a disk was unmounted.
pub fn create_dir(path: &Path) -> io::Result<()> {
    match DirBuilder::new().mode(0o700).create(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        made => made,
    }
}

pub fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).mode(0o600);
    options
}

fn stage(path: &Path, suffix: &str, content: &[u8]) -> io::Result<PathBuf> {
    let staged = path.with_added_extension(suffix);
    let mut file = private().create(true).truncate(true).open(&staged)?;
    if let Err(error) = file.write_all(content).and_then(|()| file.sync_all()) {
        let _ = fs::remove_file(&staged);
        return Err(error);
    }
    Ok(staged)
}

/// After a crash the file has its old content or its new one.
pub fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    fs::rename(stage(path, "new", content)?, path)?;
    sync_parent(path)
}

/// Leaves an existing file alone, even one that another process makes at the same moment.
pub fn create_once(path: &Path, content: &[u8]) -> io::Result<()> {
    let staged = stage(path, &hex::encode(random::<8>()?), content)?;
    let linked = fs::hard_link(&staged, path);
    if linked.is_err() && !path.exists() {
        // Some file systems have no links.
        fs::rename(&staged, path)?;
    }
    remove(&staged)?;
    sync_parent(path)
}

pub fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed,
    }
}

pub fn sync_parent(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), |parent| File::open(parent)?.sync_all())
}

/// What can be read of a directory, which is nothing if it is absent.
pub fn list(dir: &Path) -> impl Iterator<Item = fs::DirEntry> + use<> {
    fs::read_dir(dir).into_iter().flatten().flatten()
}

/// The bytes that a file or a tree really takes, as `du` counts them.
pub fn bytes_on_disk(path: &Path) -> u64 {
    let Ok(metadata) = fs::symlink_metadata(path) else { return 0 };
    let mut bytes = metadata.blocks() * 512;
    if metadata.is_dir() {
        for child in list(path) {
            bytes += bytes_on_disk(&child.path());
        }
    }
    bytes
}
