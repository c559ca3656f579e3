//! Telling an HTTP/1 client that has left from one that has only finished sending.
//!
//! Both send the same FIN, but only one that has left answers bytes with a reset. So a client that
//! goes quiet while its response is not ready is sent the first byte of it, which is always `H`.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep};

use super::stream::Stream;

const CHECK_EVERY: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Departure {
    /// A byte of a body or of the next request, read while listening for the end.
    read_early: Option<u8>,
    /// The next check, once the client has finished sending.
    check: Option<Pin<Box<Sleep>>>,
    wrote_early: bool,
}

impl Departure {
    /// Fails when the client has left, and is never ready otherwise. Nothing may be waiting to be
    /// written, and `head_is_next` says that nothing of this response has been.
    pub fn poll(
        &mut self,
        stream: &mut Stream,
        context: &mut Context<'_>,
        head_is_next: bool,
    ) -> Poll<io::Error> {
        if self.read_early.is_some() {
            return Poll::Pending;
        }
        if self.check.is_none() {
            let mut byte = [0];
            let mut buffer = ReadBuf::new(&mut byte);
            match ready!(Pin::new(&mut *stream).poll_read(context, &mut buffer)) {
                // TLS reports a FIN without its own farewell as an error.
                Err(error) if error.kind() != ErrorKind::UnexpectedEof => {
                    return Poll::Ready(error);
                }
                _ => self.read_early = buffer.filled().first().copied(),
            }
            if self.read_early.is_some() {
                context.waker().wake_by_ref();
                return Poll::Pending;
            }
        }
        let check = self.check.get_or_insert_with(|| Box::pin(tokio::time::sleep(CHECK_EVERY)));
        loop {
            ready!(check.as_mut().poll(context));
            check.as_mut().reset(Instant::now() + CHECK_EVERY);
            if head_is_next && !self.wrote_early {
                let written = Pin::new(&mut *stream).poll_write(context, b"H");
                self.wrote_early = matches!(written, Poll::Ready(Ok(1)));
            }
            if let Err(error) = stream.check_open() {
                return Poll::Ready(error);
            }
        }
    }

    /// Gives back the byte that was read early. True if there was one.
    pub fn unread(&mut self, buffer: &mut ReadBuf<'_>) -> bool {
        let byte = self.read_early.take_if(|_| buffer.remaining() > 0);
        buffer.put_slice(byte.as_slice());
        byte.is_some()
    }

    /// True, once, if the next byte to write has been sent already.
    pub fn skips_byte(&mut self) -> bool {
        std::mem::take(&mut self.wrote_early)
    }
}
