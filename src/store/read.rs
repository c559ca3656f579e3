//! Reading blocks, and dropping those that turn out to be damaged so that they are fetched again.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::MutexGuard;

use super::layout::{Blocks, MAX_INLINE};
use super::{Held, Store, buffer};
use crate::platform;
use crate::policy::range::Span;

const MAX_HOT_BODY: u64 = 128 << 10;
/// Damage seldom comes alone, so this many blocks after a bad one are checked and mended with it.
const CHECK_AHEAD: u32 = 256;

/// A start of `span` in blocks that are present and lie in one file.
fn readable(version: &Held, span: &Span) -> Option<Blocks> {
    let blocks =
        version.layout.blocks(&(span.start..version.first_missing(span).unwrap_or(span.end)));
    let chunk = version.layout.chunk(version.layout.chunk_of(blocks.start));
    (!blocks.is_empty()).then(|| blocks.start..blocks.end.min(chunk.end))
}

fn decrypt(
    version: &Held,
    blocks: &Blocks,
    read: impl FnOnce(&mut [u8], u64) -> io::Result<()>,
) -> io::Result<buffer::Plain> {
    let (layout, length) = (version.layout, version.length());
    let (stored, plain) = (layout.in_file(blocks, length), layout.span(blocks, length));
    buffer::for_read(stored.end - stored.start, |slots| {
        read(slots, stored.start)?;
        let mut content = buffer::Plain::new((plain.end - plain.start) as usize);
        match version.cipher().map(|cipher| cipher.open(blocks.start, slots, content.as_mut())) {
            Some(Ok(())) => Ok(content),
            _ => Err(io::ErrorKind::InvalidData.into()),
        }
    })
}

fn cut(version: &Held, blocks: &Blocks, content: buffer::Plain, span: &Span) -> Bytes {
    let first = version.layout.offset(blocks.start);
    let end = ((span.end - first) as usize).min(content.as_ref().len());
    let mut bytes = Bytes::from_owner(content);
    bytes.truncate(end);
    bytes::Buf::advance(&mut bytes, (span.start - first) as usize);
    bytes
}

impl Store {
    /// A start of `span`, if that can be had without waiting for a disk. The span must not be
    /// empty, and must lie within the version.
    pub fn read_now(&self, version: &Held, span: &Span) -> Option<Bytes> {
        if let Some(body) = version.inline.get() {
            return Some(body.slice(span.start as usize..span.end as usize));
        }
        let blocks = readable(version, span)?;
        let file = self.open_files.get(&(version.id, version.layout.chunk_of(blocks.start)))?;
        let content =
            decrypt(version, &blocks, |slots, at| platform::read_cached(&file, slots, at)).ok()?;
        Some(cut(version, &blocks, content, span))
    }

    /// As `read_now`, but all of `span`, and from memory where a small body is read whole again and again.
    pub fn read_hot(&self, version: &Held, span: &Span) -> Option<Bytes> {
        let (length, all) =
            (version.length(), |bytes: &Bytes| bytes.len() as u64 == span.end - span.start);
        if length <= MAX_INLINE || length > MAX_HOT_BODY {
            return self.read_now(version, span).filter(all);
        }
        if let Some((body, _)) = self.hot_bodies.get(&version.id) {
            return Some(body.slice(span.start as usize..span.end as usize));
        }
        let bytes = self.read_now(version, span).filter(all)?;
        if *span == (0..length) {
            self.hot_bodies.insert(version.id, (Bytes::copy_from_slice(&bytes), length + 128));
        }
        Some(bytes)
    }

    /// A start of `span`, or None if its first block is absent or has just been found damaged.
    pub fn read(&self, version: &Held, span: &Span) -> io::Result<Option<Bytes>> {
        if version.inline.get().is_some() {
            return Ok(self.read_now(version, span));
        }
        for checked in [false, true] {
            let Some(blocks) = readable(version, span) else { break };
            let read = self.chunk_file(version, version.layout.chunk_of(blocks.start), None);
            match read.and_then(|file| {
                decrypt(version, &blocks, |slots, at| file.read_exact_at(slots, at))
            }) {
                Ok(content) => return Ok(Some(cut(version, &blocks, content, span))),
                Err(error) if is_out_of_resources(&error) => return Err(error),
                // It cannot be fetched again, and the disk may recover, so nothing is dropped.
                Err(error) if version.role() == super::Role::Unsent => {
                    return Err(io::Error::new(
                        error.kind(),
                        format!("an unsent write cannot be read from its disk: {error}"),
                    ));
                }
                Err(_) if checked => self.drop_blocks(version, blocks, &version.io.lock()),
                Err(_) => drop(self.check_blocks(version, blocks.start..blocks.end + CHECK_AHEAD)?),
            }
        }
        Ok(None)
    }

    /// Checks the tags of those of `blocks` that lie in the first one's chunk, and drops the
    /// blocks that fail. Returns how many did.
    pub fn check_blocks(&self, version: &Held, blocks: Blocks) -> io::Result<u64> {
        let chunk = version.layout.chunk_of(blocks.start);
        let whole = version.layout.chunk(chunk);
        // Under the lock, a failure cannot be just an eviction or a write in progress.
        let io = version.io.lock();
        let present =
            |blocks: Blocks| version.placement.read().present.range(blocks).collect::<Vec<_>>();
        let damaged = match self.chunk_file(version, chunk, Some(&io)) {
            Err(error) if is_out_of_resources(&error) => return Err(error),
            Err(_) => present(whole),
            Ok(file) => {
                let size = file.metadata().map_or(u64::MAX, |metadata| metadata.len());
                let cut_off = whole.start.saturating_add(
                    (size / u64::from(version.layout.slot)).min(u32::MAX.into()) as u32,
                );
                let suspects = blocks.start..if cut_off < blocks.end {
                    whole.end
                } else {
                    blocks.end.min(whole.end)
                };
                let fails = |&block: &u32| {
                    decrypt(version, &(block..block + 1), |slots, at| file.read_exact_at(slots, at))
                        .is_err()
                };
                present(suspects).into_iter().filter(fails).collect()
            }
        };
        for run in damaged.chunk_by(|a, b| a + 1 == *b) {
            self.drop_blocks(version, run[0]..run[0] + run.len() as u32, &io);
        }
        if !damaged.is_empty() {
            self.metrics.repaired_blocks.add(damaged.len() as u64);
            tracing::warn!(version = %version.id, chunk, blocks = damaged.len(), "dropped damaged or missing blocks");
        }
        Ok(damaged.len() as u64)
    }

    /// Whether all the disks that hold its blocks are present.
    pub fn is_within_reach(&self, version: &Held) -> bool {
        version.placement.read().chunks.values().all(|&disk| self.disk(disk).is_present())
    }

    /// Opens under the version's lock, so that a file just deleted is never kept open as current.
    pub(super) fn chunk_file(
        &self,
        version: &Held,
        chunk: u32,
        io: Option<&MutexGuard<()>>,
    ) -> io::Result<Arc<File>> {
        if let Some(file) = self.open_files.get(&(version.id, chunk)) {
            return Ok(file);
        }
        let _io = io.is_none().then(|| version.io.lock());
        let disk = *version.placement.read().chunks.get(&chunk).ok_or(io::ErrorKind::NotFound)?;
        let file = Arc::new(self.disk(disk).open_chunk(version.id, chunk, false)?);
        self.open_files.insert((version.id, chunk), file.clone());
        Ok(file)
    }
}

/// The process is short of descriptors or memory; nothing is wrong with the data.
pub(super) fn is_out_of_resources(error: &io::Error) -> bool {
    use rustix::io::Errno;
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM))
}
