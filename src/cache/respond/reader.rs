//! Reads one span of a version in order, from the disk or as it arrives.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use tokio::task::JoinHandle;

use crate::cache::context::Context;
use crate::cache::fill::{Cursor, Fills, OriginAccess, Ready};
use crate::cache::request::{PieceSize, Request};
use crate::clock;
use crate::origin::Failure;
use crate::policy::range::Span;
use crate::store::{Piece, VersionHandle};

/// With more readers than this, pieces shrink so that memory stays level.
const CROWD: usize = 32;

/// Opens readers, and counts those that are open.
pub(super) struct Readers {
    context: Arc<Context>,
    fills: Arc<Fills>,
    open: AtomicUsize,
    cores: usize,
}

impl Readers {
    pub fn new(context: &Arc<Context>, fills: &Arc<Fills>) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self { context: context.clone(), fills: fills.clone(), open: AtomicUsize::new(0), cores }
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
            ahead: None,
            has_waited_for_disk: false,
        }
    }
}

pub struct Reader {
    readers: Arc<Readers>,
    request: Arc<Request>,
    version: VersionHandle,
    span: Span,
    pub(super) cursor: Cursor,
    ahead: Option<Reading>,
    has_waited_for_disk: bool,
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
                // A read on another thread that was overtaken would look like a second pass.
                Ready::InMemory(bytes) if self.ahead.is_none() => break Piece::own(bytes),
                Ready::InMemory(_) | Ready::OnDisk => {
                    if let Some(piece) = self.read_stored().await? {
                        break piece;
                    }
                }
                Ready::End => return self.verify_whole().await.map(|()| None),
            }
        };
        let start = self.cursor.rest().start;
        self.readers.context.store.server().record(&self.version, start, &piece, clock::now());
        let piece = piece.bytes;
        let read = start..start + piece.len() as u64;
        let fetched = self.cursor.fetched_within(&read) as usize;
        self.request.count_served(fetched, false);
        self.request.count_served(piece.len() - fetched, true);
        if self.reads_whole() {
            self.cursor.hash(&piece);
        }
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
    async fn read_stored(&mut self) -> Result<Option<Piece>, Failure> {
        let rest = self.cursor.rest();
        let piece = match self.ahead.take().filter(|ahead| ahead.start == rest.start) {
            Some(ahead) => ahead.await_piece().await?,
            None => match self.read_now(&rest) {
                Some(piece) => Some(piece),
                None => {
                    self.has_waited_for_disk = true;
                    self.start_reading(&rest, self.piece_size()).await_piece().await?
                }
            },
        };
        if let Some(piece) = piece.as_ref().filter(|piece| !piece.is_shared) {
            self.read_ahead(rest.start + piece.bytes.len() as u64..rest.end);
        }
        Ok(piece)
    }

    fn piece_size(&self) -> u64 {
        let crowded = self.readers.open.load(Relaxed) > CROWD;
        self.request.piece_size.0.min(PieceSize::LARGEST.0 / if crowded { 2 } else { 1 })
    }

    fn next_span(&self, rest: &Span) -> Span {
        let most = self.request.piece_size.0;
        rest.start..rest.end.min(self.version.layout.ceil(rest.start + most))
    }

    fn read_now(&self, rest: &Span) -> Option<Piece> {
        let server = self.readers.context.store.server();
        server.read_now(&self.version, &self.next_span(rest), self.piece_size())
    }

    fn start_reading(&self, rest: &Span, most: u64) -> Reading {
        let (context, version) = (&self.readers.context, self.version.clone());
        let (store, span) = (context.store.clone(), self.next_span(rest));
        let read = move || store.server().read(&version, &span, most);
        Reading { start: rest.start, task: context.tasks.spawn_blocking(read) }
    }

    /// Has another thread read the next piece while this one is sent. That pays where the disk is
    /// slow or a core is idle, and otherwise only costs the hand-over.
    fn read_ahead(&mut self, rest: Span) {
        let open = self.readers.open.load(Relaxed);
        let pays = open < self.readers.cores || (self.has_waited_for_disk && open <= CROWD / 2);
        if pays
            && self.request.piece_size.0 >= PieceSize::LARGEST.0
            && rest.end - rest.start > PieceSize::LARGEST.0
            && self.version.has(&self.next_span(&rest))
        {
            self.ahead = Some(self.start_reading(&rest, self.request.piece_size.0));
        }
    }
}

/// A read on another thread.
struct Reading {
    start: u64,
    task: JoinHandle<io::Result<Option<Piece>>>,
}

impl Reading {
    async fn await_piece(self) -> Result<Option<Piece>, Failure> {
        self.task.await.map_err(Failure::local)?.map_err(Failure::local)
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.readers.open.fetch_sub(1, Relaxed);
    }
}
