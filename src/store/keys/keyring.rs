//! Adding and removing the key files that open a cache. Only the manifest changes, so this is safe
//! beside a running server.

use std::fs::File;
use std::path::{Path, PathBuf};

use super::crypto::Key;
use super::key_file::KeyFile;
use super::manifest::{self, KeySlot, Manifest};
use crate::store::error::{At, StoreError};

pub struct Keyring {
    dir: PathBuf,
    manifest: Manifest,
    master: Key,
    /// The fingerprint of the key that opened it.
    pub current: String,
    _editing: File,
}

impl Keyring {
    pub fn open(dir: &Path, key_file: &Path) -> Result<Self, StoreError> {
        let no_cache = || StoreError::NoCache(dir.to_owned());
        if !dir.is_dir() {
            return Err(no_cache());
        }
        let editing = manifest::lock_for_editing(dir)?;
        let (manifest, master) = Manifest::unlock(dir, key_file)?.ok_or_else(no_cache)?;
        // Finishes an edit that a crash cut short, which may have left a removed key in the copy.
        // Listing needs no write, and an edit reports its own failure.
        let _ = manifest.save(dir);
        let current = KeyFile::read(key_file)?.map(|key| key.fingerprint()).unwrap_or_default();
        Ok(Self { dir: dir.to_owned(), manifest, master, current, _editing: editing })
    }

    pub fn keys(&self) -> &[KeySlot] {
        &self.manifest.keys
    }

    /// Makes the file if there is none. Returns the key's fingerprint.
    pub fn add(&mut self, path: &Path) -> Result<String, StoreError> {
        let key = KeyFile::read_or_create(path)?;
        self.manifest.keys.retain(|slot| slot.fingerprint != key.fingerprint());
        self.manifest.add_key(&key, &self.master).at("wrap the master key for", path)?;
        self.manifest.save(&self.dir).map(|()| key.fingerprint())
    }

    /// Takes a fingerprint or a key file. The key that opened the cache cannot go, which proves
    /// that one that works remains.
    pub fn remove(&mut self, key: &str) -> Result<String, StoreError> {
        let fingerprint = if self.manifest.has_key(key) {
            Some(key.to_owned())
        } else {
            KeyFile::read(Path::new(key))?
                .map(|key| key.fingerprint())
                .filter(|found| self.manifest.has_key(found))
        };
        match fingerprint {
            None => Err(StoreError::UnknownKey(key.to_owned())),
            Some(fingerprint) if fingerprint == self.current => Err(StoreError::KeyInUse),
            Some(fingerprint) => {
                self.manifest.keys.retain(|slot| slot.fingerprint != fingerprint);
                self.manifest.save(&self.dir).map(|()| fingerprint)
            }
        }
    }
}
