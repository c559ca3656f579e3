//! The key file, which wraps the master key.

use std::io::{self, Read};
use std::path::Path;

use zeroize::Zeroizing;

use super::crypto::{Key, derive, open, seal};
use crate::store::error::{At, StoreError};
use crate::store::files;
use crate::store::random::random;

/// The secret in a key file.
pub struct KeyFile(Zeroizing<Vec<u8>>);

impl KeyFile {
    const MAX_BYTES: usize = 4096;

    /// None where there is no such file.
    pub fn read(path: &Path) -> Result<Option<Self>, StoreError> {
        let mut content = Zeroizing::new(Vec::with_capacity(2 * Self::MAX_BYTES));
        match std::fs::File::open(path)
            .and_then(|file| file.take(Self::MAX_BYTES as u64 + 1).read_to_end(&mut content))
        {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            read => read.at("read the key file", path)?,
        };
        // A key that went through an editor or a secret store gains or loses its line end.
        let secret = match std::str::from_utf8(&content) {
            Ok(text) => text.trim_start_matches('\u{feff}').trim().as_bytes(),
            Err(_) => &content,
        };
        if content.len() > Self::MAX_BYTES || secret.len() < 32 {
            return Err(StoreError::BadKeyFile(path.to_owned()));
        }
        Ok(Some(Self(Zeroizing::new(secret.to_vec()))))
    }

    pub fn read_or_create(path: &Path) -> Result<Self, StoreError> {
        if let Some(key) = Self::read(path)? {
            return Ok(key);
        }
        let create = || {
            path.parent().map_or(Ok(()), files::create_dirs)?;
            let secret = Key::new(random()?);
            files::create_once(
                path,
                Zeroizing::new(hex::encode(secret.as_slice()) + "\n").as_bytes(),
            )
        };
        create().at("create the key file", path)?;
        Self::read(path)?.ok_or_else(|| StoreError::BadKeyFile(path.to_owned()))
    }

    /// Names the key in the manifest without giving it away.
    pub fn fingerprint(&self) -> String {
        hex::encode(&derive(&self.0, "fingerprint", &[])[..8])
    }

    pub fn wrap(&self, master: &Key, cache: &str) -> io::Result<Vec<u8>> {
        seal(&derive(&self.0, "wrap", &[]), cache.as_bytes(), &**master)
    }

    pub fn unwrap(&self, wrapped: &[u8], cache: &str) -> Option<Key> {
        let plain = open(&derive(&self.0, "wrap", &[]), cache.as_bytes(), wrapped)?;
        Some(Key::new(plain.as_slice().try_into().ok()?))
    }
}
