//! `rangecache serve`: from settings to listeners, and back down on a signal.

use std::fmt::Write as _;
use std::sync::Arc;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio_util::sync::CancellationToken;

use super::logging::Log;
use super::{Exit, print};
use crate::admin::token::Token;
use crate::admin::{Api, SOCKET_NAME};
use crate::cache::Engine;
use crate::config::Config;
use crate::platform;
use crate::server::{self, Certificate, Listener, Proxy};
use crate::upkeep::Upkeep;

pub fn run(config: Config) -> Result<(), Exit> {
    let log = Log::install(config.log_format, config.log_level);
    platform::raise_file_limit();
    let runtime = super::runtime()?;
    let outcome = runtime.block_on(serve(config));
    runtime.shutdown_background();
    log.finish();
    outcome
}

async fn serve(config: Config) -> Result<(), Exit> {
    let listen_for = |kind| signal(kind).map_err(Exit::failure);
    let (mut terminate, mut interrupt) =
        (listen_for(SignalKind::terminate())?, listen_for(SignalKind::interrupt())?);
    let certificate =
        config.tls.as_ref().map(Certificate::open).transpose().map_err(Exit::Failure)?;
    tokio::spawn(reload_on(listen_for(SignalKind::hangup())?, certificate.clone()));
    let engine = Engine::open(config).map_err(Exit::failure)?;
    let served = async {
        let listeners =
            Listeners::bind(&engine.config, certificate.as_ref()).map_err(Exit::Failure)?;
        let upkeep = Upkeep::new(&engine);
        upkeep.start(&engine);
        print(&listeners.greeting(&engine.config));
        let _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);
        // The admin API stays up while clients drain.
        let api = Api::new(&engine, upkeep.clone(), listeners.remote);
        drop(engine.spawn(server::serve(
            engine.clone(),
            api,
            listeners.admin,
            CancellationToken::new(),
        )));
        let draining = CancellationToken::new();
        let mut server = tokio::spawn(server::serve(
            engine.clone(),
            Proxy::new(&engine, upkeep),
            listeners.data,
            draining.clone(),
        ));
        // The first signal drains; a second one does not wait for that.
        for _ in 0..2 {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
                _ = &mut server => return Ok(()),
            }
            tracing::info!("stopping");
            let _ = sd_notify::notify(&[sd_notify::NotifyState::Stopping]);
            draining.cancel();
        }
        server.abort();
        Ok(())
    };
    let outcome = served.await;
    engine.close().await;
    outcome
}

async fn reload_on(mut hangup: Signal, certificate: Option<Arc<Certificate>>) {
    while hangup.recv().await.is_some() {
        match certificate.as_ref().map(|certificate| certificate.reload()) {
            Some(Ok(())) => tracing::info!("reloaded the certificate"),
            Some(Err(error)) => tracing::error!(error, "keeping the old certificate"),
            None => tracing::info!("there is no certificate to reload"),
        }
    }
}

struct Listeners {
    data: Vec<Listener>,
    admin: Vec<Listener>,
    /// The URL and token of the admin listener on TCP.
    remote: Option<(String, Token)>,
}

impl Listeners {
    fn bind(config: &Config, certificate: Option<&Arc<Certificate>>) -> Result<Self, String> {
        let tls = certificate.map(Certificate::acceptor).transpose()?;
        let inherited = Listener::inherited(tls.as_ref())?;
        if let Some(fault) = config
            .why_not_beyond_loopback()
            .filter(|_| inherited.iter().any(Listener::reaches_beyond_loopback))
        {
            return Err(format!("an inherited socket listens beyond loopback: {fault}"));
        }
        let tcp = config
            .listen
            .into_iter()
            .map(|address| Listener::tcp(address, "--listen", tls.clone()));
        let unix = config.socket.iter().map(|path| Listener::unix(path, config.socket_mode));
        let data = if inherited.is_empty() {
            tcp.chain(unix).collect::<Result<_, _>>()?
        } else {
            inherited
        };

        let tcp = config
            .admin_listen
            .map(|address| {
                Listener::tcp(address, "--admin-listen", tls.filter(|_| config.admin_tls))
            })
            .transpose()?;
        let with_token =
            |url| Token::read_or_create(&config.admin_token_file).map(|token| (url, token));
        let remote = tcp.as_ref().and_then(Listener::url).map(with_token).transpose()?;
        // Some file systems hold no sockets, and the proxy works without this one.
        let socket = Listener::unix_anywhere(&config.cache_dir.join(SOCKET_NAME))
            .inspect_err(|error| tracing::warn!(error, "commands will not reach this server"));
        Ok(Self { data, admin: tcp.into_iter().chain(socket).collect(), remote })
    }

    fn greeting(&self, config: &Config) -> String {
        let mut text = String::new();
        let mut curl = None;
        for place in self.data.iter().map(Listener::place) {
            let _ = writeln!(text, "rangecache listening on {place}");
            curl.get_or_insert(place.strip_prefix("unix:").map_or_else(
                || server::reachable(&place),
                |path| format!("--unix-socket '{path}' http://localhost"),
            ));
        }
        if let Some((url, _)) = &self.remote {
            let _ = writeln!(text, "rangecache admin on {url}");
        }
        let path = match config.namespaces.last() {
            Some(namespace) if !namespace.is_url_mode() => format!("{}/FILE", namespace.prefix),
            _ => "/https://example.com/".into(),
        };
        let _ = writeln!(text, "Try: curl -i -r 0-99 {}{path}", curl.unwrap_or_default());
        text
    }
}
