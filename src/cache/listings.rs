//! Listings of a bucket, kept for when it cannot be reached. They are stored like objects, under
//! names that no request can have, and a write drops those that could show its key.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;
use xxhash_rust::xxh64::xxh64;

use super::document::{self, DocumentWriter};
use super::request::Located;
use crate::clock;
use crate::policy::head::{Arrival, Head};
use crate::policy::spelling::ancestors;
use crate::store::{Entry, Store};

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
        let head = Head::new(
            StatusCode::OK,
            &Default::default(),
            arrival,
            &self.prefix.origin.namespace.rules,
        );
        let writer =
            DocumentWriter::new(store, &self.entry, self.generation, head, document.len() as u64);
        let _ = writer.and_then(|writer| writer.finish(store, document));
    }

    /// The document, and when it was asked for.
    pub fn read(&self, store: &Store) -> Option<(Bytes, u64)> {
        let (document, version) = document::read(store, &self.entry)?;
        let asked_at = version.head.load().arrival.asked_at;
        Some((document, asked_at))
    }
}
