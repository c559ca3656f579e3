//! Bytes that the cache stores on its own account, under names that no request can have.

use std::io;
use std::sync::Arc;

use bytes::{Buf, Bytes};

use crate::policy::head::Head;
use crate::policy::range::Span;
use crate::policy::vary::Selector;
use crate::store::{Description, Entry, Integrity, Pieces, Store, UNKNOWN, VersionHandle, random};

/// How such a name begins.
const HIDDEN: &str = "/../";
const STEP: u64 = 1 << 20;

pub fn is_hidden(name: &str) -> bool {
    name.starts_with(HIDDEN)
}

/// It takes the place of the entry's other versions. All calls block.
pub struct DocumentWriter {
    pub version: VersionHandle,
    unwritten: Pieces,
    written: u64,
}

impl DocumentWriter {
    /// `length` may be `UNKNOWN`.
    pub fn new(
        store: &Store,
        entry: &Arc<Entry>,
        generation: u64,
        head: Head,
        length: u64,
    ) -> io::Result<Self> {
        let description = Description {
            selector: Selector::ANY,
            validator: None,
            head,
            length,
            integrity: Integrity::default(),
        };
        let version = store.admit(entry, generation, description, |_| true)?;
        Ok(Self { version, unwritten: Pieces::default(), written: 0 })
    }

    /// One that only its version's id leads to.
    pub fn unnamed(store: &Store, namespace: &str, head: Head, length: u64) -> io::Result<Self> {
        let name = format!("{HIDDEN}answers/{}", hex::encode(random::<12>()?));
        let entry = store.entry(namespace, &name, &name)?;
        Self::new(store, &entry, entry.generation(), head, length)
    }

    pub fn write(&mut self, store: &Store, bytes: Bytes) -> io::Result<()> {
        self.unwritten.push(bytes);
        if (self.unwritten.remaining() as u64) < STEP {
            return Ok(());
        }
        // The last block waits for the length.
        self.flush(store, self.version.layout.floor(self.unwritten.remaining() as u64 - 1))
    }

    fn flush(&mut self, store: &Store, bytes: u64) -> io::Result<()> {
        let first = self.version.layout.block_at(self.written);
        self.written += bytes;
        let written = store.write(&self.version, first, self.unwritten.split_to(bytes as usize));
        written.map_err(io::Error::other).inspect_err(|_| store.discard(&self.version))
    }

    pub fn finish(mut self, store: &Store, last: Bytes) -> io::Result<VersionHandle> {
        self.unwritten.push(last);
        let rest = self.unwritten.remaining() as u64;
        if self.version.length() == UNKNOWN {
            store.set_length(&self.version, self.written + rest);
        }
        if rest > 0 {
            self.flush(store, rest)?;
        }
        Ok(self.version)
    }
}

/// None unless all of the span is stored. It blocks.
fn read_span(store: &Store, version: &VersionHandle, span: Span) -> Option<Bytes> {
    let mut bytes = Vec::new();
    while span.start + (bytes.len() as u64) < span.end {
        let rest = span.start + bytes.len() as u64..span.end;
        bytes.extend_from_slice(&store.server().read(version, &rest, STEP).ok()??.bytes);
    }
    Some(bytes.into())
}

/// The content of an entry's whole version, with that version. It blocks.
pub fn read(store: &Store, entry: &Arc<Entry>) -> Option<(Bytes, VersionHandle)> {
    let version = entry.find(|version| version.is_complete())?;
    store.record_use(&version, crate::clock::now());
    Some((read_span(store, &version, 0..version.length())?, version))
}

/// Fills one version from another with the same content, as far as that goes. It blocks.
pub fn copy(store: &Store, from: &VersionHandle, to: &VersionHandle) {
    let mut at = 0;
    while at < to.length() {
        let end = to.layout.ceil(at + STEP).min(to.length());
        let Some(bytes) = read_span(store, from, at..end) else { return };
        let mut content = Pieces::default();
        content.push(bytes);
        if store.write(to, to.layout.block_at(at), content).is_err() {
            return;
        }
        at = end;
    }
}
