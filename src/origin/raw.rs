//! Connections for what a command does besides plain requests: tunnels and upgrades.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use http::Uri;
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::rt::TokioIo;
use rustls::client::{ResolvesClientCert, Resumption};
use rustls::pki_types::ServerName;
use rustls::sign::CertifiedKey;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tower_service::Service;

use super::body::BoxError;
use super::connection::Connection;
use super::dial::Dialler;
use super::failure::{Failure, root_cause};
use super::transport::Transport;
use super::url::host_of;

/// What a handshake with a server has shown.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Handshake {
    Verified,
    /// Only the client can decide about this server, or prove itself to it. The text says why.
    LeftToClient(String),
    Unreachable,
}

#[derive(Debug, Default)]
struct CertificateRequest(AtomicBool);

impl ResolvesClientCert for CertificateRequest {
    fn resolve(&self, _: &[&[u8]], _: &[rustls::SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        self.0.store(true, Relaxed);
        None
    }

    fn has_certs(&self) -> bool {
        false
    }
}

/// Each method takes a server's URL. None of them applies the address guards.
pub struct Raw<'a>(pub(super) &'a Transport);

impl Raw<'_> {
    fn dialler(&self) -> Dialler {
        Dialler {
            proxies: self.0.network.proxies.clone(),
            guard: None,
            timeout: self.0.namespace.connect_timeout,
        }
    }

    async fn within_limit<T>(
        &self,
        url: &Uri,
        connecting: impl Future<Output = Result<T, BoxError>>,
    ) -> Result<T, Failure> {
        if self.0.network.offline {
            return Err(Failure::Offline);
        }
        let (host, after) = (host_of(url), self.0.namespace.connect_timeout);
        match tokio::time::timeout(after, connecting).await {
            Ok(stream) => {
                stream.map_err(|error| Failure::Unreachable { host, cause: root_cause(&*error) })
            }
            Err(_) => Err(Failure::Timeout { host, after }),
        }
    }

    /// The URL must be `https`, which makes an outgoing proxy tunnel too.
    pub async fn tcp(&self, url: &Uri) -> Result<TcpStream, Failure> {
        Ok(self.within_limit(url, self.dialler().dial(url.clone())).await?.into_tcp())
    }

    pub async fn tls(
        &self,
        url: &Uri,
    ) -> Result<impl AsyncRead + AsyncWrite + Send + Unpin + use<>, Failure> {
        let mut tls = (*self.0.network.tls).clone();
        tls.alpn_protocols.clear();
        let mut connector = HttpsConnector::from((self.dialler(), tls));
        self.within_limit(url, connector.call(url.clone())).await.map(TokioIo::new)
    }

    /// The connection is kept for the first request.
    pub async fn shake_hands(&self, url: &Uri) -> Handshake {
        let Ok(stream) = self.within_limit(url, self.dialler().dial(url.clone())).await else {
            return Handshake::Unreachable;
        };
        let (mut tls, request) =
            ((*self.0.network.tls).clone(), Arc::<CertificateRequest>::default());
        (tls.client_auth_cert_resolver, tls.resumption) = (request.clone(), Resumption::disabled());
        let shake = async {
            let name = ServerName::try_from(
                url.host().unwrap_or_default().trim_matches(['[', ']']).to_owned(),
            )?;
            Ok(TlsConnector::from(Arc::new(tls)).connect(name, TokioIo::new(stream)).await?)
        };
        match self.within_limit(url, shake).await {
            _ if request.0.load(Relaxed) => {
                Handshake::LeftToClient("it asks for a client's certificate".into())
            }
            Err(Failure::Unreachable { cause, .. }) => Handshake::LeftToClient(cause),
            Err(_) => Handshake::Unreachable,
            Ok(stream) => {
                if let Ok(connection) = Connection::over(MaybeHttpsStream::from(stream)).await {
                    self.0.open.put(url, connection);
                }
                Handshake::Verified
            }
        }
    }

    /// Sends a request that may change the protocol, on a connection of its own. Its URL is absolute.
    pub async fn upgrade(
        &self,
        mut request: http::Request<Incoming>,
    ) -> Result<http::Response<Incoming>, Failure> {
        let url = request.uri().clone();
        *request.uri_mut() = url.path_and_query().cloned().map_or_else(Uri::default, Uri::from);
        let mut connector = HttpsConnector::from((self.dialler(), self.0.network.tls.clone()));
        let stream = match url.authority().filter(|_| url.scheme_str() == Some("http")) {
            Some(server) => {
                let tunnel =
                    format!("https://{}:{}", server.host(), server.port_u16().unwrap_or(80));
                MaybeHttpsStream::Http(
                    self.within_limit(
                        &url,
                        self.dialler().dial(tunnel.parse().map_err(Failure::local)?),
                    )
                    .await?,
                )
            }
            None => self.within_limit(&url, connector.call(url.clone())).await?,
        };
        let broken = |error: hyper::Error| Failure::Broken {
            host: host_of(&url),
            cause: root_cause(&error),
        };
        let (mut sender, driver) = hyper::client::conn::http1::Builder::new()
            .title_case_headers(true)
            .handshake(stream)
            .await
            .map_err(broken)?;
        tokio::spawn(driver.with_upgrades());
        sender.send_request(request).await.map_err(broken)
    }
}
