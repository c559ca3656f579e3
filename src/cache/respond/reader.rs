//! Reads one span of a version in order, from the disk or as it arrives.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;

use crate::cache::context::Context;
use crate::cache::fill::{Cursor, Fills, OriginAccess, Ready};
use crate::cache::request::{PieceSize, Request};
use crate::clock;
use crate::origin::Failure;
use crate::policy::range::Span;
use crate::store::VersionHandle;

/// With more readers than this, pieces shrink so that memory stays level.
const CROWD: usize = 32;

/// Opens readers, and counts those that are open.
pub(super) struct Readers {
    context: Arc<Context>,
    fills: Arc<Fills>,
    open: AtomicUsize,
}

impl Readers {
    pub fn new(context: &Arc<Context>, fills: &Arc<Fills>) -> Self {
        Self { context: context.clone(), fills: fills.clone(), open: AtomicUsize::new(0) }
    }

    pub fn context(&self) -> &Context {
        &self.context
    }

    pub fn fills(&self) -> &Fills {
        &self.fills
    }

    pub fn open(
        self: &Arc<Self>,
        request: &Arc<Request>,
        version: &VersionHandle,
        span: Span,
        access: OriginAccess,
    ) -> Reader {
        self.open.fetch_add(1, Relaxed);
        Reader {
            readers: self.clone(),
            request: request.clone(),
            version: version.clone(),
            span: span.clone(),
            cursor: self.fills.cursor(request, version, span, access),
        }
    }
}

pub struct Reader {
    readers: Arc<Readers>,
    request: Arc<Request>,
    version: VersionHandle,
    span: Span,
    pub(super) cursor: Cursor,
}

impl Reader {
    /// Starts what read-ahead calls for, without reading anything.
    pub fn look_ahead(&mut self) {
        self.cursor.look_ahead();
    }

    /// Has the span stored without reading it. `report` hears of each advance.
    pub async fn warm(&mut self, report: impl FnMut(u64)) -> Result<(), Failure> {
        self.cursor.warm(report).await
    }

    /// The next piece, or None after the last.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        let piece = loop {
            match self.cursor.ready().await? {
                Ready::InMemory(piece) => break piece,
                Ready::OnDisk => {
                    if let Some(piece) = self.read_disk().await? {
                        break piece;
                    }
                }
                Ready::End => return self.verify_whole().await.map(|()| None),
            }
        };
        let start = self.cursor.rest().start;
        let read = start..start + piece.len() as u64;
        let fetched = self.cursor.fetched_within(&read) as usize;
        self.request.count_served(fetched, false);
        self.request.count_served(piece.len() - fetched, true);
        if self.reads_whole() {
            self.cursor.hash(&piece);
        }
        self.readers.context.store.record_read(&self.version, &read, clock::now());
        self.cursor.advance_to(read.end);
        if read.end == self.version.length() {
            self.verify_whole().await?;
        }
        Ok(Some(piece))
    }

    fn reads_whole(&self) -> bool {
        self.span.start == 0 && self.span.end >= self.version.length()
    }

    async fn verify_whole(&self) -> Result<(), Failure> {
        if self.reads_whole() && self.version.awaits_verification() {
            Box::pin(self.readers.fills.await_verification(&self.version)).await?;
        }
        Ok(())
    }

    /// None if the blocks turn out to be damaged or gone, and so are missing now.
    async fn read_disk(&self) -> Result<Option<Bytes>, Failure> {
        let (context, rest) = (&self.readers.context, self.cursor.rest());
        let crowded = self.readers.open.load(Relaxed) > CROWD;
        let size =
            self.request.piece_size.0.min(PieceSize::LARGEST.0 / if crowded { 2 } else { 1 });
        // Ending on a block edge keeps the next piece from decrypting that block again.
        let span = rest.start..rest.end.min(self.version.layout.ceil(rest.start + size));
        if let Some(piece) = context.store.read_now(&self.version, &span) {
            return Ok(Some(piece));
        }
        let version = self.version.clone();
        context.on_disk(move |store| store.read(&version, &span)).await?.map_err(Failure::local)
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.readers.open.fetch_sub(1, Relaxed);
    }
}
