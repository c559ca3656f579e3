//! The CONNECT request with which a command asks for a tunnel.

use std::sync::Arc;
use std::time::Duration;

use http::uri::Authority;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::Runs;
use super::opening::peek;
use super::tunnel::Tunnel;
use crate::server::stream::Stream;

pub const CHALLENGE: &str = "Basic realm=\"rangecache\"";

/// The handler of a connection to the runs' port.
#[derive(Clone)]
pub struct Gate {
    pub runs: Arc<Runs>,
    pub tunnel: Option<Arc<Tunnel>>,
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
        let (stream, tunnel) = self.runs.open_tunnel(client, tunnel, limit).await?;
        Some((stream, Self { tunnel: Some(Arc::new(tunnel)), ..self }))
    }
}
