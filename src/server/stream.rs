//! A client's connection, of whichever kind.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use rustix::net::{SendAncillaryBuffer, SendFlags, sendmsg};
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

pub enum Stream {
    Tcp(TcpStream),
    Unix(UnixStream),
    Tls(Box<TlsStream<TcpStream>>),
}

impl Stream {
    /// Fails if the client has reset or closed the connection. Writing nothing shows that.
    pub fn check_open(&self) -> io::Result<()> {
        let written = match self {
            Self::Tcp(tcp) => tcp.try_write(&[]),
            Self::Unix(unix) => unix.try_write(&[]),
            Self::Tls(tls) => tls.get_ref().0.try_write(&[]),
        };
        match written {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
            _ => Ok(()),
        }
    }
}

/// A connection before any handshake.
pub struct Accepted(pub Stream, pub Option<TlsAcceptor>);

impl Accepted {
    pub async fn open(self) -> io::Result<Stream> {
        match self {
            Self(Stream::Tcp(tcp), Some(tls)) => {
                Ok(Stream::Tls(Box::new(Box::pin(tls.accept(tcp)).await?)))
            }
            Self(plain, _) => Ok(plain),
        }
    }
}

macro_rules! on_inner {
    ($stream:expr, $method:ident($($argument:expr),*)) => {
        match $stream.get_mut() {
            Stream::Tcp(inner) => Pin::new(inner).$method($($argument),*),
            Stream::Unix(inner) => Pin::new(inner).$method($($argument),*),
            Stream::Tls(inner) => Pin::new(inner).$method($($argument),*),
        }
    };
}

/// tokio would call `writev`, whose way through the file layer costs a small hit 2% of its time.
fn poll_send(
    tcp: &TcpStream,
    context: &mut Context<'_>,
    slices: &[IoSlice<'_>],
) -> Poll<io::Result<usize>> {
    let send =
        || Ok(sendmsg(tcp, slices, &mut SendAncillaryBuffer::default(), SendFlags::empty())?);
    loop {
        ready!(tcp.poll_write_ready(context))?;
        match tcp.try_io(Interest::WRITABLE, send) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            sent => return Poll::Ready(sent),
        }
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        on_inner!(self, poll_read(context, buffer))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        on_inner!(self, poll_write(context, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match &*self {
            Self::Tcp(tcp) => poll_send(tcp, context, slices),
            _ => on_inner!(self, poll_write_vectored(context, slices)),
        }
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_inner!(self, poll_flush(context))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_inner!(self, poll_shutdown(context))
    }
}
