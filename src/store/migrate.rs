//! Bringing a directory from an older format up to this release's.

use std::io;
use std::path::Path;

use super::error::{At, StoreError};
use super::keys::Key;
use super::manifest::Manifest;

/// Takes a directory from one format to the next. After a crash it is run again, so it must cope
/// with its own half-done work.
pub type Step = fn(&Path, &Key) -> io::Result<()>;

/// The first takes format 1 to 2. Adding one raises the format.
pub const STEPS: &[Step] = &[];

/// The manifest records each step as it ends, so that no step runs on a format that it does not expect.
pub fn upgrade(
    dir: &Path,
    manifest: &mut Manifest,
    master: &Key,
    steps: &[Step],
) -> Result<(), StoreError> {
    while let Some(step) = steps.get(manifest.format as usize - 1) {
        tracing::info!(from = manifest.format, "upgrading the cache's format");
        step(dir, master).at("upgrade the cache in", dir)?;
        manifest.format += 1;
        manifest.save(dir)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn an_upgrade_that_fails_goes_on_from_the_step_that_failed() {
        let home = tempfile::tempdir().unwrap();
        let dir = &home.path().join("cache");
        let mut opened = Manifest::open_or_create(dir, &home.path().join("key")).unwrap();
        opened.manifest.format = 1;
        let steps: [Step; 2] = [
            |dir, _| fs::create_dir(dir.join("once")),
            |dir, _| fs::remove_file(dir.join("needed")),
        ];
        let saved_format = || {
            serde_json::from_slice::<Manifest>(&fs::read(dir.join("manifest.json")).unwrap())
                .unwrap()
                .format
        };

        assert!(upgrade(dir, &mut opened.manifest, &opened.master, &steps).is_err());
        assert_eq!(saved_format(), 2);
        fs::write(dir.join("needed"), "").unwrap();
        upgrade(dir, &mut opened.manifest, &opened.master, &steps).unwrap();
        assert_eq!(saved_format(), 3);
    }
}
