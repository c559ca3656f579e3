//! The proxy for the commands of `run` and `env`.
//!
//! It has a loopback port of its own. Each [`Run`] gets a password, which also selects whom it
//! trusts and what it records. `connect` opens tunnels, and `exchange` answers requests.

mod authority;
mod connect;
mod exchange;
mod opening;
mod refusals;
mod run;
mod tunnel;

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use http::StatusCode;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::listen::Listener;
use super::s3::S3Service;
use super::service::Proxy;
use super::{Handler, serve};
use crate::cache::{Engine, Problem};
use crate::origin::Failure;
use authority::Authority;
use connect::Gate;
use exchange::Buckets;
use refusals::Refusals;
use run::Run;
pub use run::{Grant, Proxies, Summary, Surroundings, Wish};

/// The user name that goes with every password.
pub const USER: &str = "rangecache";
const STATE_FILE: &str = "logins";
const LOGINS_KEPT: usize = 16;

/// What keeps the variables of `env` good across a restart.
#[derive(Default, Serialize, Deserialize)]
struct Saved {
    port: u16,
    /// By password, the oldest first.
    logins: Vec<(String, Surroundings)>,
}

/// What is made at the first use.
struct Started {
    authority: Arc<Authority>,
    saved: Saved,
}

#[derive(Clone, Copy, Default)]
struct Census {
    running: usize,
    has_had_any: bool,
    is_closed: bool,
}

pub struct Runs {
    engine: Arc<Engine>,
    proxy: Arc<Proxy>,
    /// The S3 listener and its URL.
    s3: Option<(Arc<S3Service>, String)>,
    /// The server stops when its last run ends.
    is_temporary: bool,
    draining: CancellationToken,
    started: tokio::sync::Mutex<Option<Started>>,
    /// By the hash of their passwords, so that the time of a look-up tells nothing.
    runs: Mutex<HashMap<[u8; 32], Arc<Run>>>,
    refusals: Refusals,
    census: watch::Sender<Census>,
}

/// A run lasts until this is dropped.
pub struct Lease {
    runs: Arc<Runs>,
    password: String,
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.runs.remove(&self.password);
    }
}

fn hash(password: &str) -> [u8; 32] {
    Sha256::digest(password).into()
}

fn loopback(port: u16) -> Result<(Listener, u16), Problem> {
    let listener =
        Listener::tcp(SocketAddr::from((Ipv4Addr::LOCALHOST, port)), "another port", None);
    let listener = listener.map_err(Failure::local)?;
    let port = listener.url().and_then(|url| url.rsplit(':').next()?.parse().ok());
    Ok((listener, port.unwrap_or_default()))
}

impl Runs {
    pub fn new(
        proxy: &Arc<Proxy>,
        s3: Option<(Arc<S3Service>, String)>,
        is_temporary: bool,
        draining: CancellationToken,
    ) -> Arc<Self> {
        Arc::new(Self {
            engine: proxy.engine.clone(),
            proxy: proxy.clone(),
            s3,
            is_temporary,
            draining,
            started: tokio::sync::Mutex::default(),
            runs: Mutex::default(),
            refusals: Refusals::load(&proxy.engine),
            census: watch::Sender::default(),
        })
    }

    /// Listens again for the shells that `env` has set up.
    pub async fn resume(self: &Arc<Self>) {
        if self.engine.store.read_state_file(STATE_FILE).is_some()
            && let Err(problem) = self.start(&mut *self.started.lock().await)
        {
            tracing::warn!(error = problem.detail, "cannot serve the shells of `rangecache env`");
        }
    }

    fn start<'a>(
        self: &Arc<Self>,
        slot: &'a mut Option<Started>,
    ) -> Result<&'a mut Started, Problem> {
        let started = match slot.take() {
            Some(started) => started,
            None => {
                let store = &self.engine.store;
                let authority = Arc::new(Authority::open(store).map_err(Failure::local)?);
                let saved = store.read_state_file(STATE_FILE);
                let mut saved: Saved =
                    saved.and_then(|json| serde_json::from_slice(&json).ok()).unwrap_or_default();
                let listener;
                (listener, saved.port) = loopback(saved.port).or_else(|_| {
                    tracing::warn!(
                        "the port that `rangecache env` gave out is taken; run it again"
                    );
                    loopback(0)
                })?;
                for (password, surroundings) in &saved.logins {
                    let wish = Wish { surroundings: surroundings.clone(), ..Wish::default() };
                    let run = Run::new(&self.engine, &authority, wish, None)?;
                    self.runs.lock().insert(hash(password), Arc::new(run));
                }
                self.listen(Gate::new(self), listener, self.draining.clone());
                Started { authority, saved }
            }
        };
        Ok(slot.insert(started))
    }

    fn listen(&self, handler: impl Handler, listener: Listener, until: CancellationToken) {
        self.engine.spawn(serve(self.engine.clone(), handler, vec![listener], until));
    }

    /// The run that a Proxy-Authorization header names.
    fn find(&self, authorization: &[u8]) -> Option<Arc<Run>> {
        let (scheme, encoded) = std::str::from_utf8(authorization).ok()?.trim().split_once(' ')?;
        let login = String::from_utf8(BASE64_STANDARD.decode(encoded.trim()).ok()?).ok()?;
        let (_, password) =
            login.split_once(':').filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
        self.runs.lock().get(&hash(password)).cloned()
    }

    /// Within another run, or in a shell of `env`, the way out is that one's.
    fn inherit(&self, surroundings: &mut Surroundings) {
        let proxies = surroundings.proxies.as_ref();
        let Some(password) = proxies.and_then(Proxies::own_password) else { return };
        let outer = self.runs.lock().get(&hash(password)).cloned();
        surroundings.proxies = outer.and_then(|outer| outer.proxies.clone());
    }

    pub async fn begin(self: &Arc<Self>, mut wish: Wish) -> Result<(Grant, Lease), Problem> {
        let collections = self.proxy.upkeep.pins.collections().await;
        wish.offline |= self.engine.config.offline;
        let recorder = match &wish.pin {
            Some(name) if wish.offline && !collections.has(name) => {
                let detail =
                    format!("nothing is pinned as {name}; run the command without --offline first");
                return Err(Problem::new(StatusCode::NOT_FOUND, detail));
            }
            Some(name) if !wish.offline => Some(collections.recorder(name)?),
            _ => None,
        };
        let mut slot = self.started.lock().await;
        let started = self.start(&mut slot)?;
        self.inherit(&mut wish.surroundings);
        let run = Arc::new(Run::new(&self.engine, &started.authority, wish, recorder)?);
        let mut grant = started.grant(new_password()?);
        let s3 = self
            .s3
            .as_ref()
            .map(|(service, _)| loopback(0).map(|bound| (service, bound)))
            .transpose()?;
        let is_counted = self.census.send_if_modified(|census| {
            census.running += usize::from(!census.is_closed);
            census.has_had_any = true;
            !census.is_closed
        });
        if !is_counted {
            return Err(Problem::new(StatusCode::GONE, "the server is stopping"));
        }
        if let Some((service, (listener, port))) = s3 {
            let buckets =
                Buckets { runs: self.clone(), run: run.clone(), service: service.clone() };
            self.listen(buckets, listener, run.ended.clone());
            grant.s3_endpoint = Some(format!("http://127.0.0.1:{port}"));
        }
        self.runs.lock().insert(hash(&grant.password), run);
        let lease = Lease { runs: self.clone(), password: grant.password.clone() };
        Ok((grant, lease))
    }

    /// Saves what the run has recorded.
    pub async fn end(&self, password: &str) -> Result<Summary, Problem> {
        let run = self.runs.lock().get(&hash(password)).cloned();
        let run = run.ok_or_else(|| {
            Problem::new(StatusCode::NOT_FOUND, "the server was restarted during the command")
        })?;
        let summary = run.finish().await;
        self.remove(password);
        Ok(Summary { server_stops: self.census.borrow().is_closed, ..summary })
    }

    fn remove(&self, password: &str) {
        let Some(run) = self.runs.lock().remove(&hash(password)) else { return };
        run.ended.cancel();
        self.census.send_modify(|census| census.running = census.running.saturating_sub(1));
        self.stop_if_idle();
    }

    /// Returns when a temporary server has served its last run, or has waited in vain for its first.
    pub async fn all_ended(&self, patience: std::time::Duration) {
        let mut census = self.census.subscribe();
        let is_decided = |census: &Census| census.has_had_any || census.is_closed;
        if tokio::time::timeout(patience, census.wait_for(is_decided)).await.is_err() {
            self.stop_if_idle();
        }
        let _ = census.wait_for(|census| census.is_closed).await;
    }

    /// True if the server is temporary and has no run.
    pub fn stop_if_idle(&self) -> bool {
        self.census
            .send_modify(|census| census.is_closed |= self.is_temporary && census.running == 0);
        self.census.borrow().is_closed
    }

    /// A password that lasts, for a shell.
    pub async fn log_in(
        self: &Arc<Self>,
        mut surroundings: Surroundings,
    ) -> Result<Grant, Problem> {
        if self.is_temporary {
            let detail = "this server stops with its last `rangecache run`; start `rangecache serve` after that";
            return Err(Problem::new(StatusCode::CONFLICT, detail));
        }
        let mut slot = self.started.lock().await;
        let started = self.start(&mut slot)?;
        self.inherit(&mut surroundings);
        surroundings.roots.retain(|root| root != started.authority.pem());
        let logins = &mut started.saved.logins;
        let password = match logins.iter().position(|(_, known)| *known == surroundings) {
            Some(place) => logins.remove(place).0,
            None => {
                let wish = Wish { surroundings: surroundings.clone(), ..Wish::default() };
                let (run, password) =
                    (Run::new(&self.engine, &started.authority, wish, None)?, new_password()?);
                self.runs.lock().insert(hash(&password), Arc::new(run));
                password
            }
        };
        logins.push((password.clone(), surroundings));
        self.keep_logins(&mut started.saved, LOGINS_KEPT).await?;
        let s3_endpoint = self.s3.as_ref().map(|(_, url)| url.clone());
        Ok(Grant { s3_endpoint, ..started.grant(password) })
    }

    async fn keep_logins(&self, saved: &mut Saved, count: usize) -> Result<(), Problem> {
        for (password, _) in saved.logins.drain(..saved.logins.len().saturating_sub(count)) {
            self.runs.lock().remove(&hash(&password));
        }
        let json = serde_json::to_vec(saved).map_err(Failure::local)?;
        let written = self.engine.on_disk(move |store| store.save_state_file(STATE_FILE, &json));
        Ok(written.await?.map_err(Failure::local)?)
    }

    /// Commands that are running keep the old one. The passwords of `env` end.
    pub async fn replace_authority(self: &Arc<Self>) -> Result<(), Problem> {
        let mut slot = self.started.lock().await;
        let created = self.engine.on_disk(Authority::create).await?.map_err(Failure::local)?;
        let started = self.start(&mut slot)?;
        started.authority = Arc::new(created);
        self.keep_logins(&mut started.saved, 0).await
    }
}

fn new_password() -> Result<String, Problem> {
    Ok(hex::encode(crate::store::random::<16>().map_err(Failure::local)?))
}

impl Started {
    fn grant(&self, password: String) -> Grant {
        Grant {
            port: self.saved.port,
            password,
            authority: self.authority.pem().into(),
            s3_endpoint: None,
        }
    }
}
