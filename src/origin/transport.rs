//! One request to one server.
//!
//! This is hyper's own client, because a client built on WHATWG URLs rewrites paths and queries,
//! which breaks signatures and the promise that they keep their bytes.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, Method, StatusCode, Uri, header};
use hyper::body::Incoming;
use hyper_rustls::HttpsConnector;
use hyper_util::client::proxy::matcher::Matcher;
use tokio::sync::Notify;
use tower_service::Service;

use super::body::{Download, Outgoing, Upload};
use super::call::RedirectChain;
use super::connection::Connection;
use super::dial::{Dialler, IsPublic};
use super::failure::{Failure, causes, root_cause};
use super::head::BadHead;
use super::limit::HostLimits;
use super::pacer::Pacer;
use super::pool::Pool;
use super::url::{host_of, parse_url};
use crate::clock;
use crate::config::{AllowedHost, Config, Namespace, is_confidential};
use crate::metrics::Traffic;
use crate::policy::{date, fields, path};

/// A reused connection is suspect once it has been silent for this long, and for `SUSPECT_FACTOR`
/// times as long as its last answer took.
const SUSPECT_AFTER: Duration = Duration::from_secs(3);
const SUSPECT_FACTOR: u32 = 4;

const MAX_DOCUMENT_REDIRECTS: usize = 5;

type Answer = Result<http::Response<Incoming>, Failure>;

/// What all namespaces share.
pub struct Network {
    pub(super) tls: Arc<rustls::ClientConfig>,
    pub(super) proxies: Arc<Matcher>,
    allowed: Arc<[AllowedHost]>,
    host_limits: HostLimits,
    pub(super) offline: bool,
}

impl Network {
    pub fn new(config: &Config) -> Result<Arc<Self>, String> {
        Ok(Arc::new(Self {
            tls: Arc::new(super::tls::client_config(config.ca_file.as_deref())?),
            proxies: Arc::new(Matcher::from_env()),
            allowed: config.allow_hosts.clone().into(),
            host_limits: HostLimits::default(),
            offline: config.offline,
        }))
    }
}

/// A request as it goes on the wire.
#[derive(Clone)]
pub struct Hop {
    pub method: Method,
    pub url: Uri,
    pub headers: HeaderMap,
    /// The URL came from a client or a public server, so it may not lead to a private address.
    pub guarded: bool,
}

pub struct Reply {
    pub status: StatusCode,
    /// End-to-end headers only.
    pub headers: HeaderMap,
    pub body: Download,
    pub asked_at: u64,
    pub received_at: u64,
    pub redirects: RedirectChain,
    pub from_public: bool,
}

impl Reply {
    pub fn retry_after(&self) -> Option<Duration> {
        let text = fields::text(&self.headers, header::RETRY_AFTER)?;
        let seconds = fields::number(text)
            .or_else(|| Some(date::parse(text)?.saturating_sub(self.received_at / 1000)))?;
        Some(Duration::from_secs(seconds))
    }
}

pub struct Transport {
    pub(super) network: Arc<Network>,
    pub(super) namespace: Arc<Namespace>,
    traffic: Arc<Traffic>,
    pacer: Option<Arc<Pacer>>,
    /// Two pools, so that a guarded request never rides on a connection that was not judged.
    pub(super) open: Pool,
    guarded: Pool,
}

impl Transport {
    pub fn new(network: Arc<Network>, namespace: Arc<Namespace>, traffic: Arc<Traffic>) -> Self {
        Self {
            open: Pool::new(namespace.origin_connections),
            guarded: Pool::new(namespace.origin_connections),
            pacer: namespace.origin_rate.map(Pacer::new),
            network,
            namespace,
            traffic,
        }
    }

    /// With other connections and rules, and the same counters and rate.
    pub fn sibling(&self, network: Arc<Network>, namespace: Arc<Namespace>) -> Self {
        let own = Self::new(network, namespace, self.traffic.clone());
        Self { pacer: self.pacer.clone(), ..own }
    }

    /// The way out that a command would have taken by itself.
    pub fn network_with(
        &self,
        tls: rustls::ClientConfig,
        proxies: Option<Matcher>,
        offline: bool,
    ) -> Arc<Network> {
        Arc::new(Network {
            tls: Arc::new(tls),
            proxies: proxies.map_or(self.network.proxies.clone(), Arc::new),
            allowed: self.network.allowed.clone(),
            host_limits: HostLimits::default(),
            offline: offline || self.network.offline,
        })
    }

    pub fn separate_network(&self) -> Arc<Network> {
        let Network { tls, proxies, allowed, offline, .. } = &*self.network;
        Arc::new(Network {
            tls: tls.clone(),
            proxies: proxies.clone(),
            allowed: allowed.clone(),
            host_limits: HostLimits::default(),
            offline: *offline,
        })
    }

    pub async fn send(&self, hop: &Hop, upload: Option<Upload>) -> Result<Reply, Failure> {
        if self.network.offline {
            return Err(Failure::Offline);
        }
        let host = host_of(&hop.url);
        let limits = &self.namespace;
        let permit = self
            .network
            .host_limits
            .acquire(host, limits.origin_connections, limits.queue_timeout)
            .await?;
        let asked_at = clock::now();
        let began = std::time::Instant::now();
        let response = if upload.is_none() && hop.method.is_safe() {
            Box::pin(self.read(hop)).await
        } else {
            Box::pin(self.write(hop, upload)).await
        };
        let (mut head, body) =
            response.inspect_err(|_| self.traffic.origin_failures.add(1))?.into_parts();
        self.traffic.origin_latency.observe(began.elapsed());
        fields::remove_hop_by_hop(&mut head.headers);
        let read_limit = head.extensions.remove().unwrap_or_default();
        let mut body =
            Download::new(body, read_limit, permit, limits.read_timeout, self.traffic.clone());
        if let Some(pacer) = &self.pacer {
            body.limit_pieces(pacer.piece_size());
            body.pace = Some(pacer.join());
        }
        Ok(Reply {
            status: head.status,
            headers: head.headers,
            body,
            asked_at,
            received_at: clock::now(),
            redirects: RedirectChain::default(),
            from_public: head.extensions.get::<IsPublic>().is_none_or(|public| public.0),
        })
    }

    /// A small document from a server that the configuration trusts.
    pub async fn document(&self, url: &str) -> Result<bytes::Bytes, Failure> {
        let mut hop = Hop {
            method: Method::GET,
            url: parse_url(url)?,
            headers: HeaderMap::new(),
            guarded: false,
        };
        for _ in 0..=MAX_DOCUMENT_REDIRECTS {
            let reply = self.send(&hop, None).await?;
            if reply.status == StatusCode::OK {
                return reply.body.small().await;
            }
            let location =
                reply.headers.get(header::LOCATION).filter(|_| reply.status.is_redirection());
            let next = location
                .and_then(|to| path::resolve(&hop.url.to_string(), to.as_bytes())?.parse().ok());
            // Whoever can change a hop can change the document.
            let is_safe = |next: &Uri| {
                next.scheme_str() == Some("https") || (is_confidential(next) && !reply.from_public)
            };
            let Some(next) = next.filter(is_safe) else {
                let cause = format!("it answered {} for {}", reply.status, hop.url.path());
                return Err(Failure::Unreachable { host: host_of(&hop.url), cause });
            };
            (hop.url, hop.guarded) = (next, reply.from_public);
        }
        Err(Failure::BadAnswer("its redirects do not end".into()))
    }

    fn pool(&self, hop: &Hop) -> &Pool {
        if hop.guarded { &self.guarded } else { &self.open }
    }

    /// A request that cannot be repeated never risks an idle connection, which may be dead. It
    /// takes the place of one, so that their number does not grow.
    async fn write(&self, hop: &Hop, upload: Option<Upload>) -> Answer {
        drop(self.pool(hop).take(&hop.url));
        self.exchange_afresh(hop, upload).await
    }

    /// A request that can be repeated, and is sent at most twice.
    async fn read(&self, hop: &Hop) -> Answer {
        let Some(reused) = self.pool(hop).take(&hop.url) else {
            return match self.exchange_afresh(hop, None).await {
                Err(Failure::Broken { .. }) => self.exchange_afresh(hop, None).await,
                answer => answer,
            };
        };
        let patience = SUSPECT_AFTER.max(reused.latency * SUSPECT_FACTOR);
        // A server may say 408 as it closes an idle connection.
        let is_live = |answer: &Answer| {
            answer.as_ref().is_ok_and(|response| response.status() != StatusCode::REQUEST_TIMEOUT)
        };
        let mut first = std::pin::pin!(self.exchange(reused, hop, None));
        let early = match tokio::time::timeout(patience, &mut first).await {
            Ok(answer) if is_live(&answer) => return answer,
            early => early,
        };
        self.pool(hop).close_idle(&hop.url);
        let mut second = std::pin::pin!(self.exchange_afresh(hop, None));
        if early.is_ok() {
            return second.await;
        }
        // The origin may only be slow, and refuse a link's second use, so the first is not given up.
        tokio::select! {
            biased;
            answer = &mut first => if is_live(&answer) { answer } else { second.await },
            answer = &mut second => match answer {
                Ok(response) if response.status().as_u16() < 400 => Ok(response),
                refusal => Some(first.await).filter(is_live).unwrap_or(refusal),
            },
        }
    }

    async fn exchange_afresh(&self, hop: &Hop, upload: Option<Upload>) -> Answer {
        // Boxed, or each request on a kept connection would pay for moving a handshake's state.
        Box::pin(async { self.exchange(self.connect(hop).await?, hop, upload).await }).await
    }

    /// Dials and shakes hands within one time limit.
    async fn connect(&self, hop: &Hop) -> Result<Connection, Failure> {
        let (network, after) = (&self.network, self.namespace.connect_timeout);
        let guard = hop.guarded.then(|| network.allowed.clone());
        let dialler = Dialler { proxies: network.proxies.clone(), guard, timeout: after };
        let connecting = HttpsConnector::from((dialler, network.tls.clone())).call(hop.url.clone());
        let host = host_of(&hop.url);
        match tokio::time::timeout(after, connecting).await {
            Ok(Ok(stream)) => Connection::over(stream).await.map_err(|error| explain(&error, host)),
            Ok(Err(error)) => Err(causes(&*error)
                .find_map(|cause| cause.downcast_ref::<Failure>().cloned())
                .unwrap_or_else(|| Failure::Unreachable { host, cause: root_cause(&*error) })),
            Err(_) => Err(Failure::Timeout { host, after }),
        }
    }

    async fn exchange(
        &self,
        mut connection: Connection,
        hop: &Hop,
        upload: Option<Upload>,
    ) -> Answer {
        let moved = Arc::new(Notify::new());
        let mut request = http::Request::new(Outgoing {
            upload: upload.unwrap_or_default(),
            moved: Some(moved.clone()),
        });
        *request.method_mut() = hop.method.clone();
        *request.uri_mut() = hop.url.clone();
        *request.headers_mut() = hop.headers.clone();
        let proxy = self
            .network
            .proxies
            .intercept(&hop.url)
            .filter(|_| hop.url.scheme_str() == Some("http"));
        if let Some(login) = proxy.as_ref().and_then(|proxy| proxy.basic_auth()) {
            request.headers_mut().insert(header::PROXY_AUTHORIZATION, login.clone());
        }
        let after = self.namespace.read_timeout;
        let stall = async { while tokio::time::timeout(after, moved.notified()).await.is_ok() {} };
        let response = tokio::select! {
            biased;
            response = connection.send(request) => {
                response.map_err(|error| explain(&error, host_of(&hop.url)))?
            }
            () = stall => return Err(Failure::Timeout { host: host_of(&hop.url), after }),
        };
        self.pool(hop).put(&hop.url, connection);
        Ok(response)
    }
}

fn explain(error: &hyper::Error, host: String) -> Failure {
    let cause = root_cause(error);
    let malformed = error.is_parse()
        || causes(error)
            .filter_map(|cause| cause.downcast_ref::<std::io::Error>()?.get_ref())
            .any(|inner| inner.is::<BadHead>());
    match causes(error).find_map(|cause| cause.downcast_ref::<Failure>()) {
        Some(failure) => failure.clone(),
        None if malformed => Failure::BadAnswer(format!("{host} sent {cause}")),
        None => Failure::Broken { host, cause },
    }
}
