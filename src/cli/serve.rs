//! `rangecache serve`: from settings to listeners, and back down on a signal.

use std::fmt::Write as _;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{OptionFuture, join};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::exit::Exit;
use super::logging::Log;
use super::process::runtime;
use super::terminal::print;
use crate::admin::token::Token;
use crate::admin::{Api, SOCKET_NAME};
use crate::cache::{Engine, OpenError};
use crate::config::Config;
use crate::platform;
use crate::server::runs::Runs;
use crate::server::{self, Certificate, Listener, Proxy, S3Service};
use crate::store::StoreError;
use crate::upkeep::Upkeep;

/// How a temporary server says that another has the directory.
pub const IN_USE: u8 = 75;
const WAIT_FOR_FIRST_RUN: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lifetime {
    UntilStopped,
    OfItsRuns,
}

pub fn run(config: Config, lifetime: Lifetime) -> Result<(), Exit> {
    let log = Log::install(config.log_format, config.log_level);
    platform::raise_file_limit();
    let runtime = runtime()?;
    let outcome = runtime.block_on(serve(config, lifetime));
    runtime.shutdown_background();
    log.finish();
    outcome
}

async fn serve(config: Config, lifetime: Lifetime) -> Result<(), Exit> {
    let stop = StopSignals {
        terminate: listen_for(SignalKind::terminate())?,
        interrupt: listen_for(SignalKind::interrupt())?,
    };
    let certificate =
        config.tls.as_ref().map(Certificate::open).transpose().map_err(Exit::Failure)?;
    tokio::spawn(reload_on(listen_for(SignalKind::hangup())?, certificate.clone()));
    // This locks the directory, so a second server stops here, before it touches a socket.
    let engine = Engine::open(config).map_err(|error| match error {
        OpenError::Store(StoreError::InUse(_)) if lifetime == Lifetime::OfItsRuns => {
            Exit::Code(IN_USE)
        }
        error => Exit::failure(error),
    })?;
    let outcome = match Listeners::bind(&engine.config, certificate.as_ref()) {
        Ok(listeners) => {
            serve_until_stopped(&engine, listeners, stop, lifetime).await;
            Ok(())
        }
        Err(error) => Err(Exit::Failure(error)),
    };
    engine.close().await;
    outcome
}

fn listen_for(kind: SignalKind) -> Result<Signal, Exit> {
    signal(kind).map_err(Exit::failure)
}

struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
}

async fn serve_until_stopped(
    engine: &Arc<Engine>,
    listeners: Listeners,
    mut stop: StopSignals,
    lifetime: Lifetime,
) {
    let upkeep = Upkeep::new(engine);
    upkeep.start(engine);
    let draining = CancellationToken::new();
    let proxy = Proxy::new(engine, upkeep.clone());
    let s3 =
        engine.config.s3_listener.as_ref().map(|settings| S3Service::new(engine, &proxy, settings));
    let s3_url = listeners.s3.as_ref().map(|listener| server::reachable(&listener.place()));
    let is_temporary = lifetime == Lifetime::OfItsRuns;
    let runs = Runs::new(&proxy, s3.clone().zip(s3_url), is_temporary, draining.clone());
    runs.resume().await;
    print(&listeners.banner(&engine.config));
    let _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);

    // The admin API stays up while clients drain.
    let api = Api::new(engine, upkeep, listeners.remote).with_runs(runs.clone());
    let admin_ends = CancellationToken::new();
    let admin = server::serve(engine.clone(), api, listeners.admin, admin_ends.clone());
    let admin = engine.tasks.spawn(engine.stopping.clone().run_until_cancelled_owned(admin));
    let s3 = s3.zip(listeners.s3).map(|(service, listener)| {
        server::serve(engine.clone(), service, vec![listener], draining.clone())
    });
    let data = server::serve(engine.clone(), proxy, listeners.data, draining.clone());
    let mut server = tokio::spawn(join(data, OptionFuture::from(s3)));

    // The first signal drains; a second one does not wait for that.
    for _ in 0..2 {
        tokio::select! {
            _ = stop.terminate.recv() => {}
            _ = stop.interrupt.recv() => {}
            _ = &mut server => return,
            () = runs.all_ended(WAIT_FOR_FIRST_RUN) => {
                // The last run has yet to hear how it went.
                admin_ends.cancel();
                let _ = tokio::time::timeout(Duration::from_secs(2), admin).await;
                break;
            }
        }
        tracing::info!("stopping");
        let _ = sd_notify::notify(&[sd_notify::NotifyState::Stopping]);
        draining.cancel();
    }
    server.abort();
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
    s3: Option<Listener>,
    admin: Vec<Listener>,
    /// The URL and token of the admin listener on TCP.
    remote: Option<(String, Token)>,
}

impl Listeners {
    fn bind(config: &Config, certificate: Option<&Arc<Certificate>>) -> Result<Self, String> {
        let tls = certificate.map(Certificate::acceptor).transpose()?;
        // First, so that whoever finds another listener open can run a command at once.
        let socket = Listener::unix_anywhere(&config.cache_dir.join(SOCKET_NAME));
        let data = bind_data(config, tls.as_ref())?;
        let s3 = config
            .s3_listener
            .as_ref()
            .map(|s3| Listener::tcp(s3.address, "--s3-listen", tls.clone()));
        let s3 = s3.transpose()?;
        let mut admin = Vec::new();
        let mut remote = None;
        if let Some(address) = config.admin_listen {
            let tcp = Listener::tcp(address, "--admin-listen", tls.filter(|_| config.admin_tls))?;
            if let Some(url) = tcp.url() {
                remote = Some((url, Token::read_or_create(&config.admin_token_file)?));
            }
            admin.push(tcp);
        }
        match socket {
            Ok(socket) => admin.push(socket),
            // Some file systems hold no sockets, and the proxy works without this one.
            Err(error) => tracing::warn!(error, "commands will not reach this server"),
        }
        Ok(Self { data, s3, admin, remote })
    }

    fn banner(&self, config: &Config) -> String {
        let mut text = String::new();
        let mut curl = None;
        for place in self.data.iter().map(Listener::place) {
            let _ = writeln!(text, "rangecache listening on {place}");
            curl.get_or_insert(place.strip_prefix("unix:").map_or_else(
                || server::reachable(&place),
                |path| format!("--unix-socket '{path}' http://localhost"),
            ));
        }
        if let Some(s3) = &self.s3 {
            let _ = writeln!(text, "rangecache S3 on {}", s3.place());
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

/// The sockets that a service manager hands over, or else the configured ones.
fn bind_data(config: &Config, tls: Option<&TlsAcceptor>) -> Result<Vec<Listener>, String> {
    let inherited = Listener::inherited(tls)?;
    if inherited.iter().any(Listener::reaches_beyond_loopback)
        && let Some(fault) = config.why_not_beyond_loopback()
    {
        return Err(format!("an inherited socket listens beyond loopback: {fault}"));
    }
    if !inherited.is_empty() {
        return Ok(inherited);
    }
    let mut listeners = Vec::new();
    if let Some(address) = config.listen {
        listeners.push(Listener::tcp(address, "--listen", tls.cloned())?);
    }
    if let Some(path) = &config.socket {
        listeners.push(Listener::unix(path, config.socket_mode)?);
    }
    Ok(listeners)
}
