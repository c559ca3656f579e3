//! Tells whether a connection is idle, stalled or working, without a timer for each request.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use http::Version;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::departure::Departure;
use super::outbox::Backlog;
use super::stream::Stream;

#[derive(Default)]
pub struct Activity {
    /// Requests whose response has not ended.
    open: AtomicUsize,
    /// Those of them that wait for the proxy, not for the client.
    working: AtomicUsize,
    /// hyper reads nothing during an HTTP/1 response, so the stream itself listens for the client's leaving.
    is_http1: AtomicBool,
    head_is_next: AtomicBool,
    pub backlog: Arc<Backlog>,
    wrote: AtomicBool,
    blocked: AtomicBool,
    /// The client takes a closed connection for the end of a body, so only a reset says "broken".
    needs_reset: AtomicBool,
}

impl Activity {
    pub fn open_requests(&self) -> usize {
        self.open.load(Relaxed)
    }

    /// Returns when the client has taken too long to send a request or to accept a response.
    pub async fn expiry(&self, header_timeout: Duration, send_timeout: Duration) {
        let tick = header_timeout.min(send_timeout) / 8;
        let mut quiet = Duration::ZERO;
        loop {
            tokio::time::sleep(tick).await;
            let blocked = self.blocked.load(Relaxed);
            let (wrote, unsent) = (self.wrote.swap(false, Relaxed), !self.backlog.is_empty());
            // Answers to pings are written too, and are no progress while bytes wait.
            let moving = self.backlog.has_moved()
                || (wrote && !unsent)
                || (self.working.load(Relaxed) > 0 && !blocked);
            quiet = if moving { Duration::ZERO } else { quiet + tick };
            let sending = blocked || unsent || self.open_requests() > 0;
            if quiet >= if sending { send_timeout } else { header_timeout } {
                return;
            }
        }
    }
}

/// One request, from its summary to the end of its response.
pub struct Exchange {
    activity: Arc<Activity>,
    working: bool,
}

impl Exchange {
    pub fn begin(activity: &Arc<Activity>, version: Version) -> Self {
        activity.needs_reset.store(version == Version::HTTP_10, Relaxed);
        activity.is_http1.store(version < Version::HTTP_2, Relaxed);
        activity.head_is_next.store(true, Relaxed);
        activity.open.fetch_add(1, Relaxed);
        activity.working.fetch_add(1, Relaxed);
        Self { activity: activity.clone(), working: true }
    }

    pub fn head_is_ready(&self) {
        self.activity.head_is_next.store(false, Relaxed);
    }

    pub fn set_working(&mut self, working: bool) {
        if working == self.working {
            return;
        }
        self.working = working;
        if working {
            self.activity.working.fetch_add(1, Relaxed);
        } else {
            self.activity.working.fetch_sub(1, Relaxed);
        }
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        self.set_working(false);
        self.activity.open.fetch_sub(1, Relaxed);
    }
}

/// A stream that reports its writes, and fails when its client has left.
pub struct MonitoredStream {
    stream: Stream,
    activity: Arc<Activity>,
    departure: Departure,
}

impl MonitoredStream {
    pub fn new(stream: Stream, activity: Arc<Activity>) -> Self {
        Self { stream, activity, departure: Departure::default() }
    }

    fn note(&self, written: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        self.activity.blocked.store(written.is_pending(), Relaxed);
        if written.is_ready() {
            self.activity.wrote.store(true, Relaxed);
        }
        written
    }
}

impl AsyncRead for MonitoredStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let has_byte = self.departure.unread(buffer);
        match Pin::new(&mut self.stream).poll_read(context, buffer) {
            // An end or an error shows again at the next read.
            _ if has_byte => Poll::Ready(Ok(())),
            read => read,
        }
    }
}

impl AsyncWrite for MonitoredStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if !bytes.is_empty() && self.departure.skips_byte() {
            return Poll::Ready(Ok(1));
        }
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.note(written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if slices.iter().any(|slice| !slice.is_empty()) && self.departure.skips_byte() {
            return Poll::Ready(Ok(1));
        }
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.note(written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper calls this whenever it has nothing left to write.
    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { stream, activity, departure } = self.get_mut();
        if activity.is_http1.load(Relaxed)
            && activity.open_requests() > 0
            && let Poll::Ready(error) =
                departure.poll(stream, context, activity.head_is_next.load(Relaxed))
        {
            return Poll::Ready(Err(error));
        }
        Pin::new(stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        // hyper shuts down only a connection whose last response ended well.
        self.activity.needs_reset.store(false, Relaxed);
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl Drop for MonitoredStream {
    fn drop(&mut self) {
        if let Stream::Tcp(tcp) = &self.stream
            && self.activity.needs_reset.load(Relaxed)
        {
            let _ = rustix::net::sockopt::set_socket_linger(tcp, Some(Duration::ZERO));
        }
    }
}
