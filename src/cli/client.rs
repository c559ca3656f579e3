//! The way to a cache's admin API: its socket, or the directory itself when no server runs.

use std::sync::Arc;

use http::{HeaderValue, Method, Request, StatusCode, Uri, header};
use http_body_util::Full;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio_util::sync::CancellationToken;

use super::Exit;
use super::connection::{Endpoint, NoAnswer, Response};
use crate::admin::token::Token;
use crate::admin::{Api, SOCKET_NAME};
use crate::cache::Engine;
use crate::config::Config;
use crate::server::{self, Listener, ShortPath};
use crate::store::Store;
use crate::upkeep::Upkeep;

/// A command that fetches or sends needs the server. Any other can open the directory itself.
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

impl From<NoAnswer> for Refusal {
    fn from(NoAnswer(cause): NoAnswer) -> Self {
        Self { status: None, detail: format!("no answer from the server: {cause}") }
    }
}

fn unsendable(error: impl std::fmt::Display) -> Refusal {
    Refusal { status: None, detail: format!("cannot form the request: {error}") }
}

/// Whether `base` is an HTTP URL with no credentials, to which a path can be added.
fn is_listener_url(base: &str) -> bool {
    let Ok(url) = base.parse::<Uri>() else { return false };
    let Some(authority) = url.authority() else { return false };
    // `Uri` takes a port that is out of range for none, which would send the token to port 80.
    let has_usable_port = authority.port().is_some() || authority.as_str() == authority.host();
    matches!(url.scheme_str(), Some("http" | "https"))
        && !authority.host().is_empty()
        && has_usable_port
        && !authority.as_str().contains('@')
        && !base.contains(['?', '#'])
}

pub struct Client {
    endpoint: Endpoint,
    base: String,
    authorization: Option<HeaderValue>,
    /// The cache, where this process has opened it.
    opened: Option<(Arc<Engine>, CancellationToken, tokio::task::JoinHandle<()>)>,
}

impl Client {
    pub async fn local(config: &Config, needs: Needs) -> Result<Self, Exit> {
        let dir = &config.cache_dir;
        let socket = ShortPath::to(&dir.join(SOCKET_NAME)).map_err(Exit::failure)?;
        match std::os::unix::net::UnixStream::connect(&socket.path) {
            Ok(_) => Ok(Self::over(socket, None)),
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
            Err(_) => Self::open(config).await.or_else(|exit| {
                // A server that was just starting may have taken the directory first.
                let started = std::os::unix::net::UnixStream::connect(&socket.path).is_ok();
                if started { Ok(Self::over(socket, None)) } else { Err(exit) }
            }),
        }
    }

    /// The admin listener at `node`, which is a URL or just `HOST:PORT`.
    pub fn remote(config: &Config, node: &str) -> Result<Self, Exit> {
        let base = if node.contains("://") {
            node.trim_end_matches('/').to_owned()
        } else {
            format!("http://{node}")
        };
        if !is_listener_url(&base) {
            return Err(Exit::Usage(
                "write --node as HOST:PORT or https://HOST:PORT, naming an admin listener".into(),
            ));
        }
        let mut authorization = None;
        // Stats need no token.
        if config.admin_token_file.exists() {
            let token = Token::read(&config.admin_token_file).map_err(Exit::Failure)?;
            let bearer = format!("Bearer {}", token.reveal());
            authorization = Some(bearer.parse().map_err(Exit::failure)?);
        }
        let tls =
            crate::origin::tls::client_config(config.ca_file.as_deref()).map_err(Exit::Failure)?;
        Ok(Self { endpoint: Endpoint::network(tls), base, authorization, opened: None })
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
        }
        upkeep.uploads.clone().resume().await;
        let server = tokio::spawn(server::serve(
            engine.clone(),
            Api::new(&engine, upkeep, None),
            vec![listener],
            done.clone(),
        ));
        Ok(Self::over(ShortPath::to(&path).map_err(Exit::failure)?, Some((engine, done, server))))
    }

    fn over(
        socket: ShortPath,
        opened: Option<(Arc<Engine>, CancellationToken, tokio::task::JoinHandle<()>)>,
    ) -> Self {
        let base = "http://localhost".into();
        Self { endpoint: Endpoint::Socket(socket), base, authorization: None, opened }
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

    /// Sends `query` in the URL, and leaves the answer's body to be read.
    pub async fn send_query(
        &self,
        method: Method,
        path: &str,
        query: &impl Serialize,
    ) -> Result<Response, Refusal> {
        let query = serde_urlencoded::to_string(query).map_err(unsendable)?;
        let separator = if query.is_empty() { "" } else { "?" };
        self.send(method, &format!("{path}{separator}{query}"), None).await
    }

    /// Posts `body`, and leaves the answer's body to be read.
    pub async fn send_json(&self, path: &str, body: &impl Serialize) -> Result<Response, Refusal> {
        let json = serde_json::to_vec(body).map_err(unsendable)?;
        self.send(Method::POST, path, Some(json)).await
    }

    async fn send(
        &self,
        method: Method,
        target: &str,
        json: Option<Vec<u8>>,
    ) -> Result<Response, Refusal> {
        let mut request = Request::builder().method(method).uri(format!("{}{target}", self.base));
        if let Some(authorization) = &self.authorization {
            request = request.header(header::AUTHORIZATION, authorization);
        }
        if json.is_some() {
            request = request.header(header::CONTENT_TYPE, "application/json");
        }
        let request = request.body(Full::from(json.unwrap_or_default())).map_err(unsendable)?;
        let response = self.endpoint.send(request).await?;
        let status = response.status;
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
        Ok(self.send_query(Method::GET, path, query).await?.json().await?)
    }

    pub async fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T, Refusal> {
        Ok(self.send_json(path, body).await?.json().await?)
    }

    pub async fn delete<T: DeserializeOwned>(
        &self,
        path: &str,
        query: &impl Serialize,
    ) -> Result<T, Refusal> {
        Ok(self.send_query(Method::DELETE, path, query).await?.json().await?)
    }
}

#[cfg(test)]
mod tests {
    use super::is_listener_url;

    #[test]
    fn a_node_is_an_http_url_with_a_usable_port_and_no_credentials() {
        for url in ["http://node", "HTTPS://node:7879/admin", "http://[::1]:7879", "http://[::1]"] {
            assert!(is_listener_url(url), "{url}");
        }
        for url in [
            "ftp://node",
            "http://",
            "http://:7879",
            "http://node:78790",
            "http://node:admin",
            "http://user:secret@node:7879",
            "http://node/?page",
            "http://node/#top",
        ] {
            assert!(!is_listener_url(url), "{url}");
        }
    }
}
