//! `rangecache serve`: from settings to listeners, and back down on a signal.

use std::fmt::Write as _;
use std::net::SocketAddr;

use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use super::logging::Log;
use super::{Exit, print};
use crate::admin::token::Token;
use crate::admin::{Api, SOCKET_NAME};
use crate::cache::Engine;
use crate::config::Config;
use crate::platform;
use crate::server::{self, Listener};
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
    let mut terminate = signal(SignalKind::terminate()).map_err(Exit::failure)?;
    let mut interrupt = signal(SignalKind::interrupt()).map_err(Exit::failure)?;
    let engine = Engine::open(config).map_err(Exit::failure)?;
    let served = async {
        let listeners = bind(&engine.config).map_err(Exit::Failure)?;
        let (admin_listeners, remote) = bind_admin(&engine.config).map_err(Exit::Failure)?;
        let upkeep = Upkeep::new(&engine);
        upkeep.start(&engine);
        print(&greeting(&engine.config, &listeners, remote.as_ref().map(|remote| remote.0)));
        let draining = CancellationToken::new();
        // The admin API stays up while clients drain.
        drop(engine.spawn(server::serve(
            engine.clone(),
            Api::new(&engine, upkeep, remote),
            admin_listeners,
            CancellationToken::new(),
        )));
        let mut server = tokio::spawn(server::serve(
            engine.clone(),
            engine.clone(),
            listeners,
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
            draining.cancel();
        }
        server.abort();
        Ok(())
    };
    let outcome = served.await;
    engine.close().await;
    outcome
}

fn bind(config: &Config) -> Result<Vec<Listener>, String> {
    let tcp = config.listen.map(|address| Listener::tcp(address, "--listen"));
    let unix = config.socket.iter().map(|path| Listener::unix(path, config.socket_mode));
    tcp.into_iter().chain(unix).collect()
}

type Remote = Option<(SocketAddr, Token)>;

fn bind_admin(config: &Config) -> Result<(Vec<Listener>, Remote), String> {
    let tcp =
        config.admin_listen.map(|address| Listener::tcp(address, "--admin-listen")).transpose()?;
    let with_token =
        |address| Token::read_or_create(&config.admin_token_file).map(|token| (address, token));
    let remote = tcp.as_ref().and_then(Listener::tcp_address).map(with_token).transpose()?;
    // Some file systems hold no sockets, and the proxy works without this one.
    let socket = Listener::unix_anywhere(&config.cache_dir.join(SOCKET_NAME))
        .inspect_err(|error| tracing::warn!(error, "commands will not reach this server"));
    Ok((tcp.into_iter().chain(socket).collect(), remote))
}

fn greeting(config: &Config, listeners: &[Listener], admin: Option<SocketAddr>) -> String {
    let mut text = String::new();
    let mut curl = None;
    if let Some(address) = listeners.iter().find_map(Listener::tcp_address) {
        let _ = writeln!(text, "rangecache listening on http://{address}");
        curl = Some(format!("http://{}", server::reachable(address)));
    }
    if let Some(path) = &config.socket {
        let _ = writeln!(text, "rangecache listening on unix:{}", path.display());
        curl.get_or_insert(format!("--unix-socket '{}' http://localhost", path.display()));
    }
    if let Some(address) = admin {
        let _ = writeln!(text, "rangecache admin on http://{address}");
    }
    let path = match config.namespaces.last() {
        Some(namespace) if !namespace.is_url_mode() => format!("{}/FILE", namespace.prefix),
        _ => "/https://example.com/".into(),
    };
    let _ = writeln!(text, "Try: curl -i -r 0-99 {}{path}", curl.unwrap_or_default());
    text
}
