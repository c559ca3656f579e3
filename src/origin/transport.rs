//! One request to one server.
//!
//! This is hyper's own client, because a client built on WHATWG URLs rewrites paths and queries,
//! which breaks signatures and the promise that they keep their bytes.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, Method, StatusCode, Uri, header};
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::{Client, Error};
use hyper_util::client::proxy::matcher::Matcher;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use tokio::sync::Notify;

use super::body::{Download, Outgoing, Upload};
use super::call::RedirectChain;
use super::dial::{Connector, Dialler, IsPublic};
use super::failure::{Failure, causes, root_cause};
use super::limit::HostLimits;
use super::url::{host_of, parse_url};
use crate::clock;
use crate::config::{AllowedHost, Config, Namespace};
use crate::metrics::Traffic;
use crate::policy::fields;

pub const MAX_RESPONSE_HEADERS: usize = 256;
const IDLE_CONNECTION: Duration = Duration::from_secs(30);

/// What all namespaces share.
pub struct Network {
    tls: Arc<rustls::ClientConfig>,
    proxies: Arc<Matcher>,
    allowed: Arc<[AllowedHost]>,
    host_limits: HostLimits,
    offline: bool,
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
    pub(super) from_public: bool,
}

pub struct Transport {
    network: Arc<Network>,
    namespace: Arc<Namespace>,
    traffic: Arc<Traffic>,
    /// Two pools, so that a guarded request never rides on a connection that was not judged.
    open: Client<Connector, Outgoing>,
    guarded: Client<Connector, Outgoing>,
}

impl Transport {
    pub fn new(network: Arc<Network>, namespace: Arc<Namespace>, traffic: Arc<Traffic>) -> Self {
        let client = |guard| {
            let tls = HttpsConnector::from((
                Dialler { proxies: network.proxies.clone(), guard },
                network.tls.clone(),
            ));
            Client::builder(TokioExecutor::new())
                .pool_timer(TokioTimer::new())
                .pool_idle_timeout(IDLE_CONNECTION)
                .pool_max_idle_per_host(namespace.origin_connections)
                .http1_max_headers(MAX_RESPONSE_HEADERS)
                .http1_allow_obsolete_multiline_headers_in_responses(true)
                .build(Connector { tls, timeout: namespace.connect_timeout })
        };
        Self {
            open: client(None),
            guarded: client(Some(network.allowed.clone())),
            network,
            namespace,
            traffic,
        }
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
        let repeatable = upload.is_none() && hop.method.is_safe();
        let response = match self.exchange(hop, upload).await {
            // A server may close an idle connection just as it is used again.
            Err(Failure::Broken { .. }) if repeatable => self.exchange(hop, None).await,
            other => other,
        };
        let (mut head, body) =
            response.inspect_err(|_| self.traffic.origin_failures.add(1))?.into_parts();
        self.traffic.origin_latency.observe(began.elapsed());
        fields::remove_hop_by_hop(&mut head.headers);
        Ok(Reply {
            status: head.status,
            headers: head.headers,
            body: Download::new(body, permit, limits.read_timeout, self.traffic.clone()),
            asked_at,
            received_at: clock::now(),
            redirects: RedirectChain::default(),
            from_public: head.extensions.get::<IsPublic>().is_none_or(|public| public.0),
        })
    }

    /// A small document from a server that the configuration trusts.
    pub async fn document(&self, url: &str) -> Result<bytes::Bytes, Failure> {
        let hop = Hop {
            method: Method::GET,
            url: parse_url(url)?,
            headers: HeaderMap::new(),
            guarded: false,
        };
        match self.send(&hop, None).await? {
            reply if reply.status == StatusCode::OK => reply.body.small().await,
            reply => Err(Failure::Unreachable {
                host: host_of(&hop.url),
                cause: format!("it answered {} for {}", reply.status, hop.url.path()),
            }),
        }
    }

    async fn exchange(
        &self,
        hop: &Hop,
        upload: Option<Upload>,
    ) -> Result<http::Response<hyper::body::Incoming>, Failure> {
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
        let mut connected = hyper_util::client::legacy::connect::capture_connection(&mut request);
        let client = if hop.guarded { &self.guarded } else { &self.open };
        let mut response = std::pin::pin!(client.request(request));
        let after = self.namespace.read_timeout;
        let stall = async {
            // Connecting has its own limit.
            connected.wait_for_connection_metadata().await;
            while tokio::time::timeout(after, moved.notified()).await.is_ok() {}
        };
        tokio::select! {
            biased;
            response = &mut response => response.map_err(|error| explain(&error, &hop.url)),
            () = stall => Err(Failure::Timeout { host: host_of(&hop.url), after }),
        }
    }
}

fn explain(error: &Error, url: &Uri) -> Failure {
    let host = host_of(url);
    let cause = root_cause(error);
    let malformed = causes(error)
        .filter_map(|cause| cause.downcast_ref::<hyper::Error>())
        .any(hyper::Error::is_parse);
    match causes(error).find_map(|cause| cause.downcast_ref::<Failure>()) {
        Some(failure) => failure.clone(),
        None if error.is_connect() => Failure::Unreachable { host, cause },
        None if malformed => Failure::BadAnswer(format!("{host} sent {cause}")),
        None => Failure::Broken { host, cause },
    }
}
