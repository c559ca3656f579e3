//! `manifest.json`: a cache directory's format, its identity and its wrapped master key.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::crypto::Key;
use super::key_file::KeyFile;
use super::migrate::{FORMAT, Step};
use crate::store::error::{At, StoreError};
use crate::store::files;
use crate::store::random::random;

/// Without the manifest nothing can be read, so there are two.
const COPIES: [&str; 2] = ["manifest.json", "manifest.copy.json"];
const CHECKSUM: &str = "crc32";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    pub format: u32,
    pub cache: String,
    pub keys: Vec<KeySlot>,
    /// Where each storage directory was last seen, by its UUID.
    pub directories: BTreeMap<String, PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeySlot {
    pub fingerprint: String,
    /// Seconds since 1970.
    pub added: u64,
    pub wrapped: String,
}

/// A locked cache directory with its master key.
pub struct Unlocked {
    pub manifest: Manifest,
    pub master: Key,
    pub lock: File,
    /// Keeps the key commands out until the manifest has been saved.
    pub editing: File,
}

impl Manifest {
    /// Changes nothing in a directory that it refuses.
    pub fn open_or_create(dir: &Path, key_path: &Path) -> Result<Unlocked, StoreError> {
        Self::read_copies(dir)?;
        files::create_dirs(dir).at("create the cache directory", dir)?;
        let lock = lock(&dir.join("lock"), dir, || std::thread::sleep(Duration::from_millis(2)))?;
        let editing = lock_for_editing(dir)?;
        let (manifest, master) = match Self::unlock(dir, key_path)? {
            Some(opened) => opened,
            None => Self::create(dir, key_path)?,
        };
        Ok(Unlocked { manifest, master, lock, editing })
    }

    /// None where the directory holds no cache yet.
    pub fn unlock(dir: &Path, key_path: &Path) -> Result<Option<(Self, Key)>, StoreError> {
        let copies = Self::read_copies(dir)?;
        let (key, cache) = (key_path.to_owned(), dir.to_owned());
        let Some(first) = copies.first() else {
            return if dir.join("index").exists() {
                Err(StoreError::NoManifest(cache))
            } else {
                Ok(None)
            };
        };
        let Some(key_file) = KeyFile::read(key_path)? else {
            return Err(StoreError::MissingKey { key, cache });
        };
        // The copy stands in for a damaged slot, never for a removed one.
        let fingerprint = key_file.fingerprint();
        let removed = copies.len() > 1
            && first.keys.len() < copies[1].keys.len()
            && !first.has_key(&fingerprint);
        if removed {
            return Err(StoreError::WrongKey { key, cache });
        }
        let opened = copies.into_iter().find_map(|manifest| {
            let unwrap = |slot: &KeySlot| {
                key_file.unwrap(&hex::decode(&slot.wrapped).ok()?, &manifest.cache)
            };
            let master = manifest.keys.iter().find_map(unwrap)?;
            Some((manifest, master))
        });
        opened.map(Some).ok_or(StoreError::WrongKey { key, cache })
    }

    fn read_copies(dir: &Path) -> Result<Vec<Self>, StoreError> {
        let mut documents: Vec<Value> = Vec::new();
        for path in COPIES.map(|name| dir.join(name)) {
            let bytes = match fs::read(&path) {
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                    Err(error).at("read", &path)?
                }
                read => read.unwrap_or_default(),
            };
            documents.extend(serde_json::from_slice(&bytes).ok());
        }
        // A copy can rot and still parse, even as a newer format. It must not outvote a sound one.
        if documents.iter().any(|document| is_sound(document) == Some(true)) {
            documents.retain(|document| is_sound(document) != Some(false));
        }
        let mut copies = Vec::new();
        for document in documents {
            if let Some(found) = document["format"].as_u64().filter(|&found| found > FORMAT.into())
            {
                return Err(StoreError::NewerFormat {
                    cache: dir.to_owned(),
                    found: found.try_into().unwrap_or(u32::MAX),
                    known: FORMAT,
                });
            }
            copies.extend(
                serde_json::from_value::<Self>(document)
                    .ok()
                    .filter(|manifest| manifest.format > 0),
            );
        }
        Ok(copies)
    }

    fn create(dir: &Path, key_path: &Path) -> Result<(Self, Key), StoreError> {
        let key_file = KeyFile::read_or_create(key_path)?;
        let create = || {
            let master = Key::new(random()?);
            let cache = hex::encode(random::<16>()?);
            let mut manifest =
                Self { format: FORMAT, cache, keys: Vec::new(), directories: BTreeMap::new() };
            manifest.add_key(&key_file, &master)?;
            Ok((manifest, master))
        };
        let (manifest, master) = create().at("make a key for", dir)?;
        manifest.save(dir)?;
        Ok((manifest, master))
    }

    /// Records each step as it ends, so that no step runs on a format that it does not expect.
    /// After an error, `format` is the last one that was recorded.
    pub fn upgrade(&mut self, dir: &Path, master: &Key, steps: &[Step]) -> Result<(), StoreError> {
        while let Some(step) = steps.get(self.format as usize - 1) {
            tracing::info!(from = self.format, "upgrading the cache's format");
            step(dir, master).at("upgrade the cache in", dir)?;
            Self { format: self.format + 1, ..self.clone() }.save(dir)?;
            self.format += 1;
        }
        Ok(())
    }

    pub fn has_key(&self, fingerprint: &str) -> bool {
        self.keys.iter().any(|slot| slot.fingerprint == fingerprint)
    }

    pub fn add_key(&mut self, key_file: &KeyFile, master: &Key) -> io::Result<()> {
        let wrapped = hex::encode(key_file.wrap(master, &self.cache)?);
        self.keys.push(KeySlot {
            fingerprint: key_file.fingerprint(),
            added: crate::clock::now() / 1000,
            wrapped,
        });
        Ok(())
    }

    /// Rewrites each copy that differs, which also mends a damaged one.
    pub fn save(&self, dir: &Path) -> Result<(), StoreError> {
        let json = serde_json::to_value(self)
            .and_then(|mut document| {
                document[CHECKSUM] = checksum(&document).into();
                serde_json::to_vec_pretty(&document)
            })
            .map_err(io::Error::other)
            .at("encode the manifest of", dir)?;
        for path in COPIES.map(|name| dir.join(name)) {
            if fs::read(&path).ok().as_ref() != Some(&json) {
                files::replace(&path, &json).at("write", &path)?;
            }
        }
        Ok(())
    }
}

/// Of all other fields as compact JSON with sorted keys, so that it holds for any format.
fn checksum(document: &Value) -> u32 {
    let mut rest = document.clone();
    if let Some(fields) = rest.as_object_mut() {
        fields.remove(CHECKSUM);
    }
    rest.sort_all_objects();
    crc32fast::hash(rest.to_string().as_bytes())
}

/// None for a copy that has no checksum.
fn is_sound(document: &Value) -> Option<bool> {
    document.get(CHECKSUM).map(|stated| *stated == checksum(document))
}

pub fn is_locked(dir: &Path) -> bool {
    File::open(dir.join("lock"))
        .is_ok_and(|file| matches!(file.try_lock(), Err(TryLockError::WouldBlock)))
}

/// Held until the file is dropped or the process ends, however it ends.
fn lock(path: &Path, dir: &Path, mut pause: impl FnMut()) -> Result<File, StoreError> {
    let file = files::private().create(true).open(path).or_else(|error| match error.kind() {
        // A disk that has turned read-only is no reason not to serve.
        io::ErrorKind::ReadOnlyFilesystem => File::open(path).map_err(|_| error),
        _ => Err(error),
    });
    let file = file.at("write in the cache directory", dir)?;
    // A command that finds no server takes the lock for a moment, which must not stop one starting.
    const PATIENCE: Duration = Duration::from_secs(2);
    let began = Instant::now();
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::WouldBlock) if began.elapsed() < PATIENCE => pause(),
            Err(TryLockError::WouldBlock) => return Err(StoreError::InUse(dir.to_owned())),
            Err(TryLockError::Error(error)) => return Err(error).at("lock", path),
        }
    }
}

/// Waits its turn to change the manifest.
pub fn lock_for_editing(dir: &Path) -> Result<File, StoreError> {
    File::open(dir).and_then(|handle| handle.lock().map(|()| handle)).at("lock", dir)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_directory_that_is_given_up_meanwhile_opens() {
        let home = tempfile::tempdir().unwrap();
        let path = home.path().join("lock");
        let mut first = Some(lock(&path, home.path(), || {}).unwrap());
        assert!(lock(&path, home.path(), || first = None).is_ok());
        assert!(first.is_none());
    }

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

        assert!(opened.manifest.upgrade(dir, &opened.master, &steps).is_err());
        assert_eq!(saved_format(), 2);
        fs::write(dir.join("needed"), "").unwrap();
        opened.manifest.upgrade(dir, &opened.master, &steps).unwrap();
        assert_eq!(saved_format(), 3);
    }
}
