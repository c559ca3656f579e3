//! Tells whether a connection is idle, stalled or working, without a timer for each request.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::stream::Stream;

#[derive(Default)]
pub struct Activity {
    /// Requests whose response has not ended.
    open: AtomicUsize,
    /// Those of them that wait for the proxy, not for the client.
    working: AtomicUsize,
    wrote: AtomicBool,
    blocked: AtomicBool,
    /// The client takes a closed connection for the end of a body, so only a reset says "broken".
    pub needs_reset: AtomicBool,
}

impl Activity {
    /// Returns when the client has taken too long to send a request or to accept a response.
    pub async fn expiry(&self, header_timeout: Duration, send_timeout: Duration) {
        let tick = header_timeout.min(send_timeout) / 8;
        let mut quiet = Duration::ZERO;
        loop {
            tokio::time::sleep(tick).await;
            let blocked = self.blocked.load(Relaxed);
            let moving =
                self.wrote.swap(false, Relaxed) || (self.working.load(Relaxed) > 0 && !blocked);
            quiet = if moving { Duration::ZERO } else { quiet + tick };
            if quiet
                >= if blocked || self.open.load(Relaxed) > 0 {
                    send_timeout
                } else {
                    header_timeout
                }
            {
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
    pub fn begin(activity: &Arc<Activity>) -> Self {
        activity.open.fetch_add(1, Relaxed);
        activity.working.fetch_add(1, Relaxed);
        Self { activity: activity.clone(), working: true }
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

/// A stream that reports its writes.
pub struct MonitoredStream {
    pub stream: Stream,
    pub activity: Arc<Activity>,
}

impl MonitoredStream {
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
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for MonitoredStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.note(written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.note(written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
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
