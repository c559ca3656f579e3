//! Reading the requests inside a tunnel where that is safe, and else passing it on untouched.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use http::Uri;
use http::uri::Authority;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::server::TlsStream;
use wildmatch::WildMatch;

use super::Runs;
use super::opening::{Opening, may_be_request, opening, peek};
use super::run::Run;
use crate::origin::Handshake;
use crate::server::stream::Stream;

/// After this long, the server may be the one to speak first.
const CLIENTS_TURN: Duration = Duration::from_millis(150);
const PIPE_BUFFER: usize = 64 << 10;

pub struct Tunnel {
    pub run: Arc<Run>,
    pub scheme: &'static str,
    pub server: Authority,
}

impl Runs {
    /// None where the connection has been dealt with.
    pub(super) async fn open_tunnel(
        &self,
        client: TcpStream,
        tunnel: Tunnel,
        limit: Duration,
    ) -> Option<(Stream, Tunnel)> {
        let (url, mut dialled) = (tunnel.url()?, None);
        let mut is_raw = self.is_left_alone(&tunnel);
        if !is_raw && timeout(CLIENTS_TURN, client.peek(&mut [0])).await.is_err() {
            dialled = tunnel.run.origin.raw().tcp(&url).await.ok();
            if let Some(server) = &dialled {
                let (mut from_server, mut from_client) = ([0], [0]);
                is_raw = tokio::select! {
                    _ = server.peek(&mut from_server) => true,
                    _ = client.peek(&mut from_client) => false,
                };
            }
        }
        if !is_raw {
            match timeout(limit, peek(&client, |bytes| opening(bytes, tunnel.host()))).await {
                Ok(Some(Opening::Http)) => {
                    return Some((Stream::Tcp(client), Tunnel { scheme: "http", ..tunnel }));
                }
                Ok(Some(Opening::Https)) => {
                    dialled = None;
                    if tunnel.may_vouch(&url).await {
                        return self.shake_hands(client, tunnel, limit).await;
                    }
                }
                _ => {}
            }
        }
        let server = match dialled {
            Some(server) => Ok(server),
            None => tunnel.run.origin.raw().tcp(&url).await,
        };
        match server {
            Ok(server) => pipe(&tunnel.run, client, server).await,
            Err(failure) => tunnel.run.hint(format!("no tunnel to {}: {failure}", tunnel.server)),
        }
        None
    }

    fn is_left_alone(&self, tunnel: &Tunnel) -> bool {
        let is_named = |pattern: &String| {
            let pattern = WildMatch::new(&pattern.to_ascii_lowercase());
            [tunnel.host(), tunnel.server.host(), tunnel.server.as_str()]
                .into_iter()
                .any(|name| pattern.matches(name))
        };
        self.engine.config.tunnel_hosts.iter().any(is_named)
            || (!tunnel.run.mark.offline && self.refusals.has(&tunnel.run, &tunnel.server))
    }

    async fn shake_hands(
        &self,
        client: TcpStream,
        tunnel: Tunnel,
        limit: Duration,
    ) -> Option<(Stream, Tunnel)> {
        let acceptor = tunnel.run.authority.acceptor(tunnel.host());
        let acceptor = acceptor
            .inspect_err(|error| tracing::warn!(%error, "cannot make a certificate"))
            .ok()?;
        let (run, name) = (&tunnel.run, tunnel.server.to_string());
        let handshake = run.handshakes.read().await;
        let sent_alert = match timeout(limit, acceptor.accept(client)).await.ok()? {
            Err(error) => error.kind() == io::ErrorKind::InvalidData,
            Ok(mut client) => {
                let is_http2 = client.get_ref().1.alpn_protocol() == Some(b"h2");
                let first = timeout(CLIENTS_TURN, client.fill_buf()).await;
                if !matches!(first, Ok(Err(_) | Ok([]))) {
                    run.accepted.lock().insert(name);
                    drop(handshake);
                    let client = if is_http2 {
                        client
                    } else {
                        tunnel.unless_other_protocol(client).await?
                    };
                    return Some((Stream::Tls(Box::new(client)), tunnel));
                }
                false
            }
        };
        // Some clients refuse only by hanging up, but so does one with a connection to spare.
        if sent_alert || !run.accepted.lock().contains(&name) {
            self.refusals.add(&self.engine, run, &tunnel.server).await;
        }
        None
    }
}

impl Tunnel {
    fn host(&self) -> &str {
        self.server.host().trim_matches(['[', ']'])
    }

    fn url(&self) -> Option<Uri> {
        crate::policy::path::canonical_url(&format!("https://{}/", self.server))?.parse().ok()
    }

    /// Gives the connection back if it carries HTTP, and else passes on what it carries.
    async fn unless_other_protocol(
        &self,
        mut client: TlsStream<TcpStream>,
    ) -> Option<TlsStream<TcpStream>> {
        let (raw, url, mut dialled) = (self.run.origin.raw(), self.url()?, None);
        let mut server_is_first = false;
        if timeout(CLIENTS_TURN, client.fill_buf()).await.is_err() {
            let Ok(server) = raw.tls(&url).await else { return Some(client) };
            let server = dialled.insert(BufReader::new(server));
            server_is_first = tokio::select! {
                _ = server.fill_buf() => true,
                _ = client.fill_buf() => false,
            };
        }
        if !server_is_first && may_be_request(client.fill_buf().await.ok()?) {
            return Some(client);
        }
        let server = match dialled {
            Some(server) => server,
            None => BufReader::new(raw.tls(&url).await.ok()?),
        };
        pipe(&self.run, client, server).await;
        None
    }

    /// A server that cannot be reached is vouched for too, as only cached answers can follow.
    async fn may_vouch(&self, url: &Uri) -> bool {
        if self.run.verified.lock().contains(self.server.as_str()) {
            return true;
        }
        match self.run.origin.raw().shake_hands(url).await {
            Handshake::Verified => {
                self.run.verified.lock().insert(self.server.to_string());
                true
            }
            Handshake::Unreachable => true,
            Handshake::LeftToClient(cause) => {
                self.run.hint(format!(
                    "{} is tunnelled, for the client to judge: {cause}; if it has a private CA, name that in --ca-file",
                    self.server
                ));
                false
            }
        }
    }
}

/// Copies both ways until each has ended, or one has failed.
pub async fn pipe(
    run: &Run,
    client: impl AsyncRead + AsyncWrite,
    server: impl AsyncRead + AsyncWrite,
) {
    async fn copy(
        mut from: impl AsyncRead + Unpin,
        mut to: impl AsyncWrite + Unpin,
        count: impl Fn(u64),
    ) -> io::Result<()> {
        let mut buffer = vec![0; PIPE_BUFFER];
        loop {
            let length = from.read(&mut buffer).await?;
            if length == 0 {
                return to.shutdown().await;
            }
            count(length as u64);
            to.write_all(&buffer[..length]).await?;
            to.flush().await?;
        }
    }
    let ((from_client, to_client), (from_server, to_server)) =
        (tokio::io::split(client), tokio::io::split(server));
    let received = copy(from_server, to_client, |bytes| run.mark.tally.fetched_bytes.add(bytes));
    let _ = tokio::try_join!(copy(from_client, to_server, |_| {}), received);
}
