//! The cache inside another program.

use std::convert::Infallible;
use std::io::{self, ErrorKind, SeekFrom};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream, StreamExt};
use http::{HeaderMap, StatusCode};
use tokio::io::{AsyncRead, AsyncSeek, ReadBuf};

use crate::cache::{Body, Engine, OpenObject, Problem, Purpose};
use crate::config::Config;
use crate::policy::range::Spec;
use crate::server::{Peer, Proxy};
use crate::store::UNKNOWN;
use crate::upkeep::Upkeep;

/// Gives up the directory when the last handle to it goes.
struct Open {
    engine: Arc<Engine>,
}

impl Drop for Open {
    fn drop(&mut self) {
        self.engine.stopping.cancel();
        self.engine.store.close();
    }
}

/// An open cache directory, with its background work running. Clones share it.
///
/// It opens no listeners, whatever the configuration says of them.
#[derive(Clone)]
pub struct Cache {
    open: Arc<Open>,
    proxy: Arc<Proxy>,
}

impl Cache {
    /// Opens the directory, making it and its key if need be. It must run on a Tokio runtime.
    pub async fn open(config: Config) -> io::Result<Self> {
        let open = || Engine::open(config).map(|engine| Open { engine }).map_err(io::Error::other);
        let open = tokio::task::spawn_blocking(open).await??;
        let upkeep = Upkeep::new(&open.engine);
        upkeep.start(&open.engine);
        let proxy = Proxy::new(&open.engine, upkeep);
        Ok(Self { open: Arc::new(open), proxy })
    }

    /// Opens an object by its proxy path or its origin URL.
    ///
    /// It fails with `NotFound` if the origin has no such object, and fails too if the origin
    /// forbids storing it or it has unsent writes.
    pub async fn reader(&self, object: &str) -> io::Result<Reader> {
        let engine = &self.open.engine;
        let located = engine.locate(object).map_err(io_error)?;
        let request = |range| located.request(range, Purpose::Read, HeaderMap::new());
        if self.proxy.upkeep.uploads.read(&request(None)).await.is_some() {
            return Err(io::Error::new(
                ErrorKind::ResourceBusy,
                "the object has unsent writes; read it through the service",
            ));
        }
        let opened = match engine
            .open_object(&request(Some(Spec::Bounded { first: 0, last: 0 })), true)
            .await
            .map_err(Problem::from)
        {
            // Only an empty object has no first byte.
            Err(problem) if problem.status == StatusCode::RANGE_NOT_SATISFIABLE => {
                engine.open_object(&request(None), true).await.map_err(Problem::from)
            }
            opened => opened,
        };
        let opened = opened.map_err(io_error)?;
        // Its first response cannot be taken up again later, and seeking needs the length.
        if opened.version().length() == UNKNOWN || !opened.version().is_resumable() {
            opened.reader(0..UNKNOWN).warm(|_| {}).await.map_err(io::Error::other)?;
        }
        Ok(Reader { _cache: self.clone(), opened, position: 0, unread: Bytes::new(), pieces: None })
    }

    /// The proxy as a tower service. The program that mounts it decides who may reach it.
    pub fn service(&self) -> Service {
        Service(self.clone())
    }

    /// Stores what is under way and gives up the directory, for all clones. Dropping the last one
    /// does nearly the same, but blocks its thread.
    pub async fn close(self) {
        self.open.engine.close().await;
    }
}

fn io_error(problem: Problem) -> io::Error {
    let kind = match problem.status {
        StatusCode::NOT_FOUND => ErrorKind::NotFound,
        StatusCode::BAD_REQUEST => ErrorKind::InvalidInput,
        StatusCode::FORBIDDEN => ErrorKind::PermissionDenied,
        _ => ErrorKind::Other,
    };
    io::Error::new(kind, problem.detail)
}

/// Reads one version of an object. If the origin replaces it and missing bytes are needed, reads
/// fail; bytes of two versions are never mixed.
pub struct Reader {
    _cache: Cache,
    opened: OpenObject,
    position: u64,
    /// The bytes at `position`.
    unread: Bytes,
    /// What follows them, and where that stops.
    pieces: Option<(BoxStream<'static, io::Result<Bytes>>, u64)>,
}

impl Reader {
    /// The object's size in bytes.
    pub fn size(&self) -> u64 {
        self.opened.version().length()
    }
}

impl AsyncRead for Reader {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = &mut *self;
        while this.unread.is_empty() && this.position < this.size() && buffer.remaining() > 0 {
            // Each read asks for just its own bytes, so a run of them earns read-ahead and a seek does not.
            let version = this.opened.version();
            let position = this.position;
            let (pieces, end) = this.pieces.get_or_insert_with(|| {
                let end =
                    version.layout.ceil(position + buffer.remaining() as u64).min(version.length());
                let next = |mut reader: crate::cache::Reader| async {
                    Ok(reader.next().await.map_err(io::Error::other)?.map(|piece| (piece, reader)))
                };
                (stream::try_unfold(this.opened.reader(position..end), next).boxed(), end)
            });
            let piece = ready!(pieces.poll_next_unpin(context));
            let end = *end;
            if !matches!(&piece, Some(Ok(piece)) if position + (piece.len() as u64) < end) {
                this.pieces = None;
            }
            this.unread = piece.unwrap_or_else(|| Err(ErrorKind::UnexpectedEof.into()))?;
        }
        let taken = this.unread.split_to(this.unread.len().min(buffer.remaining()));
        buffer.put_slice(&taken);
        this.position += taken.len() as u64;
        Poll::Ready(Ok(()))
    }
}

impl AsyncSeek for Reader {
    fn start_seek(mut self: Pin<&mut Self>, to: SeekFrom) -> io::Result<()> {
        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(offset) => self.size().checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        let position = position.ok_or_else(|| {
            io::Error::new(ErrorKind::InvalidInput, "cannot seek before the start")
        })?;
        if position != self.position {
            self.position = position;
            self.unread = Bytes::new();
            self.pieces = None;
        }
        Ok(())
    }

    fn poll_complete(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<u64>> {
        Poll::Ready(Ok(self.position))
    }
}

/// Answers HTTP requests as the proxy does. A failure is a response, never an error.
#[derive(Clone)]
pub struct Service(Cache);

impl<B> tower_service::Service<http::Request<B>> for Service
where
    B: http_body::Body<Data = Bytes, Error: Into<Box<dyn std::error::Error + Send + Sync>>>
        + Send
        + 'static,
{
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<B>) -> Self::Future {
        let cache = self.0.clone();
        Box::pin(async move { Ok(cache.proxy.answer(request, Peer::Local).await) })
    }
}
