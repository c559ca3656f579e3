//! Reading for clients: from memory where the blocks are there or have earned a place, else from disk.

use std::io;

use bytes::Bytes;

use super::blocks::{Blocks, Wait};
use super::object::{Need, Objects, VersionHandle};
use crate::metrics::Metrics;
use crate::policy::range::Span;

/// Bytes for a client.
pub struct Piece {
    pub bytes: Bytes,
    /// Memory holds them, so the reader has paid nothing for them and the tier knows of the read.
    pub is_shared: bool,
}

impl Piece {
    pub fn own(bytes: Bytes) -> Self {
        Self { bytes, is_shared: false }
    }

    fn shared(bytes: Bytes) -> Self {
        Self { bytes, is_shared: true }
    }
}

/// Each call returns a start of a span, which must not be empty and must lie within the version.
pub struct Server<'a> {
    pub(super) blocks: &'a Blocks,
    pub(super) objects: &'a Objects,
    pub(super) metrics: &'a Metrics,
}

impl Server<'_> {
    pub fn read_memory(&self, version: &VersionHandle, span: &Span) -> Option<Piece> {
        self.blocks.read_memory(version.body(), span).map(Piece::shared)
    }

    /// None if it would have to wait for a disk. Unless memory takes them, it reads about `most` bytes.
    pub fn read_now(&self, version: &VersionHandle, span: &Span, most: u64) -> Option<Piece> {
        let promoted = || self.objects.bodies().promote(version, span, Wait::Never);
        let decrypted = || self.blocks.read_now(version.body(), &start_of(version, span, most));
        self.read_memory(version, span)
            .or_else(|| promoted().map(Piece::shared))
            .or_else(|| decrypted().map(Piece::own))
    }

    /// The same, waiting. None if the first block is absent or has just been found damaged.
    pub fn read(
        &self,
        version: &VersionHandle,
        span: &Span,
        most: u64,
    ) -> io::Result<Option<Piece>> {
        let bodies = self.objects.bodies();
        let promoted = || bodies.promote(version, span, Wait::ForDisk).map(Piece::shared);
        match self.read_memory(version, span).or_else(promoted) {
            Some(piece) => Ok(Some(piece)),
            None => Ok(bodies
                .read(version, &start_of(version, span, most), Need::Content)?
                .map(Piece::own)),
        }
    }

    /// Records that a client got the piece at this offset.
    pub fn record(&self, version: &VersionHandle, offset: u64, piece: &Piece, now: u64) {
        let span = offset..offset + piece.bytes.len() as u64;
        if piece.is_shared {
            self.metrics.memory_served_bytes.add(piece.bytes.len() as u64);
        } else {
            self.blocks.record_memory_miss(version.body(), &span);
        }
        self.objects.record_read(version, &span, now);
    }
}

/// Ending on a block edge keeps the next piece from decrypting that block again.
fn start_of(version: &VersionHandle, span: &Span, most: u64) -> Span {
    span.start..span.end.min(version.layout.ceil(span.start + most))
}
