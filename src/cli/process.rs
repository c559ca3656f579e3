//! What commands need of their process: the right user, and a runtime.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::exit::Exit;

/// Files made by another user, such as root, would lock the server out of its own directory.
pub fn require_owner(dir: &Path) -> Result<(), Exit> {
    let Ok(owner) = std::fs::metadata(dir).map(|found| found.uid()) else { return Ok(()) };
    let user = rustix::process::geteuid();
    if user.is_root() && owner != user.as_raw() {
        return Err(Exit::Failure(format!(
            "{} belongs to another user; run this with sudo -u '#{owner}'",
            dir.display()
        )));
    }
    Ok(())
}

pub fn runtime() -> Result<tokio::runtime::Runtime, Exit> {
    // On one core, a scheduler for many only costs time.
    let mut builder = match std::thread::available_parallelism().map_or(1, usize::from) {
        1 => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    builder.enable_all().max_blocking_threads(64).build().map_err(Exit::failure)
}
