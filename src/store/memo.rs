//! Small sealed files that can be made again, such as the settings that a cache last ran with.

use std::fs;
use std::path::Path;

use zeroize::Zeroizing;

use super::disk::HOME;
use super::error::StoreError;
use super::keys::Keys;
use super::manifest::Manifest;
use super::{Store, files};

const LAST_RUN: &str = "last-run";

fn read(keys: &Keys, dir: &Path, name: &str) -> Option<Zeroizing<Vec<u8>>> {
    keys.open_record(name.as_bytes(), &fs::read(dir.join(name)).ok()?)
}

impl Store {
    /// A file name that does not give `subject` away.
    pub fn memo_name(&self, kind: &str, subject: &str) -> String {
        format!("{kind}-{}", hex::encode(self.keys.name(&[kind.as_bytes(), subject.as_bytes()])))
    }

    pub fn read_memo(&self, name: &str) -> Option<Zeroizing<Vec<u8>>> {
        read(&self.keys, &self.disk(HOME).config.path, name)
    }

    pub fn save_memo(&self, name: &str, content: &[u8]) -> std::io::Result<()> {
        if self.read_memo(name).is_some_and(|saved| *saved == content) {
            return Ok(());
        }
        files::replace(
            &self.disk(HOME).config.path.join(name),
            &self.keys.seal_record(name.as_bytes(), content)?,
        )
    }

    pub fn save_last_run(&self, settings: &str) -> std::io::Result<()> {
        self.save_memo(LAST_RUN, settings.as_bytes())
    }

    /// Changes nothing, and makes neither a cache nor a key.
    pub fn last_run(dir: &Path, key_file: &Path) -> Result<String, StoreError> {
        let (_, master) =
            Manifest::unlock(dir, key_file)?.ok_or_else(|| StoreError::NoCache(dir.to_owned()))?;
        let plain = read(&Keys::new(&master), dir, LAST_RUN);
        plain
            .and_then(|plain| String::from_utf8(plain.to_vec()).ok())
            .ok_or_else(|| StoreError::NoLastRun(dir.to_owned()))
    }
}
