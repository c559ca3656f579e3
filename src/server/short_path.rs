//! A way to a socket whose own path is too long for a socket address.

use std::io;
use std::path::{Path, PathBuf};

/// The limit on macOS, which is the lowest.
const LONGEST: usize = 103;

/// The path itself where it fits; else one through a temporary link to its directory.
pub struct ShortPath {
    pub path: PathBuf,
    link: Option<PathBuf>,
}

impl ShortPath {
    pub fn to(socket: &Path) -> io::Result<Self> {
        let is_too_long = socket.as_os_str().len() > LONGEST;
        let Some((dir, name)) = socket.parent().zip(socket.file_name()).filter(|_| is_too_long)
        else {
            return Ok(Self { path: socket.to_owned(), link: None });
        };
        // Not $TMPDIR, which may itself be long.
        let link =
            PathBuf::from(format!("/tmp/rangecache-{}", hex::encode(crate::store::random::<8>()?)));
        std::os::unix::fs::symlink(dir, &link)?;
        Ok(Self { path: link.join(name), link: Some(link) })
    }
}

impl Drop for ShortPath {
    fn drop(&mut self) {
        if let Some(link) = &self.link {
            let _ = std::fs::remove_file(link);
        }
    }
}
