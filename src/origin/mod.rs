//! Talking upstream. An `Origin` takes a request for one of its namespace's URLs and returns the
//! reply, after credentials, mirrors and redirects have played their parts.

mod body;
mod call;
mod certificate;
mod connection;
mod dial;
mod failure;
mod head;
mod limit;
mod pacer;
mod pelican;
mod pool;
mod race;
mod raw;
mod redirect;
mod s3;
mod spelling;
pub mod tls;
mod transport;
mod url;
mod verifier;

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::HeaderMap;
use hyper_util::client::proxy::matcher::Matcher;
use parking_lot::Mutex;

pub use body::{BoxError, Download, TRANSFER_STATUS, Upload, upload_of};
pub use call::{OriginRequest, ResolvedUrl};
pub use failure::{Failure, root_cause};
pub use limit::HostCapacity;
pub use pelican::{Directory, Pelican};
pub use raw::{Handshake, Raw};
use redirect::Follower;
pub use s3::{
    ErrorDocument, Refusal as S3Refusal, S3, S3Call, is_bucket_name,
    is_passed_on as is_passed_to_s3, spell_key as spell_s3_key,
};
pub use spelling::spelling_of;
use transport::{Hop, Transport};
pub use transport::{Network, Reply};
use url::parse_url;

use crate::config::{BaseUrl, Namespace, Redirects, Source};
use crate::metrics::Traffic;
use crate::policy::storable::is_transient_error;
use crate::policy::target::without_signature;
use crate::policy::{content, path};

/// How long a mirror stays first choice after the servers before it failed.
const MIRROR_MEMORY: Duration = Duration::from_secs(30);

/// What stands between a URL and the wire.
enum Kind {
    Http,
    S3(Box<s3::S3>),
    Pelican(Pelican),
}

pub struct Origin {
    pub namespace: Arc<Namespace>,
    pub traffic: Arc<Traffic>,
    transport: Arc<Transport>,
    kind: Kind,
    /// The server to try first, counting the origin as 0, and since when.
    preferred: Mutex<(usize, Instant)>,
}

impl Origin {
    pub fn new(network: Arc<Network>, namespace: Arc<Namespace>) -> Self {
        let traffic = Arc::<Traffic>::default();
        let transport = Arc::new(Transport::new(network, namespace.clone(), traffic.clone()));
        let kind = match &namespace.source {
            Source::AnyUrl | Source::Http(_) => Kind::Http,
            Source::S3(bucket) => Kind::S3(Box::new(s3::S3::new(bucket, &transport))),
            Source::Pelican(federation) => Kind::Pelican(Pelican::new(federation, &transport)),
        };
        Self { transport, kind, traffic, namespace, preferred: Mutex::new((0, Instant::now())) }
    }

    /// The same origin with connections of its own, so that uploads never keep clients waiting.
    /// Its reads follow every redirect and ask no mirror, which may be behind.
    pub fn for_uploads(&self, connect_timeout: Duration) -> Self {
        Self::new(
            self.transport.separate_network(),
            Arc::new(Namespace {
                connect_timeout,
                redirects: Redirects::Always,
                mirrors: Vec::new(),
                ..(*self.namespace).clone()
            }),
        )
    }

    /// URL mode's own connections, counters and rate, under the rules for commands.
    pub fn for_runs(&self, namespace: Arc<Namespace>) -> Self {
        self.sibling(self.transport.network.clone(), namespace)
    }

    /// The same for one command, with its own trust and outgoing proxies.
    pub fn for_one_run(
        &self,
        tls: rustls::ClientConfig,
        proxies: Option<Matcher>,
        offline: bool,
    ) -> Self {
        self.sibling(self.transport.network_with(tls, proxies, offline), self.namespace.clone())
    }

    fn sibling(&self, network: Arc<Network>, namespace: Arc<Namespace>) -> Self {
        let transport = Arc::new(self.transport.sibling(network, namespace.clone()));
        Self {
            transport,
            kind: Kind::Http,
            traffic: self.traffic.clone(),
            namespace,
            preferred: Mutex::new((0, Instant::now())),
        }
    }

    pub fn raw(&self) -> Raw<'_> {
        Raw(&self.transport)
    }

    /// A proxy path without the parameters that the namespace ignores.
    pub fn without_ignored<'a>(&self, target: &'a str) -> Cow<'a, str> {
        path::without_parameters(target, &self.namespace.ignore_query)
    }

    /// The name that a presigned URL shares with all others for its object.
    pub fn presigned_name(&self, target: &str) -> Option<String> {
        matches!(self.kind, Kind::Http).then(|| without_signature(&self.without_ignored(target)))?
    }

    /// What an object is stored under.
    pub fn entry_name<'a>(&self, target: &'a str) -> Cow<'a, str> {
        self.presigned_name(target).map_or_else(|| self.without_ignored(target), Cow::Owned)
    }

    pub fn pelican(&self) -> Option<&Pelican> {
        if let Kind::Pelican(pelican) = &self.kind { Some(pelican) } else { None }
    }

    pub fn s3(&self) -> Option<&S3> {
        if let Kind::S3(s3) = &self.kind { Some(s3) } else { None }
    }

    /// Any request to an S3 origin, with the namespace's own headers added.
    pub async fn relay_to_s3(
        &self,
        call: &OriginRequest,
        upload: Option<Upload>,
    ) -> Result<Result<Reply, Box<S3Refusal>>, Failure> {
        let s3 = self.s3().ok_or_else(|| Failure::local("the origin is not a bucket"))?;
        let headers = &self.headers_for(call, None)?;
        s3.relay(S3Call { method: &call.method, url: &call.url, headers }, upload).await
    }

    /// A small document, such as an issuer's keys, with none of the origin's credentials.
    pub async fn document(&self, url: &str) -> Result<bytes::Bytes, Failure> {
        self.transport.document(url).await
    }

    /// A GET or HEAD, from whichever server answers.
    pub async fn fetch(&self, call: &OriginRequest) -> Result<Reply, Failure> {
        let mut reply = self.fetch_anywhere(call).await?;
        if let Some(pace) = &mut reply.body.pace {
            pace.is_background = call.is_background;
        }
        if matches!((&self.kind, reply.status.as_u16()), (Kind::Http, 200 | 206))
            && let Some(digest) =
                content::named(&call.url, &reply.headers).or(call.content_digest.clone())
        {
            content::label(&mut reply.headers, &digest);
        }
        Ok(reply)
    }

    async fn fetch_anywhere(&self, call: &OriginRequest) -> Result<Reply, Failure> {
        if let Some(reply) = self.try_resolved_url(call).await {
            return Ok(reply);
        }
        let follower = Follower { transport: &self.transport, namespace: &self.namespace };
        let first = self.first_choice();
        let servers = self.namespace.mirrors.len() + 1;
        let mut server = first;
        loop {
            let outcome = match (&self.kind, server) {
                (Kind::Http, _) | (_, 1..) => {
                    follower
                        .follow(self.first_hop(call, server)?, call.validators_of.as_ref())
                        .await
                }
                _ => Box::pin(self.forward(call, None)).await,
            };
            let failed = match &outcome {
                Ok(reply) => is_transient_error(reply.status),
                Err(Failure::Refused { status, .. }) => is_transient_error(*status),
                Err(failure) => failure.is_outage() || matches!(failure, Failure::BadAnswer(_)),
            };
            if !failed && server != first {
                *self.preferred.lock() = (server, Instant::now());
            }
            server = (server + 1) % servers;
            if !failed || server == first {
                return outcome;
            }
        }
    }

    /// Goes straight to where the last redirect led. Any trouble may mean that a signature
    /// expired, so it gives None and the first URL is asked again.
    async fn try_resolved_url(&self, call: &OriginRequest) -> Option<Reply> {
        let resolved_url = call.resolved_url.as_ref().filter(|_| self.pelican().is_none())?;
        let mut headers = redirect::without_credentials(&call.headers);
        headers.extend(resolved_url.cookie.clone().map(|cookie| (http::header::COOKIE, cookie)));
        let hop = Hop {
            method: call.method.clone(),
            url: resolved_url.url.clone(),
            headers,
            guarded: resolved_url.guarded,
        };
        let mut reply =
            self.transport.send(&hop, None).await.ok().filter(|reply| reply.status.is_success())?;
        reply.redirects.resolved_url = Some(resolved_url.clone());
        reply.redirects.target = resolved_url.target.clone();
        reply.redirects.cross_origin = resolved_url.cookie.is_none();
        Some(reply)
    }

    /// Any request, to the origin alone and with no redirect followed.
    pub async fn forward(
        &self,
        call: &OriginRequest,
        upload: Option<Upload>,
    ) -> Result<Reply, Failure> {
        match &self.kind {
            Kind::S3(s3) => {
                let headers = &self.headers_for(call, None)?;
                s3.send(S3Call { method: &call.method, url: &call.url, headers }, upload).await
            }
            Kind::Pelican(pelican) => {
                pelican
                    .send(
                        &OriginRequest { headers: self.headers_for(call, None)?, ..call.clone() },
                        upload,
                    )
                    .await
            }
            Kind::Http => {
                let hop = self.first_hop(call, 0)?;
                let mut reply = self.transport.send(&hop, upload).await?;
                redirect::absolute_location(&mut reply, &hop.url);
                Ok(reply)
            }
        }
    }

    /// A request that the client signed, with nothing added that could void or replace the signature.
    pub async fn forward_signed(
        &self,
        call: OriginRequest,
        upload: Option<Upload>,
    ) -> Result<Reply, Failure> {
        let hop = Hop {
            url: if let Kind::S3(s3) = &self.kind {
                s3.address(&call.url)?
            } else {
                parse_url(&call.url)?
            },
            method: call.method,
            headers: call.headers,
            guarded: self.namespace.is_guarded(),
        };
        self.transport.send(&hop, upload).await
    }

    /// Has the next server tried first, after a transfer from this one broke.
    pub fn prefer_next_server(&self) {
        let next = (self.first_choice() + 1) % (self.namespace.mirrors.len() + 1);
        *self.preferred.lock() = (next, Instant::now());
    }

    fn first_choice(&self) -> usize {
        let (server, since) = *self.preferred.lock();
        if since.elapsed() < MIRROR_MEMORY { server } else { 0 }
    }

    fn first_hop(&self, call: &OriginRequest, server: usize) -> Result<Hop, Failure> {
        let namespace = &self.namespace;
        let base: Option<&BaseUrl> = match (&namespace.source, server) {
            (Source::AnyUrl, _) => None,
            (Source::Http(origin), 0) => Some(origin),
            (_, mirror) => namespace.mirrors.get(mirror.wrapping_sub(1)),
        };
        let rest = call.url.get(namespace.source.base().len()..).unwrap_or_default();
        let url = parse_url(&format!("{}{rest}", base.map_or("", |base| &base.url)))?;
        Ok(Hop {
            method: call.method.clone(),
            url,
            headers: self.headers_for(call, base)?,
            guarded: namespace.is_guarded(),
        })
    }

    fn headers_for(
        &self,
        call: &OriginRequest,
        base: Option<&BaseUrl>,
    ) -> Result<HeaderMap, Failure> {
        let mut added = HeaderMap::new();
        for header in base.into_iter().flat_map(|base| &base.login).chain(&self.namespace.headers) {
            added.append(&header.name, header.value().map_err(Failure::Local)?);
        }
        let mut headers = call.headers.clone();
        crate::policy::fields::overlay(&mut headers, &added);
        Ok(headers)
    }
}
