//! CONNECT: reading the requests inside a tunnel where that is safe, and else passing it on untouched.
//!
//! The client's first bytes are only peeked at, so that they are still there for either way.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use http::Uri;
use http::uri::Authority;
use rustls::server::Acceptor;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::server::TlsStream;
use wildmatch::WildMatch;

use super::Runs;
use super::run::Run;
use crate::origin::Handshake;
use crate::server::stream::Stream;

const MOST_PEEKED: usize = 32 << 10;
/// After this long, the server may be the one to speak first.
const CLIENTS_TURN: Duration = Duration::from_millis(150);
const PIPE_BUFFER: usize = 64 << 10;
pub const CHALLENGE: &str = "Basic realm=\"rangecache\"";

/// The handler of a connection to the runs' port.
#[derive(Clone)]
pub struct Gate {
    pub runs: Arc<Runs>,
    pub tunnel: Option<Arc<Tunnel>>,
}

pub struct Tunnel {
    pub run: Arc<Run>,
    pub scheme: &'static str,
    pub server: Authority,
}

#[derive(Debug, PartialEq, Eq)]
enum Opening {
    Http,
    Https,
    Other,
}

/// Whether bytes could begin an HTTP/1 request, of any method.
fn may_be_request(bytes: &[u8]) -> bool {
    let mut request = httparse::Request::new(&mut []);
    let is_sound = matches!(request.parse(bytes), Ok(_) | Err(httparse::Error::TooManyHeaders));
    is_sound && request.method.is_some()
}

/// None while more bytes could change the answer.
fn opening(bytes: &[u8], host: &str) -> Option<Opening> {
    const TLS_HANDSHAKE: u8 = 0x16;
    if bytes.first() != Some(&TLS_HANDSHAKE) {
        let starts = ["GET /", "HEAD /", "POST /", "PUT /"];
        let Some(line) = bytes
            .split_inclusive(|&byte| byte == b'\n')
            .next()
            .filter(|line| line.ends_with(b"\n"))
        else {
            let may_be_http = starts.iter().any(|start| bytes.starts_with(start.as_bytes()));
            return (!may_be_http).then_some(Opening::Other);
        };
        let is_http = line.ends_with(b" HTTP/1.1\r\n")
            && starts.iter().any(|start| line.starts_with(start.as_bytes()));
        return Some(if is_http { Opening::Http } else { Opening::Other });
    }
    let (mut acceptor, mut rest) = (Acceptor::default(), bytes);
    while acceptor.read_tls(&mut rest).is_ok_and(|count| count > 0) {
        match acceptor.accept() {
            Ok(None) => {}
            Err(_) => return Some(Opening::Other),
            Ok(Some(accepted)) => {
                let hello = accepted.client_hello();
                let is_https =
                    hello.server_name().is_none_or(|name| name.eq_ignore_ascii_case(host))
                        && hello
                            .alpn()
                            .is_none_or(|mut all| all.any(|name| name.starts_with(b"http/1.")));
                return Some(if is_https { Opening::Https } else { Opening::Other });
            }
        }
    }
    None
}

/// Peeks until `judge` has a verdict. None if the client leaves, or says too much without one.
async fn peek<T>(client: &TcpStream, judge: impl Fn(&[u8]) -> Option<T>) -> Option<T> {
    let mut buffer = vec![0; MOST_PEEKED];
    loop {
        let count = client.peek(&mut buffer).await.ok().filter(|&count| count > 0)?;
        let verdict = judge(&buffer[..count]);
        if verdict.is_some() || count == MOST_PEEKED {
            return verdict;
        }
        // A socket with unread bytes cannot be asked to wait for more.
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

struct Connect {
    length: usize,
    server: Option<Authority>,
    authorization: Vec<u8>,
}

/// The inner None is for any other request.
fn parse_connect(bytes: &[u8]) -> Option<Option<Connect>> {
    if !bytes.iter().zip(b"CONNECT ").all(|(own, expected)| own == expected) {
        return Some(None);
    }
    let mut headers = [httparse::EMPTY_HEADER; 100];
    let mut request = httparse::Request::new(&mut headers);
    let length = match request.parse(bytes) {
        Ok(httparse::Status::Complete(length)) => length,
        Ok(httparse::Status::Partial) => return None,
        Err(_) => return Some(None),
    };
    let server = request.path.and_then(|text| text.to_ascii_lowercase().parse::<Authority>().ok());
    let login = request
        .headers
        .iter()
        .find(|header| header.name.eq_ignore_ascii_case("proxy-authorization"));
    Some(Some(Connect {
        length,
        server: server
            .filter(|server| server.port_u16().is_some() && !server.as_str().contains('@')),
        authorization: login.map(|header| header.value.to_vec()).unwrap_or_default(),
    }))
}

impl Gate {
    pub fn new(runs: &Arc<Runs>) -> Self {
        Self { runs: runs.clone(), tunnel: None }
    }

    /// None where the connection has been dealt with.
    pub async fn enter(self, mut client: TcpStream, limit: Duration) -> Option<(Stream, Self)> {
        let Some(connect) = timeout(limit, peek(&client, parse_connect)).await.ok()?? else {
            return Some((Stream::Tcp(client), self));
        };
        client.read_exact(&mut vec![0; connect.length]).await.ok()?;
        let (run, server) = match (self.runs.find(&connect.authorization), connect.server) {
            (Some(run), Some(server)) => (run, server),
            (run, _) => {
                let status = match run {
                    Some(_) => "400 Bad Request".into(),
                    None => format!(
                        "407 Proxy Authentication Required\r\nProxy-Authenticate: {CHALLENGE}"
                    ),
                };
                let answer =
                    format!("HTTP/1.1 {status}\r\nContent-Length: 0\r\nConnection: close\r\n\r\n");
                let _ = client.write_all(answer.as_bytes()).await;
                return None;
            }
        };
        client.write_all(b"HTTP/1.1 200 Connection established\r\n\r\n").await.ok()?;
        let tunnel = Tunnel { run, scheme: "https", server };
        let (stream, tunnel) = self.open_tunnel(client, tunnel, limit).await?;
        Some((stream, Self { tunnel: Some(Arc::new(tunnel)), ..self }))
    }

    async fn open_tunnel(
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
        self.runs.engine.config.tunnel_hosts.iter().any(is_named)
            || (!tunnel.run.mark.offline && self.runs.refusals.has(&tunnel.run, &tunnel.server))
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
        let sent_alert = match timeout(limit, acceptor.accept(client)).await.ok()? {
            Err(error) => error.kind() == io::ErrorKind::InvalidData,
            Ok(mut client) => {
                let is_http2 = client.get_ref().1.alpn_protocol() == Some(b"h2");
                let first = timeout(CLIENTS_TURN, client.fill_buf()).await;
                if !matches!(first, Ok(Err(_) | Ok([]))) {
                    run.accepted.lock().insert(name);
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
            self.runs.refusals.add(&self.runs.engine, run, &tunnel.server).await;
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

#[cfg(test)]
mod tests {
    use super::{Opening, opening};

    #[test]
    fn only_a_whole_http_request_line_is_taken_for_http() {
        let judge = |text: &str| opening(text.as_bytes(), "host");
        assert_eq!(judge("GET /a HTTP/1.1\r\nHo"), Some(Opening::Http));
        assert_eq!(judge("GET /a HT"), None);
        assert_eq!(judge("\x16\x03\x01"), None);
        for other in ["SSH-2.0-x\r\n", "GET /a RTSP/1.0\r\n", "PRI * HTTP/2.0\r\n", "\0"] {
            assert_eq!(judge(other), Some(Opening::Other), "{other}");
        }
    }
}
