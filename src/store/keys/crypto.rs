//! Deriving keys, and sealing small records with them.

use std::io;

use aes_gcm::aead::{Aead, Payload};
use aes_gcm::{Aes256Gcm, KeyInit};
use hkdf::Hkdf;
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::store::random::random;

pub type Key = Zeroizing<[u8; 32]>;

pub fn derive(secret: &[u8], purpose: &str, detail: &[u8]) -> Key {
    let mut key = Key::default();
    // Expansion fails only for an output of more than 255 hashes.
    let _ = Hkdf::<Sha256>::new(Some(b"rangecache"), secret)
        .expand_multi_info(&[purpose.as_bytes(), &[0], detail], &mut *key);
    key
}

/// Nonce, ciphertext, tag.
pub fn seal(key: &Key, context: &[u8], plain: &[u8]) -> io::Result<Vec<u8>> {
    let nonce = random::<12>()?;
    let sealed = Aes256Gcm::new((&**key).into())
        .encrypt(&nonce.into(), Payload { msg: plain, aad: context });
    Ok([&nonce[..], &sealed.map_err(|_| io::Error::other("the record is too large to seal"))?]
        .concat())
}

pub fn open(key: &Key, context: &[u8], sealed: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
    let (nonce, msg) = sealed.split_first_chunk::<12>()?;
    Aes256Gcm::new((&**key).into())
        .decrypt(nonce.into(), Payload { msg, aad: context })
        .ok()
        .map(Zeroizing::new)
}
