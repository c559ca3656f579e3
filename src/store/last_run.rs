//! What a command needs in order to open a stopped cache as its server last had it.

use std::fs;
use std::path::Path;

use super::disk::HOME;
use super::error::StoreError;
use super::keys::Keys;
use super::manifest::Manifest;
use super::{Store, files};

const NAME: &str = "last-run";

impl Store {
    pub fn save_last_run(&self, settings: &str) -> std::io::Result<()> {
        let path = self.disk(HOME).config.path.join(NAME);
        let saved =
            fs::read(&path).ok().and_then(|sealed| self.keys.open_record(NAME.as_bytes(), &sealed));
        if saved.is_some_and(|saved| *saved == settings.as_bytes()) {
            return Ok(());
        }
        files::replace(&path, &self.keys.seal_record(NAME.as_bytes(), settings.as_bytes())?)
    }

    /// Changes nothing, and makes neither a cache nor a key.
    pub fn last_run(dir: &Path, key_file: &Path) -> Result<String, StoreError> {
        let (_, master) =
            Manifest::unlock(dir, key_file)?.ok_or_else(|| StoreError::NoCache(dir.to_owned()))?;
        let plain = fs::read(dir.join(NAME))
            .ok()
            .and_then(|sealed| Keys::new(&master).open_record(NAME.as_bytes(), &sealed));
        plain
            .and_then(|plain| String::from_utf8(plain.to_vec()).ok())
            .ok_or_else(|| StoreError::NoLastRun(dir.to_owned()))
    }
}
