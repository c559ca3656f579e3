//! What makes a cache directory unreadable without its key: key files, the manifest that holds the
//! wrapped master key and the format, and the ids that stand in for names.
//!
//! [`Keys`] owns what is derived from the master key. Other wings have it name, seal and open things.

mod crypto;
mod id;
mod key_file;
mod keyring;
mod manifest;
mod migrate;

use std::io;

use aws_lc_rs::hmac;
use zeroize::Zeroizing;

pub use crypto::Key;
use crypto::{derive, open, seal};
pub use id::{EntryId, VersionId};
pub use keyring::Keyring;
pub use manifest::{Manifest, Unlocked, is_locked};
pub use migrate::{FORMAT, STEPS};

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

    pub fn entry_id(&self, namespace: &str, url: &str) -> EntryId {
        EntryId(self.name(&[b"entry", namespace.as_bytes(), url.as_bytes()]))
    }

    /// Each record has its own key, so random nonces stay far from their limit however long a cache lives.
    pub fn seal_record(&self, name: &[u8], plain: &[u8]) -> io::Result<Vec<u8>> {
        seal(&derive(&*self.index, "record", name), name, plain)
    }

    pub fn open_record(&self, name: &[u8], sealed: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        open(&derive(&*self.index, "record", name), name, sealed)
    }
}
