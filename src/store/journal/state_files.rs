//! Small sealed files that can be made again, such as the settings that a cache last ran with.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use zeroize::Zeroizing;

use crate::store::error::StoreError;
use crate::store::files;
use crate::store::keys::{Keys, Manifest};

const LAST_RUN: &str = "last-run";

pub struct StateFiles {
    keys: Arc<Keys>,
    home: PathBuf,
}

impl StateFiles {
    pub(super) fn new(keys: Arc<Keys>, home: &Path) -> Self {
        Self { keys, home: home.to_owned() }
    }

    /// A file name that does not give `subject` away.
    pub fn name(&self, kind: &str, subject: &str) -> String {
        format!("{kind}-{}", hex::encode(self.keys.name(&[kind.as_bytes(), subject.as_bytes()])))
    }

    pub fn read(&self, name: &str) -> Option<Zeroizing<Vec<u8>>> {
        self.keys.open_record(name.as_bytes(), &fs::read(self.home.join(name)).ok()?)
    }

    pub fn save(&self, name: &str, content: &[u8]) -> io::Result<()> {
        if self.read(name).is_some_and(|saved| *saved == content) {
            return Ok(());
        }
        files::replace(&self.home.join(name), &self.keys.seal_record(name.as_bytes(), content)?)
    }

    pub fn save_last_run(&self, settings: &str) -> io::Result<()> {
        self.save(LAST_RUN, settings.as_bytes())
    }

    /// Changes nothing, and makes neither a cache nor a key.
    pub fn last_run(dir: &Path, key_file: &Path) -> Result<String, StoreError> {
        let (_, master) =
            Manifest::unlock(dir, key_file)?.ok_or_else(|| StoreError::NoCache(dir.to_owned()))?;
        let plain = Self::new(Arc::new(Keys::new(&master)), dir).read(LAST_RUN);
        plain
            .and_then(|plain| String::from_utf8(plain.to_vec()).ok())
            .ok_or_else(|| StoreError::NoLastRun(dir.to_owned()))
    }
}
