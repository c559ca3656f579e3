//! Binding TCP ports and Unix sockets, with errors that say what to do.

use std::fmt;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use tokio::net::{TcpListener, TcpSocket, UnixListener, UnixSocket};
use tokio_rustls::TlsAcceptor;

use super::short_path::ShortPath;
use super::stream::{Accepted, Stream};

const BACKLOG: u32 = 4096;

/// Who is at the other end of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Peer {
    Tcp {
        remote: SocketAddr,
        local: SocketAddr,
    },
    /// A Unix socket, or a caller in this process.
    Local,
}

impl Peer {
    pub fn is_on_this_machine(self) -> bool {
        match self {
            Self::Tcp { remote, .. } => remote.ip().to_canonical().is_loopback(),
            Self::Local => true,
        }
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { remote, .. } => remote.ip().fmt(f),
            Self::Local => f.write_str("local"),
        }
    }
}

pub enum Listener {
    Tcp(TcpListener, Option<TlsAcceptor>),
    Unix { listener: UnixListener, _file: Option<SocketFile> },
}

/// Removed when its listener closes.
pub struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}

impl Listener {
    /// `flag` is the one that would choose another address.
    pub fn tcp(address: SocketAddr, flag: &str, tls: Option<TlsAcceptor>) -> Result<Self, String> {
        let bind = || {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            if address.ip().is_loopback() {
                crate::platform::tune_for_loopback(&socket);
            }
            socket.bind(address)?;
            socket.listen(BACKLOG)
        };
        bind().map(|listener| Self::Tcp(listener, tls)).map_err(|error: io::Error| match error.kind() {
            ErrorKind::AddrInUse => format!("{address} is already in use; stop what listens there, or choose another with {flag}"),
            _ => format!("cannot listen on {address}: {error}; choose another address with {flag}"),
        })
    }

    /// Replaces a stale socket, but neither a live one nor any other kind of file.
    pub fn unix(path: &Path, mode: u32) -> Result<Self, String> {
        let shown = path.display();
        if let Ok(found) = std::fs::symlink_metadata(path) {
            match std::os::unix::net::UnixStream::connect(path) {
                _ if !found.file_type().is_socket() => {
                    return Err(format!("{shown} exists and is not a socket; choose another path"));
                }
                Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
                    let _ = std::fs::remove_file(path);
                }
                _ => {
                    return Err(format!(
                        "the socket {shown} is in use; stop what listens there, or choose another path"
                    ));
                }
            }
        }
        let bind = || {
            let socket = UnixSocket::new_stream()?;
            socket.bind(path)?;
            let file = SocketFile(path.to_owned());
            // Nobody can connect before `listen`, so the mode is in force from the start.
            std::fs::set_permissions(path, std::fs::Permissions::from_mode(mode))?;
            Ok(Self::Unix { listener: socket.listen(BACKLOG)?, _file: Some(file) })
        };
        bind().map_err(|error: io::Error| match error.kind() {
            ErrorKind::InvalidInput => {
                format!("the socket path {shown} is too long; choose one of at most 103 bytes")
            }
            _ => format!(
                "cannot listen on {shown}: {error}; check that its directory exists and is writable"
            ),
        })
    }

    /// The sockets that a service manager opened for this process.
    pub fn inherited(tls: Option<&TlsAcceptor>) -> Result<Vec<Self>, String> {
        let mut handed = listenfd::ListenFd::from_env();
        let count = handed.len();
        let take = |index| {
            if let Ok(Some(tcp)) = handed.take_tcp_listener(index) {
                if tcp.local_addr()?.ip().is_loopback() {
                    crate::platform::tune_for_loopback(&tcp);
                }
                return tcp
                    .set_nonblocking(true)
                    .and_then(|()| TcpListener::from_std(tcp))
                    .map(|tcp| Self::Tcp(tcp, tls.cloned()));
            }
            let unix = handed.take_unix_listener(index)?.ok_or(ErrorKind::NotFound)?;
            unix.set_nonblocking(true)?;
            Ok(Self::Unix { listener: UnixListener::from_std(unix)?, _file: None })
        };
        (0..count).map(take).collect::<io::Result<_>>().map_err(|error| {
            format!("cannot use an inherited socket: {error}; it must be a ListenStream")
        })
    }

    /// Where it listens: a URL, or `unix:` and a path.
    pub fn place(&self) -> String {
        match self {
            Self::Tcp(..) => self.url().unwrap_or_default(),
            Self::Unix { listener, .. } => {
                let address = listener.local_addr().ok();
                format!(
                    "unix:{}",
                    address
                        .as_ref()
                        .and_then(|address| address.as_pathname())
                        .unwrap_or("".as_ref())
                        .display()
                )
            }
        }
    }

    pub fn reaches_beyond_loopback(&self) -> bool {
        matches!(self, Self::Tcp(listener, _) if !listener.local_addr().is_ok_and(|address| address.ip().is_loopback()))
    }

    /// For the owner alone, at a path of any length.
    pub fn unix_anywhere(path: &Path) -> Result<Self, String> {
        let short = ShortPath::to(path)
            .map_err(|error| format!("cannot shorten the path {}: {error}", path.display()))?;
        let mut listener = Self::unix(&short.path, 0o600)?;
        if let Self::Unix { _file: Some(file), .. } = &mut listener {
            file.0 = path.to_owned();
        }
        Ok(listener)
    }

    /// The URL of a TCP listener, by the address that it is bound to.
    pub fn url(&self) -> Option<String> {
        let Self::Tcp(listener, tls) = self else { return None };
        Some(format!(
            "{}://{}",
            if tls.is_some() { "https" } else { "http" },
            listener.local_addr().ok()?
        ))
    }

    pub(super) async fn accept(&self) -> io::Result<(Accepted, Peer)> {
        match self {
            Self::Tcp(listener, tls) => {
                let (stream, remote) = listener.accept().await?;
                let local = stream.local_addr()?;
                stream.set_nodelay(true)?;
                Ok((Accepted(Stream::Tcp(stream), tls.clone()), Peer::Tcp { remote, local }))
            }
            Self::Unix { listener, .. } => {
                Ok((Accepted(Stream::Unix(listener.accept().await?.0), None), Peer::Local))
            }
        }
    }
}

/// How a client on this machine writes a listener's URL.
pub fn reachable(url: &str) -> String {
    url.replace("//0.0.0.0:", "//localhost:").replace("//[::]:", "//localhost:")
}
