//! Opening connections, directly or through the proxy that the environment names.
//!
//! A guarded dialler resolves a name once, judges the addresses and dials only those, so a name
//! cannot pass the check with one address and be reached at another.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::Uri;
use hyper::rt::{Read, ReadBufCursor, Write};
use hyper_util::client::legacy::connect::proxy::{SocksV5, Tunnel};
use hyper_util::client::legacy::connect::{Connected, Connection, HttpConnector};
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tower_service::Service;

use super::body::BoxError;
use super::failure::Failure;
use super::race;
use super::url::host_of;
use crate::config::AllowedHost;
use crate::policy::{address, path};

/// Keeps a NAT from forgetting a connection while its reader pauses.
const KEEPALIVE: Duration = Duration::from_secs(60);

/// Attached to each connection: whether its server is on the public internet.
#[derive(Clone, Copy)]
pub struct IsPublic(pub bool);

#[derive(Clone)]
pub struct Dialler {
    pub proxies: Arc<Matcher>,
    /// The only non-public destinations allowed; None allows all.
    pub guard: Option<Arc<[AllowedHost]>>,
    pub timeout: Duration,
}

impl Dialler {
    pub async fn dial(self, url: Uri) -> Result<OriginStream, BoxError> {
        let host = url.host().unwrap_or_default();
        let proxy = self.proxies.intercept(&url);
        let mut targets: Vec<_> =
            match tokio::net::lookup_host(format!("{host}:{}", path::port(&url))).await {
                Ok(found) => found.collect(),
                // Behind a proxy, outside names often resolve only there.
                Err(_) if proxy.is_some() => Vec::new(),
                Err(error) => return Err(error.into()),
            };
        if let Some(allowed) = &self.guard {
            let found = targets.len();
            targets.retain(|&target| address::may_dial(host, target, allowed));
            // A proxy chooses the address itself, so then all of them must pass.
            if targets.len() < found && (targets.is_empty() || proxy.is_some()) {
                return Err(Failure::Forbidden(host_of(&url)).into());
            }
        }
        let Some(proxy) = proxy else {
            let stream = race::connect(targets, self.timeout).await?;
            stream.set_nodelay(true)?;
            let keepalive = socket2::TcpKeepalive::new().with_time(KEEPALIVE);
            socket2::SockRef::from(&stream).set_tcp_keepalive(&keepalive)?;
            let public = address::is_public(stream.peer_addr()?.ip());
            return Ok(OriginStream { stream: TokioIo::new(stream), forwarded: false, public });
        };
        let public = targets.iter().all(|target| address::is_public(target.ip()));
        let (stream, forwarded) = through(&proxy, url, self.timeout).await?;
        Ok(OriginStream { stream, forwarded, public })
    }
}

/// Also says whether the proxy will see, and forward, each request.
async fn through(
    proxy: &Intercept,
    url: Uri,
    timeout: Duration,
) -> Result<(TokioIo<TcpStream>, bool), BoxError> {
    let address = proxy.uri().clone();
    let mut connector = HttpConnector::new();
    connector.enforce_http(false);
    connector.set_nodelay(true);
    connector.set_keepalive(Some(KEEPALIVE));
    // It is shared out among the proxy's addresses.
    connector.set_connect_timeout(Some(timeout));
    match (address.scheme_str(), url.scheme_str()) {
        (Some("http"), Some("http")) => Ok((connector.call(address).await?, true)),
        (Some("http"), _) => {
            let mut tunnel = Tunnel::new(address, connector);
            if let Some(login) = proxy.basic_auth() {
                tunnel = tunnel.with_auth(login.clone());
            }
            Ok((tunnel.call(url).await?, false))
        }
        (Some("socks5" | "socks5h"), _) => {
            let log_in = |socks: SocksV5<_>, (user, password): (&str, &str)| socks.with_auth(user.into(), password.into());
            let socks = proxy.raw_auth().into_iter().fold(SocksV5::new(address, connector), log_in);
            Ok(({ socks }.call(url).await?, false))
        }
        _ => Err("the proxy variables name a kind of proxy that is not supported; use http:// or socks5://".into()),
    }
}

impl Service<Uri> for Dialler {
    type Response = OriginStream;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<OriginStream, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, url: Uri) -> Self::Future {
        Box::pin(self.clone().dial(url))
    }
}

pub struct OriginStream {
    stream: TokioIo<TcpStream>,
    forwarded: bool,
    public: bool,
}

impl OriginStream {
    pub fn into_tcp(self) -> TcpStream {
        self.stream.into_inner()
    }
}

impl Connection for OriginStream {
    fn connected(&self) -> Connected {
        Connected::new().proxy(self.forwarded).extra(IsPublic(self.public))
    }
}

impl Read for OriginStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl Write for OriginStream {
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
