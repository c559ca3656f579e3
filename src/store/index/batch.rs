//! Turning dirty entries into sealed changes, and committing them together.

use std::io;
use std::sync::Arc;

use super::codec::Codec;
use super::db::{Change, Db, chunk_key};
use super::record;
use crate::store::blocks::UNKNOWN;
use crate::store::keys::Keys;
use crate::store::object::{Entry, VersionHandle};
use crate::store::space::{Space, counted_bytes};

/// sled frees no copy of a page while a batch is under way, and makes one for each record.
const MOST_ENTRIES: usize = 96;

pub struct Batch<'a> {
    db: &'a Db,
    keys: &'a Keys,
    codec: &'a Codec,
    space: &'a Space,
    /// Not yet committed, with the entries that they came from. Both are kept while the index fails.
    changes: Vec<Change>,
    entries: Vec<Arc<Entry>>,
    bytes: usize,
}

impl<'a> Batch<'a> {
    pub fn new(db: &'a Db, keys: &'a Keys, codec: &'a Codec, space: &'a Space) -> Self {
        Self { db, keys, codec, space, changes: Vec::new(), entries: Vec::new(), bytes: 0 }
    }

    pub fn delete(&mut self, key: Vec<u8>) {
        self.changes.push(Change::Delete { key });
    }

    /// All of one entry's changes go in one batch, so a replacement or removal is atomic.
    pub fn add_entry(&mut self, entry: Arc<Entry>) -> io::Result<()> {
        let (dropped, live) = entry.take_changes();
        self.entries.push(entry);
        self.changes.extend(dropped.into_iter().map(Change::DeleteVersion));
        for version in live.iter().filter(|version| version.length() != UNKNOWN) {
            self.add_version(version)?;
        }
        Ok(())
    }

    /// Whether it should be committed before it takes more, given the most bytes that suit the cache.
    pub fn is_full(&self, bytes: usize) -> bool {
        self.entries.len() >= MOST_ENTRIES || self.bytes >= bytes
    }

    /// Returns when what has been committed would survive a power cut.
    pub fn sync(&self) -> io::Result<()> {
        self.db.sync()
    }

    fn add_version(&mut self, version: &VersionHandle) -> io::Result<()> {
        let mut unsaved = version.take_unsaved();
        let is_joinable = self.codec.joins_records(version);
        if (unsaved.version || (is_joinable && !unsaved.chunks.is_empty()))
            && let Some(record) = self.codec.version_record(version)
        {
            let mut plain = self.codec.write_version(&record)?;
            self.space.resize(version.id, record.length, counted_bytes(plain.len(), record.length));
            if is_joinable && let Some(chunk) = self.codec.chunk_record(version, 0) {
                plain = record::join(&self.codec.write_chunk(&chunk)?, &plain);
                unsaved.chunks.clear();
            }
            self.put(version.id.0.to_vec(), &plain)?;
        }
        for chunk in unsaved.chunks {
            let key = chunk_key(version.id, chunk);
            match self.codec.chunk_record(version, chunk) {
                Some(record) => self.put(key, &self.codec.write_chunk(&record)?)?,
                None => self.delete(key),
            }
        }
        Ok(())
    }

    fn put(&mut self, key: Vec<u8>, plain: &[u8]) -> io::Result<()> {
        self.bytes += plain.len();
        self.changes.push(Change::Put { sealed: self.keys.seal_record(&key, plain)?, key });
        Ok(())
    }

    pub fn commit(&mut self) -> io::Result<()> {
        if !self.changes.is_empty() {
            let was_failing = self.db.fault().is_some();
            if let Err(error) = self.db.commit(&self.changes) {
                if !was_failing {
                    tracing::warn!(%error, "cannot write the index; changes wait in memory");
                }
                return Err(error);
            }
        }
        self.changes.clear();
        self.entries.clear();
        self.bytes = 0;
        Ok(())
    }
}
