//! One HTTP/1 connection to a server, which carries one exchange at a time.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::{Extensions, HeaderValue, Request, Response, Uri, header};
use hyper::body::Incoming;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_rustls::MaybeHttpsStream;
use hyper_util::client::legacy::connect::Connection as _;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Instant;

use super::body::Outgoing;
use super::dial::{IsPublic, OriginStream};
use super::head::{HeadParser, MAX_FIELDS};
use super::spelling::spelling_of;

/// Mending a head adds at most Cache-Control and Connection.
const ADDED_FIELDS: usize = 2;

pub struct Connection {
    sender: SendRequest<Outgoing>,
    shared: Arc<Shared>,
    /// A proxy sees each request, and so needs its whole URL.
    forwarded: bool,
    is_public: bool,
    /// How long the last response's head took.
    pub latency: Duration,
}

/// What a connection and its stream tell each other.
struct Shared {
    head_is_next: AtomicBool,
    last_heard: Mutex<Instant>,
    read_limit: Mutex<ReadLimit>,
}

/// Attached to each response: the most that is read of its body at once, or 0 for any amount.
#[derive(Clone, Default)]
pub struct ReadLimit(Arc<AtomicUsize>);

impl ReadLimit {
    pub fn set(&self, bytes: usize) {
        self.0.store(bytes, SeqCst);
    }
}

impl Connection {
    pub async fn over(stream: MaybeHttpsStream<OriginStream>) -> hyper::Result<Self> {
        let (connected, mut extras) = (stream.connected(), Extensions::new());
        connected.get_extras(&mut extras);
        let shared = Arc::new(Shared {
            head_is_next: false.into(),
            last_heard: Instant::now().into(),
            read_limit: Mutex::default(),
        });
        let stream = MendedStream {
            stream: TokioIo::new(stream),
            shared: shared.clone(),
            parser: HeadParser::default(),
            mended: Bytes::new(),
        };
        let (sender, driver) = Builder::new()
            .title_case_headers(true)
            .max_headers(MAX_FIELDS + ADDED_FIELDS)
            .handshake(TokioIo::new(stream))
            .await?;
        // Its errors reach the request or the body that they concern.
        tokio::spawn(driver);
        Ok(Self {
            sender,
            shared,
            forwarded: connected.is_proxied(),
            is_public: extras.get::<IsPublic>().is_none_or(|public| public.0),
            latency: Duration::ZERO,
        })
    }

    pub fn is_idle(&self) -> bool {
        self.sender.is_ready()
    }

    pub fn is_closed(&self) -> bool {
        self.sender.is_closed()
    }

    pub fn last_heard(&self) -> Instant {
        *self.shared.last_heard.lock()
    }

    /// The request's URL is absolute.
    pub async fn send(
        &mut self,
        mut request: Request<Outgoing>,
    ) -> hyper::Result<Response<Incoming>> {
        if let Some(host) = host_header(request.uri()) {
            request.headers_mut().entry(header::HOST).or_insert(host);
        }
        if !self.forwarded {
            *request.uri_mut() =
                request.uri().path_and_query().cloned().map_or_else(Uri::default, Uri::from);
        }
        *request.extensions_mut() = spelling_of(request.headers()).await;
        let began = Instant::now();
        self.shared.head_is_next.store(true, SeqCst);
        let read_limit = ReadLimit::default();
        *self.shared.read_limit.lock() = read_limit.clone();
        let mut response = self.sender.send_request(request).await?;
        self.latency = began.elapsed();
        response.extensions_mut().insert(read_limit);
        response.extensions_mut().insert(IsPublic(self.is_public));
        Ok(response)
    }
}

pub fn host_header(url: &Uri) -> Option<HeaderValue> {
    let usual = if url.scheme_str() == Some("https") { 443 } else { 80 };
    match url.port_u16().filter(|&port| port != usual) {
        Some(port) => format!("{}:{port}", url.host()?).parse().ok(),
        None => url.host()?.parse().ok(),
    }
}

/// Mends each response's head, and lets bodies pass untouched.
struct MendedStream {
    stream: TokioIo<MaybeHttpsStream<OriginStream>>,
    shared: Arc<Shared>,
    parser: HeadParser,
    /// A head, and what came with it, that has yet to be read.
    mended: Bytes,
}

impl MendedStream {
    fn poll_limited(
        &mut self,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let limit = self.shared.read_limit.lock().0.load(SeqCst);
        if limit == 0 || limit >= buffer.remaining() {
            return Pin::new(&mut self.stream).poll_read(context, buffer);
        }
        let mut part = ReadBuf::new(buffer.initialize_unfilled_to(limit));
        ready!(Pin::new(&mut self.stream).poll_read(context, &mut part))?;
        let read = part.filled().len();
        buffer.advance(read);
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for MendedStream {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let start = buffer.filled().len();
        while this.mended.is_empty() {
            ready!(this.poll_limited(context, buffer))?;
            *this.shared.last_heard.lock() = Instant::now();
            let read = &buffer.filled()[start..];
            if read.is_empty() || !this.shared.head_is_next.load(SeqCst) {
                return Poll::Ready(Ok(()));
            }
            let Some((mut head, used)) = this.parser.feed(read).map_err(io::Error::other)? else {
                buffer.set_filled(start);
                continue;
            };
            this.shared.head_is_next.store(false, SeqCst);
            let (original, body) = buffer.filled_mut()[start..].split_at_mut(used);
            // Where it fits the original's place, the body need not move. hyper skips empty lines before a head.
            if let Some(padding) = used.checked_sub(head.len()) {
                original[..padding].fill(b'\n');
                original[padding..].copy_from_slice(&head);
                return Poll::Ready(Ok(()));
            }
            head.extend_from_slice(body);
            buffer.set_filled(start);
            this.mended = head.into();
        }
        buffer.put_slice(&this.mended.split_to(this.mended.len().min(buffer.remaining())));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for MendedStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
