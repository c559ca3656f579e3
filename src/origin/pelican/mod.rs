//! A Pelican federation as an origin: discovery, the director, and the servers that it names.

mod directory;

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri, header};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use percent_encoding::utf8_percent_encode;

use super::body::{TRANSFER_STATUS, Upload, upload_of};
use super::call::{OriginRequest, ResolvedUrl};
use super::failure::Failure;
use super::redirect::absolute_location;
use super::transport::{Hop, Reply, Transport};
use super::url::parse_url;
use crate::config::{Federation, is_confidential, split_url};
use crate::policy::range::ContentRange;
use crate::policy::sigv4::NOT_UNRESERVED;
use crate::policy::storable::{is_gone, is_transient_error};
use crate::policy::validator::FACTS;
use crate::policy::{conditional, digest, fields, path};
pub use directory::Directory;

const MAX_SERVERS: usize = 6;
const REDISCOVER: Duration = Duration::from_secs(3600);
/// A server may have to read a whole file to give its checksum.
const CHECKSUM_WAIT: Duration = Duration::from_secs(2);
const MAX_PROPFIND_BYTES: usize = 64 << 10;
const PROPFIND_WAIT: Duration = Duration::from_secs(30);

pub struct Pelican {
    federation: Federation,
    transport: Arc<Transport>,
    director: Mutex<Option<(String, Instant)>>,
    /// Every namespace that the director has listed, as it was last listed.
    pub directory: ArcSwapOption<Directory>,
}

impl Pelican {
    pub fn new(federation: &Federation, transport: &Arc<Transport>) -> Self {
        Self {
            federation: federation.clone(),
            transport: transport.clone(),
            director: Mutex::default(),
            directory: ArcSwapOption::empty(),
        }
    }

    async fn director(&self) -> Result<String, Failure> {
        let known = self.director.lock().clone();
        if let Some((director, _)) = known.as_ref().filter(|(_, at)| at.elapsed() < REDISCOVER) {
            return Ok(director.clone());
        }
        let discover = async {
            let url = format!(
                "https://{}/.well-known/pelican-configuration",
                split_url(&self.federation.base).0
            );
            let document: serde_json::Value =
                serde_json::from_slice(&self.transport.document(&url).await?).unwrap_or_default();
            let director = document["director_endpoint"]
                .as_str()
                .filter(|url| url.parse().is_ok_and(|url| is_confidential(&url)));
            let director = director.ok_or_else(|| {
                Failure::BadAnswer("the federation names no https director_endpoint".into())
            })?;
            Ok(director.trim_end_matches('/').to_owned())
        };
        let director = discover
            .await
            .or_else(|failure: Failure| known.map(|(director, _)| director).ok_or(failure))?;
        *self.director.lock() = Some((director.clone(), Instant::now()));
        Ok(director)
    }

    /// Fetches the list of namespaces, and returns all that are known, in the same form.
    pub async fn refresh(&self) -> Result<Bytes, Failure> {
        let json = self
            .transport
            .document(&format!("{}/api/v2.0/director/listNamespaces", self.director().await?))
            .await?;
        self.adopt(&json)
    }

    pub fn adopt(&self, json: &[u8]) -> Result<Bytes, Failure> {
        let known = self.directory.load_full().unwrap_or_default();
        let (directory, saved) = known.updated(json).map_err(|error| {
            Failure::BadAnswer(format!("the director's list of namespaces: {error}"))
        })?;
        if directory.is_empty() {
            return Err(Failure::BadAnswer("the director lists no namespaces".into()));
        }
        self.directory.store(Some(Arc::new(directory)));
        Ok(saved.into())
    }

    pub async fn send(
        &self,
        call: &OriginRequest,
        upload: Option<Upload>,
    ) -> Result<Reply, Failure> {
        let is_read = matches!(call.method, Method::GET | Method::HEAD);
        if let Some(server) = call.resolved_url.as_ref().filter(|_| is_read)
            && let Some(mut reply) = self
                .ask_server(call, server, None)
                .await
                .ok()
                .filter(|reply| reply.status.is_success())
        {
            self.identify(call, &mut reply).await;
            return Ok(reply);
        }
        let servers = match self.ask_director(call, is_read).await? {
            Ok(servers) => servers,
            Err(refusal) => return Ok(*refusal),
        };
        let mut reply = match upload {
            Some(query) if call.method == "PROPFIND" => {
                self.ask_in_turn(call, &servers, Some(read_query(query).await?)).await?
            }
            None if is_read || call.method == "PROPFIND" => {
                self.ask_in_turn(call, &servers, None).await?
            }
            // A body can be sent only once, and a write must not be tried in two places.
            upload => self.ask_server(call, servers.first().ok_or_else(no_server)?, upload).await?,
        };
        if is_read && reply.status.is_success() {
            self.identify(call, &mut reply).await;
        }
        Ok(reply)
    }

    async fn ask_in_turn(
        &self,
        call: &OriginRequest,
        servers: &[ResolvedUrl],
        body: Option<Bytes>,
    ) -> Result<Reply, Failure> {
        let mut missing = None;
        let mut failed = Err(no_server());
        for server in servers.iter().take(MAX_SERVERS) {
            match self.ask_server(call, server, body.clone().map(upload_of)).await {
                Ok(reply) if is_gone(reply.status) => missing = Some(reply),
                Ok(reply)
                    if reply.status.is_redirection()
                        && reply.status != StatusCode::NOT_MODIFIED =>
                {
                    failed = Err(Failure::BadAnswer(
                        "a server that the director names redirects".into(),
                    ));
                }
                Ok(reply) if !is_transient_error(reply.status) => return Ok(reply),
                outcome => failed = outcome,
            }
        }
        // One server that is down must not turn every absent object into an outage.
        missing.map_or(failed, Ok)
    }

    /// The servers to try in order, or else the director's own answer.
    async fn ask_director(
        &self,
        call: &OriginRequest,
        is_read: bool,
    ) -> Result<Result<Vec<ResolvedUrl>, Box<Reply>>, Failure> {
        let hop = self.director_hop(call, is_read).await?;
        let mut reply = self.transport.send(&hop, None).await?;
        let Some(first) =
            absolute_location(&mut reply, &hop.url).filter(|_| reply.status.is_redirection())
        else {
            if is_read && reply.status.is_success() {
                return Err(Failure::BadAnswer("the director did not redirect".into()));
            }
            return Ok(Err(Box::new(reply)));
        };
        Ok(Ok(named_servers(&reply, first, query_of(call))))
    }

    async fn director_hop(&self, call: &OriginRequest, is_read: bool) -> Result<Hop, Failure> {
        let target = split_url(&call.url).1;
        // With a federation token this is one of the federation's caches, and must not be sent to them.
        let direct = !is_read
            || self.federation.token.is_some()
            || query_of(call).is_some_and(|query| {
                query.split('&').any(|pair| pair.split('=').next() == Some("directread"))
            });
        let url = parse_url(&format!(
            "{}/api/v1.0/director/{}{target}",
            self.director().await?,
            if direct { "origin" } else { "object" }
        ))?;
        let for_director = |name: &&header::HeaderName| {
            matches!(
                name.as_str(),
                "authorization" | "user-agent" | "via" | "depth" | "x-pelican-jobid"
            )
        };
        let headers = call
            .headers
            .iter()
            .filter(|(name, _)| for_director(name))
            .map(|(name, value)| (name.clone(), value.clone()))
            .collect();
        Ok(Hop {
            method: if is_read { Method::GET } else { call.method.clone() },
            url,
            headers,
            guarded: false,
        })
    }

    async fn ask_server(
        &self,
        call: &OriginRequest,
        server: &ResolvedUrl,
        upload: Option<Upload>,
    ) -> Result<Reply, Failure> {
        let mut hop = Hop {
            method: call.method.clone(),
            url: server.url.clone(),
            headers: call.headers.clone(),
            guarded: server.guarded,
        };
        if !is_confidential(&hop.url) {
            hop.headers.remove(header::AUTHORIZATION);
        } else if let Some(token) = &self.federation.token {
            let token = token.reveal().map_err(Failure::Local)?;
            let joint = if hop.url.query().is_some() { '&' } else { '?' };
            hop.url = parse_url(&format!(
                "{}{joint}access_token={}",
                hop.url,
                utf8_percent_encode(&token, NOT_UNRESERVED)
            ))?;
        }
        if call.method == Method::GET {
            hop.headers.insert(header::TE, HeaderValue::from_static("trailers"));
            hop.headers.insert(TRANSFER_STATUS, HeaderValue::from_static("true"));
        }
        let mut reply = self.transport.send(&hop, upload).await?;
        // It could carry the federation's token.
        reply.headers.remove(header::LOCATION);
        reply.redirects.resolved_url = Some(server.clone());
        Ok(reply)
    }

    /// Adds what tells one version from another. XRootD's GET has no ETag and no date, and only its
    /// HEAD gives a checksum or, in version 6, an ETag.
    async fn identify(&self, call: &OriginRequest, reply: &mut Reply) {
        let (mut etag, mut is_late) = (None, false);
        if !call.headers.contains_key(header::IF_RANGE) && !reply.headers.contains_key("digest") {
            let answer =
                self.ask_for_checksum(call, reply.redirects.resolved_url.as_ref(), &reply.headers);
            let answer = tokio::time::timeout(CHECKSUM_WAIT, answer).await;
            is_late = answer.is_err();
            if let Ok(Some(mut head)) = answer {
                reply.headers.extend(
                    head.remove("digest").map(|digest| (HeaderName::from_static("digest"), digest)),
                );
                etag = head.remove(header::ETAG);
            }
        }
        let headers = &mut reply.headers;
        // A cache's Age is that of its file, and no lifetime goes with it.
        if !headers.contains_key(header::CACHE_CONTROL) && !headers.contains_key(header::EXPIRES) {
            headers.remove(header::AGE);
        }
        let names_version = call.method == Method::GET
            && (headers.contains_key(header::ETAG) || headers.contains_key(header::LAST_MODIFIED));
        let Some(length) = whole_length(headers).filter(|_| !names_version) else { return };
        let checksums = digest::stated(headers, false).into_iter();
        let facts: Vec<_> =
            [format!("length={length}")]
                .into_iter()
                .chain(checksums.map(|(algorithm, value)| {
                    format!("{}={}", algorithm.name(), hex::encode(value))
                }))
                .chain(etag.map(|etag| format!("etag={}", hex::encode(etag))))
                // A checksum is slow just after a replacement, so nothing is joined to these bytes.
                .chain(is_late.then(|| format!("unchecked={}", reply.asked_at)))
                .collect();
        headers.extend(
            facts.join(", ").parse().ok().map(|facts| (HeaderName::from_static(FACTS), facts)),
        );
    }

    /// The headers of a HEAD at the same server, if they speak of the same version.
    async fn ask_for_checksum(
        &self,
        call: &OriginRequest,
        server: Option<&ResolvedUrl>,
        got: &HeaderMap,
    ) -> Option<HeaderMap> {
        let server = server?;
        let mut head = OriginRequest { method: Method::HEAD, ..call.clone() };
        for name in conditional::HEADERS.iter().chain([&header::RANGE]) {
            head.headers.remove(name);
        }
        head.headers.insert(
            "want-digest",
            HeaderValue::from_static("crc32c, md5;q=0.5, sha;q=0.3, sha-256;q=0.3, crc32;q=0.3"),
        );
        let answer = self.ask_server(&head, server, None).await.ok()?;
        let same = |name| got.get(&name).is_none_or(|own| answer.headers.get(&name) == Some(own));
        let lengths = whole_length(&answer.headers).zip(whole_length(got));
        let is_same = same(header::ETAG)
            && same(header::LAST_MODIFIED)
            && lengths.is_none_or(|(a, b)| a == b);
        (answer.status == StatusCode::OK && is_same).then_some(answer.headers)
    }
}

fn whole_length(headers: &HeaderMap) -> Option<u64> {
    ContentRange::of(headers).map_or_else(|| fields::content_length(headers), |range| range.length)
}

fn query_of(call: &OriginRequest) -> Option<&str> {
    split_url(&call.url).1.split_once('?').map(|(_, query)| query)
}

/// Where a director's redirect leads, and then the other servers that it lists.
fn named_servers(redirect: &Reply, first: Uri, query: Option<&str>) -> Vec<ResolvedUrl> {
    let with_query = |url: String| match query {
        Some(query) if !url.contains('?') => format!("{url}?{query}"),
        _ => url,
    };
    let others = duplicates(&redirect.headers)
        .into_iter()
        .filter_map(|url| with_query(url).parse::<Uri>().ok())
        .filter(|other| !path::same_origin(other, &first) || other.path() != first.path());
    std::iter::once(first.clone())
        .chain(others)
        .filter_map(without_token)
        .map(|url| ResolvedUrl::replica(url, redirect.from_public))
        .collect()
}

fn no_server() -> Failure {
    Failure::BadAnswer("the director names no server".into())
}

/// The director copies a client's token into its URLs, which are kept for other clients' ranges and
/// may not be https.
fn without_token(url: Uri) -> Option<Uri> {
    path::without_parameters(&url.to_string(), &["authz".into()]).parse().ok()
}

/// The body of a PROPFIND, which each server that is tried needs anew.
async fn read_query(mut upload: Upload) -> Result<Bytes, Failure> {
    let refused = |status, detail: &str| Failure::Refused { status, detail: detail.into() };
    let lost = || refused(StatusCode::BAD_REQUEST, "the body of the PROPFIND did not arrive");
    let mut query = Vec::new();
    let deadline = tokio::time::Instant::now() + PROPFIND_WAIT;
    while let Some(frame) =
        tokio::time::timeout_at(deadline, upload.frame()).await.map_err(|_| lost())?
    {
        query.extend(frame.map_err(|_| lost())?.into_data().unwrap_or_default());
        if query.len() > MAX_PROPFIND_BYTES {
            let detail = format!("a PROPFIND may have at most {MAX_PROPFIND_BYTES} bytes");
            return Err(refused(StatusCode::PAYLOAD_TOO_LARGE, &detail));
        }
    }
    Ok(query.into())
}

/// The URLs of `Link: <URL>; rel="duplicate"; pri=N`, best first (RFC 6249).
fn duplicates(headers: &HeaderMap) -> Vec<String> {
    let lines = headers.get_all(header::LINK).iter().filter_map(|line| line.to_str().ok());
    let links = lines.flat_map(|line| line.split('<').skip(1)).filter_map(|link| {
        let (url, parameters) = link.split_once('>')?;
        let parameter = |name| {
            parameters
                .split([';', ','])
                .find_map(|pair| Some(pair.trim().strip_prefix(name)?.trim_matches('"')))
        };
        (parameter("rel=")? == "duplicate").then(|| {
            (parameter("pri=").and_then(fields::number).unwrap_or(u64::MAX), url.to_owned())
        })
    });
    let mut links: Vec<_> = links.collect();
    links.sort_by_key(|(priority, _)| *priority);
    links.into_iter().map(|(_, url)| url).collect()
}
