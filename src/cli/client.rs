//! The way to a cache's admin API: its socket, or the directory itself when no server runs.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, Method, StatusCode, header};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio_util::sync::CancellationToken;

use super::Exit;
use crate::admin::token::Token;
use crate::admin::{Api, SOCKET_NAME};
use crate::cache::Engine;
use crate::config::Config;
use crate::server::{self, Listener, ShortPath};
use crate::store::Store;
use crate::upkeep::Upkeep;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Evicting a million objects takes minutes.
const SILENCE: Duration = Duration::from_secs(600);

/// Whether a command changes what the cache holds, and so needs its server.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Needs {
    Server,
    Directory,
}

/// A refusal by the API, or a failure to reach it.
#[derive(Debug)]
pub struct Refusal {
    pub status: Option<StatusCode>,
    pub detail: String,
}

impl From<Refusal> for Exit {
    fn from(refusal: Refusal) -> Self {
        if refusal.status == Some(StatusCode::BAD_REQUEST) {
            Self::Usage(refusal.detail)
        } else {
            Self::Failure(refusal.detail)
        }
    }
}

impl From<reqwest::Error> for Refusal {
    fn from(error: reqwest::Error) -> Self {
        Self {
            status: None,
            detail: format!("no answer from the server: {}", crate::origin::root_cause(&error)),
        }
    }
}

pub struct Client {
    http: reqwest::Client,
    base: String,
    _socket: Option<ShortPath>,
    /// The cache, where this process has opened it.
    opened: Option<(Arc<Engine>, CancellationToken, tokio::task::JoinHandle<()>)>,
}

impl Client {
    pub async fn local(config: &Config, needs: Needs) -> Result<Self, Exit> {
        let dir = &config.cache_dir;
        let socket = ShortPath::to(&dir.join(SOCKET_NAME)).map_err(Exit::failure)?;
        match std::os::unix::net::UnixStream::connect(&socket.path) {
            Ok(_) => Self::over(socket, None),
            Err(error) if error.kind() == std::io::ErrorKind::PermissionDenied => {
                Err(Exit::Failure(format!(
                    "cannot reach the server of {}: {error}; run this as the server's user",
                    dir.display()
                )))
            }
            Err(_) if needs == Needs::Server => Err(Exit::Failure(format!(
                "no server is running on {}; start `rangecache serve`, or give its --cache-dir",
                dir.display()
            ))),
            Err(_) => Self::open(config).await,
        }
    }

    /// The admin listener at `node`, which is a URL or just `HOST:PORT`.
    pub fn remote(config: &Config, node: &str) -> Result<Self, Exit> {
        let base = if node.contains("://") {
            node.trim_end_matches('/').to_owned()
        } else {
            format!("http://{node}")
        };
        if !reqwest::Url::parse(&base)
            .is_ok_and(|url| matches!(url.scheme(), "http" | "https") && url.password().is_none())
        {
            return Err(Exit::Usage(
                "write --node as HOST:PORT or https://HOST:PORT, naming an admin listener".into(),
            ));
        }
        let mut headers = HeaderMap::new();
        // Stats need no token.
        if config.admin_token_file.exists() {
            let token = Token::read(&config.admin_token_file).map_err(Exit::Failure)?;
            headers.insert(
                header::AUTHORIZATION,
                format!("Bearer {}", token.reveal()).parse().map_err(Exit::failure)?,
            );
        }
        let tls =
            crate::origin::tls::client_config(config.ca_file.as_deref()).map_err(Exit::Failure)?;
        let http = reqwest::Client::builder()
            .tls_backend_preconfigured(tls)
            .no_proxy()
            .default_headers(headers)
            .redirect(reqwest::redirect::Policy::none());
        let http = http
            .connect_timeout(CONNECT_TIMEOUT)
            .read_timeout(SILENCE)
            .build()
            .map_err(Exit::failure)?;
        Ok(Self { http, base, _socket: None, opened: None })
    }

    pub fn name(&self) -> &str {
        &self.base
    }

    /// Serves the API from this process, offline and with no upkeep, on a socket of its own.
    async fn open(located: &Config) -> Result<Self, Exit> {
        super::require_owner(&located.cache_dir)?;
        let last_run =
            Store::last_run(&located.cache_dir, &located.key_file).map_err(Exit::failure)?;
        let config = located.as_last_run(&last_run).map_err(Exit::failure)?;
        let engine = Engine::open(config).map_err(Exit::failure)?;
        let path = located.cache_dir.join("inspect.sock");
        let listener = Listener::unix_anywhere(&path)
            .inspect_err(|_| engine.store.close())
            .map_err(Exit::Failure)?;
        let (upkeep, done) = (Upkeep::new(&engine), CancellationToken::new());
        engine.store.opening().await;
        if engine.store.is_open() {
            upkeep.pins.list().await;
            upkeep.uploads.clone().resume().await;
        }
        let server = tokio::spawn(server::serve(
            engine.clone(),
            Api::new(&engine, upkeep, None),
            vec![listener],
            done.clone(),
        ));
        Self::over(ShortPath::to(&path).map_err(Exit::failure)?, Some((engine, done, server)))
    }

    fn over(
        socket: ShortPath,
        opened: Option<(Arc<Engine>, CancellationToken, tokio::task::JoinHandle<()>)>,
    ) -> Result<Self, Exit> {
        let tls =
            crate::origin::tls::trusting(rustls::RootCertStore::empty()).map_err(Exit::Failure)?;
        let http = reqwest::Client::builder()
            .tls_backend_preconfigured(tls)
            .no_proxy()
            .unix_socket(&*socket.path)
            .build();
        Ok(Self {
            http: http.map_err(Exit::failure)?,
            base: "http://localhost".into(),
            _socket: Some(socket),
            opened,
        })
    }

    pub fn is_stopped(&self) -> bool {
        self.opened.is_some()
    }

    pub async fn close(self) {
        if let Some((engine, done, server)) = self.opened {
            done.cancel();
            server.abort();
            let _ = server.await;
            engine.close().await;
        }
    }

    pub fn request(&self, method: Method, path: &str) -> reqwest::RequestBuilder {
        self.http.request(method, format!("{}{path}", self.base))
    }

    pub async fn send(request: reqwest::RequestBuilder) -> Result<reqwest::Response, Refusal> {
        let response = request.send().await?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let problem: serde_json::Value = response.json().await.unwrap_or_default();
        let detail = problem["detail"]
            .as_str()
            .map_or_else(|| format!("the server answered {status}"), str::to_owned);
        Err(Refusal { status: Some(status), detail })
    }

    pub async fn get<T: DeserializeOwned>(
        &self,
        path: &str,
        query: &impl Serialize,
    ) -> Result<T, Refusal> {
        Ok(Self::send(self.request(Method::GET, path).query(query)).await?.json().await?)
    }

    pub async fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T, Refusal> {
        Ok(Self::send(self.request(Method::POST, path).json(body)).await?.json().await?)
    }

    pub async fn delete<T: DeserializeOwned>(
        &self,
        path: &str,
        query: &impl Serialize,
    ) -> Result<T, Refusal> {
        Ok(Self::send(self.request(Method::DELETE, path).query(query)).await?.json().await?)
    }
}
