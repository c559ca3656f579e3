//! Listings of a bucket, kept for when it cannot be reached. They are stored like objects, under
//! names that no request can have, and a write drops those that could show its key.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;
use xxhash_rust::xxh64::xxh64;

use super::locate::Located;
use crate::clock;
use crate::policy::head::{Arrival, Head};
use crate::policy::spelling::ancestors;
use crate::policy::vary::Selector;
use crate::store::{Description, Entry, Integrity, Pieces, Store};

fn folder_name(folder: &str) -> String {
    format!("/../listings/{:016x}", xxh64(folder.as_bytes(), 0))
}

pub(super) fn drop_listings_of(store: &Store, object: &Located) -> io::Result<()> {
    let drop_in =
        |folder| store.for_each_at(&folder_name(folder), true, |entry| store.invalidate(entry));
    ancestors(&object.resource()).try_for_each(drop_in)
}

/// The place of one listing. Every call blocks.
pub struct KeptListing {
    entry: Arc<Entry>,
    generation: u64,
    prefix: Located,
}

impl KeptListing {
    /// `prefix` is what the listed keys begin with, and `query` says all else.
    pub fn find(store: &Store, prefix: &Located, query: &str) -> io::Result<Self> {
        let resource = prefix.resource();
        let folder = folder_name(ancestors(&resource).last().unwrap_or_default());
        let name = format!("{folder}/{:016x}", xxh64(query.as_bytes(), 0));
        let entry =
            store.entry(prefix.origin.namespace.label(), &name, &format!("{resource} {query}"))?;
        Ok(Self { generation: entry.generation(), entry, prefix: prefix.clone() })
    }

    /// A listing that finds no room is simply not kept.
    pub fn keep(&self, store: &Store, document: Bytes, asked_at: u64) {
        let arrival = Arrival { asked_at, received_at: clock::now(), ..Arrival::default() };
        let description = Description {
            selector: Selector::ANY,
            validator: None,
            head: Head::new(
                StatusCode::OK,
                &Default::default(),
                arrival,
                &self.prefix.origin.namespace.rules,
            ),
            length: document.len() as u64,
            integrity: Integrity::default(),
        };
        let Ok(version) = store.admit(&self.entry, self.generation, description, |_| true) else {
            return;
        };
        let mut content = Pieces::default();
        content.push(document);
        if store.write(&version, 0, content).is_err() {
            store.remove(&version);
        }
    }

    /// The document, and when it was asked for.
    pub fn read(&self, store: &Store) -> Option<(Bytes, u64)> {
        let version = self.entry.find(|version| version.is_complete())?;
        let (length, mut document) = (version.length(), Vec::new());
        while (document.len() as u64) < length {
            let piece =
                store.server().read(&version, &(document.len() as u64..length), length).ok()??;
            document.extend_from_slice(&piece.bytes);
        }
        store.record_use(&version, clock::now());
        Some((document.into(), version.head.load().arrival.asked_at))
    }
}
