//! The key file, the master key that it wraps, and the keys derived from that.

use std::io::{self, Read};
use std::path::Path;

use aes_gcm::aead::{Aead, Payload};
use aes_gcm::{Aes256Gcm, KeyInit};
use aws_lc_rs::hmac;
use hkdf::Hkdf;
use sha2::Sha256;
use zeroize::Zeroizing;

use super::error::{At, StoreError};
use super::files;

pub type Key = Zeroizing<[u8; 32]>;

pub fn random<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(io::Error::other)?;
    Ok(bytes)
}

fn derive(secret: &[u8], purpose: &str, detail: &[u8]) -> Key {
    let mut key = Key::default();
    // Expansion fails only for an output of more than 255 hashes.
    let _ = Hkdf::<Sha256>::new(Some(b"rangecache"), secret)
        .expand_multi_info(&[purpose.as_bytes(), &[0], detail], &mut *key);
    key
}

/// Nonce, ciphertext, tag.
fn seal(key: &Key, context: &[u8], plain: &[u8]) -> io::Result<Vec<u8>> {
    let nonce = random::<12>()?;
    let sealed = Aes256Gcm::new((&**key).into())
        .encrypt(&nonce.into(), Payload { msg: plain, aad: context });
    Ok([&nonce[..], &sealed.map_err(|_| io::Error::other("the record is too large to seal"))?]
        .concat())
}

fn open(key: &Key, context: &[u8], sealed: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
    let (nonce, msg) = sealed.split_first_chunk::<12>()?;
    Aes256Gcm::new((&**key).into())
        .decrypt(nonce.into(), Payload { msg, aad: context })
        .ok()
        .map(Zeroizing::new)
}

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
        match (32..=Self::MAX_BYTES).contains(&secret.len()) && content.len() <= Self::MAX_BYTES {
            true => Ok(Some(Self(Zeroizing::new(secret.to_vec())))),
            false => Err(StoreError::BadKeyFile(path.to_owned())),
        }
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

pub struct Keys {
    index: Key,
    naming: hmac::Key,
}

impl Keys {
    pub fn new(master: &Key) -> Self {
        let naming = hmac::Key::new(hmac::HMAC_SHA256, &*derive(&**master, "naming", &[]));
        Self { index: derive(&**master, "index", &[]), naming }
    }

    /// Fields are prefixed with their lengths, so that no two lists share a name.
    pub fn name(&self, fields: &[&[u8]]) -> [u8; 16] {
        let mut context = hmac::Context::with_key(&self.naming);
        for field in fields {
            context.update(&(field.len() as u64).to_be_bytes());
            context.update(field);
        }
        let tag = context.sign();
        std::array::from_fn(|index| tag.as_ref()[index])
    }

    /// Each record has its own key, so random nonces stay far from their limit however long a cache lives.
    pub fn seal_record(&self, name: &[u8], plain: &[u8]) -> io::Result<Vec<u8>> {
        seal(&derive(&*self.index, "record", name), name, plain)
    }

    pub fn open_record(&self, name: &[u8], sealed: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        open(&derive(&*self.index, "record", name), name, sealed)
    }
}
