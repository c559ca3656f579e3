//! `rangecache serve`: from settings to listeners, and back down on a signal.

use std::fmt::Write as _;

use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use super::logging::Log;
use super::{Exit, print};
use crate::cache::Engine;
use crate::config::Config;
use crate::server::{self, Listener};
use crate::{platform, upkeep};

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
        if let Some(address) = engine.config.admin_listen {
            let listener = Listener::tcp(address, "--admin-listen").map_err(Exit::Failure)?;
            print(
                &listener
                    .tcp_address()
                    .map(|address| format!("rangecache admin on http://{address}\n"))
                    .unwrap_or_default(),
            );
            drop(engine.spawn(crate::admin::serve(engine.clone(), listener)));
        }
        upkeep::start(&engine);
        print(&greeting(&engine.config, &listeners));
        let draining = CancellationToken::new();
        let mut server = tokio::spawn(server::serve(engine.clone(), listeners, draining.clone()));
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

fn greeting(config: &Config, listeners: &[Listener]) -> String {
    let mut text = String::new();
    let mut curl = None;
    if let Some(address) = listeners.iter().find_map(Listener::tcp_address) {
        let _ = writeln!(text, "rangecache listening on http://{address}");
        let host = if address.ip().is_unspecified() {
            format!("localhost:{}", address.port())
        } else {
            address.to_string()
        };
        curl = Some(format!("http://{host}"));
    }
    if let Some(path) = &config.socket {
        let _ = writeln!(text, "rangecache listening on unix:{}", path.display());
        curl.get_or_insert(format!("--unix-socket '{}' http://localhost", path.display()));
    }
    let path = match config.namespaces.last() {
        Some(namespace) if !namespace.is_url_mode() => format!("{}/FILE", namespace.prefix),
        _ => "/https://example.com/".into(),
    };
    let _ = writeln!(text, "Try: curl -i -r 0-99 {}{path}", curl.unwrap_or_default());
    text
}
