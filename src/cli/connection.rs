//! HTTP/1.1 to an admin listener, on a connection for each request.

use std::error::Error;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, StatusCode, Uri, header};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use serde::de::DeserializeOwned;
use tokio::net::UnixStream;
use tower_service::Service;

use crate::server::ShortPath;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How long another machine may say nothing. Evicting a million objects takes minutes.
const SILENCE: Duration = Duration::from_secs(600);

/// The root cause of a failure to get a whole answer.
#[derive(Debug)]
pub struct NoAnswer(pub String);

impl NoAnswer {
    fn because(error: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self(crate::origin::root_cause(&*error.into()))
    }
}

/// Waits for `work`, up to `limit` where there is one.
pub async fn within<T>(
    limit: Option<Duration>,
    work: impl Future<Output = T>,
) -> Result<T, NoAnswer> {
    let Some(limit) = limit else { return Ok(work.await) };
    tokio::time::timeout(limit, work).await.map_err(|_| NoAnswer("operation timed out".into()))
}

trait Stream: hyper::rt::Read + hyper::rt::Write + Send + Unpin {}

impl<T: hyper::rt::Read + hyper::rt::Write + Send + Unpin> Stream for T {}

/// Where the listener is. No forward proxy is used and no redirect followed, so the token goes
/// nowhere else.
pub enum Endpoint {
    Socket(ShortPath),
    Network(HttpsConnector<HttpConnector>),
}

impl Endpoint {
    pub fn network(tls: rustls::ClientConfig) -> Self {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        // Shared out among a name's addresses, so that a dead one leaves time for the next.
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        tcp.set_keepalive(Some(Duration::from_secs(15)));
        Self::Network(HttpsConnector::from((tcp, tls)))
    }

    /// `request` has an absolute URL.
    pub async fn send(&self, mut request: Request<Full<Bytes>>) -> Result<Response, NoAnswer> {
        let url = request.uri().clone();
        let host = url.authority().map_or("", |authority| authority.as_str());
        request.headers_mut().insert(header::HOST, host.parse().map_err(NoAnswer::because)?);
        *request.uri_mut() = url.path_and_query().cloned().map(Uri::from).unwrap_or_default();

        let stream = self.connect(url).await?;
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(stream).await.map_err(NoAnswer::because)?;
        // Its errors reach the response too.
        tokio::spawn(connection);
        let silence = matches!(self, Self::Network(_)).then_some(SILENCE);
        let response =
            within(silence, sender.send_request(request)).await?.map_err(NoAnswer::because)?;
        Ok(Response { status: response.status(), body: response.into_body(), silence })
    }

    async fn connect(&self, url: Uri) -> Result<Box<dyn Stream>, NoAnswer> {
        match self {
            Self::Socket(socket) => {
                let stream = UnixStream::connect(&socket.path).await.map_err(NoAnswer::because)?;
                Ok(Box::new(TokioIo::new(stream)))
            }
            Self::Network(connector) => {
                let connecting = connector.clone().call(url);
                let stream = within(Some(CONNECT_TIMEOUT), connecting).await?;
                Ok(Box::new(stream.map_err(NoAnswer::because)?))
            }
        }
    }
}

pub struct Response {
    pub status: StatusCode,
    body: Incoming,
    silence: Option<Duration>,
}

impl Response {
    /// The next piece of the body. A body that is cut short ends in an error.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, NoAnswer> {
        while let Some(frame) = within(self.silence, self.body.frame()).await? {
            if let Ok(data) = frame.map_err(NoAnswer::because)?.into_data() {
                return Ok(Some(data));
            }
        }
        Ok(None)
    }

    pub async fn json<T: DeserializeOwned>(mut self) -> Result<T, NoAnswer> {
        let mut body = Vec::new();
        while let Some(chunk) = self.chunk().await? {
            body.extend_from_slice(&chunk);
        }
        serde_json::from_slice(&body).map_err(NoAnswer::because)
    }
}
