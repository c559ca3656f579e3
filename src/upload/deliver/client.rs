//! The uploader's requests to the origin about one path.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use bytes::Bytes;
use futures_util::TryStreamExt;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};

use super::conditions::Dialect;
use super::error::UploadError;
use crate::cache::{Engine, Located, Purpose};
use crate::config::Source;
use crate::origin::{Failure, Origin, OriginRequest, Reply, Upload};
use crate::policy::digest::Algorithm;
use crate::policy::fields;
use crate::policy::range::{ContentRange, Span, Spec};
use crate::policy::storable::is_gone;
use crate::policy::target::Target;
use crate::store::Hasher;
use crate::upload::queue::{Identity, PathQueue, Remote};
use crate::upload::read::Composer;

/// What a look at the origin showed.
pub struct Observed {
    /// `Unknown` where the origin does not let the uploader look.
    pub remote: Remote,
    /// The answer to a HEAD that found the object.
    pub reply: Option<Box<Reply>>,
    /// Its validators are those of another URL, and mean nothing to a write (RFC 9110 §8.8.1).
    pub is_redirected: bool,
    /// Only a GET found it.
    pub is_hidden_from_head: bool,
}

impl Observed {
    pub fn without_reply(remote: Remote) -> Self {
        Self { remote, reply: None, is_redirected: false, is_hidden_from_head: false }
    }
}

pub struct OriginClient {
    origin: Arc<Origin>,
    dialect: Arc<Dialect>,
    url: String,
    common_headers: HeaderMap,
}

impl OriginClient {
    pub fn new(
        engine: &Engine,
        origin: Arc<Origin>,
        dialect: Arc<Dialect>,
        object: &Located,
    ) -> Self {
        let request = object.request(None, Purpose::Read, HeaderMap::new());
        let OriginRequest { url, headers, .. } = request.as_sent(engine);
        Self { origin, dialect, url, common_headers: headers }
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    /// The same for another URL at the origin.
    pub fn at(&self, url: String) -> Self {
        Self {
            origin: self.origin.clone(),
            dialect: self.dialect.clone(),
            url,
            common_headers: self.common_headers.clone(),
        }
    }

    pub(super) fn dialect(&self) -> &Dialect {
        &self.dialect
    }

    /// A document about an object in S3, such as `?tagging`.
    pub async fn sub_resource(&self, query: &str) -> Result<Bytes, Failure> {
        match self
            .origin
            .relay_to_s3(&self.call(Method::GET, query, HeaderMap::new()), None)
            .await?
        {
            Ok(reply) => reply.body.small().await,
            Err(refusal) => Err(refusal.error.failure(refusal.status)),
        }
    }

    pub fn base(&self) -> &str {
        self.origin.namespace.source.base()
    }

    pub fn is_s3(&self) -> bool {
        matches!(self.origin.namespace.source, Source::S3(_))
    }

    fn call(&self, method: Method, query: &str, mut headers: HeaderMap) -> OriginRequest {
        headers.extend(self.common_headers.clone());
        let url = format!("{}{query}", self.url);
        OriginRequest::new(method, url, headers)
    }

    pub async fn send(
        &self,
        method: Method,
        query: &str,
        headers: HeaderMap,
        body: Option<Upload>,
    ) -> Result<Reply, Failure> {
        self.origin.forward(&self.call(method, query, headers), body).await
    }

    /// A HEAD, or a GET of a span, past any cache and wherever redirects lead.
    pub async fn read(&self, span: Option<&Span>) -> Result<Reply, Failure> {
        let mut headers = HeaderMap::from_iter([
            (header::ACCEPT_ENCODING, HeaderValue::from_static("identity")),
            (header::CACHE_CONTROL, HeaderValue::from_static("no-cache")),
        ]);
        let Some(span) = span else {
            return self.origin.fetch(&self.call(Method::HEAD, "", headers)).await;
        };
        let range = Spec::Bounded { first: span.start, last: span.end - 1 };
        headers.insert(header::RANGE, range.to_string().parse().map_err(Failure::local)?);
        self.origin.fetch(&self.call(Method::GET, "", headers)).await
    }

    /// Sends a span of a queued state with its Content-Length, and counts it as the path's progress.
    pub async fn put(
        &self,
        path: &Arc<PathQueue>,
        query: &str,
        mut headers: HeaderMap,
        composer: &Composer,
        span: Span,
    ) -> Result<Reply, Failure> {
        headers.insert(header::CONTENT_LENGTH, (span.end - span.start).into());
        // A bucket with Object Lock takes nothing without a checksum, and every provider knows this one.
        if self.is_s3() {
            let (mut hasher, mut pieces) =
                (Hasher::new([Algorithm::Md5]), composer.stream(span.clone()));
            while let Some(piece) = pieces.try_next().await? {
                hasher.update(&piece);
            }
            let md5 =
                BASE64_STANDARD.encode(hasher.finish().into_values().next().unwrap_or_default());
            headers.insert("content-md5", md5.parse().map_err(Failure::local)?);
        }
        let path = path.clone();
        let count = move |piece: &Bytes| path.progress().add_sent_bytes(piece.len() as u64);
        let frames = composer.stream(span).inspect_ok(count).map_ok(Frame::data);
        let body = StreamBody::new(TryStreamExt::map_err(frames, Into::into)).boxed_unsync();
        self.send(Method::PUT, query, headers, Some(body)).await
    }

    /// What the origin holds. A HEAD says nothing final, so where it is refused, or finds nothing
    /// though something is `expected`, a GET of one byte decides.
    pub async fn observe(&self, expected: &Remote) -> Result<Observed, UploadError> {
        let by_head = self.look(None).await?;
        let is_in_doubt = match (&by_head.remote, expected) {
            (Remote::Unknown, _) | (Remote::Absent, Remote::Present(_)) => true,
            (Remote::Present(found), Remote::Present(expected)) => {
                found.length == Some(0) && expected.length.is_some_and(|length| length > 0)
            }
            _ => false,
        };
        if !is_in_doubt || self.is_s3() {
            return Ok(by_head);
        }
        drop(by_head);
        let by_get = self.look(Some(&(0..1))).await?;
        let is_hidden_from_head = matches!(by_get.remote, Remote::Present(_));
        Ok(Observed { reply: None, is_hidden_from_head, ..by_get })
    }

    async fn look(&self, span: Option<&Span>) -> Result<Observed, UploadError> {
        let error = match self.read(span).await {
            Ok(reply) if matches!(reply.status.as_u16(), 200 | 206 | 416) => {
                let length = match reply.status {
                    StatusCode::OK => fields::content_length(&reply.headers),
                    StatusCode::PARTIAL_CONTENT => {
                        ContentRange::of(&reply.headers).and_then(|range| range.length)
                    }
                    _ => Some(0),
                };
                return Ok(Observed {
                    remote: Remote::Present(Identity::of(&reply.headers, length)),
                    is_redirected: reply.redirects.target != Target::Direct,
                    reply: Some(Box::new(reply)),
                    is_hidden_from_head: false,
                });
            }
            Ok(reply) if is_gone(reply.status) => {
                return Ok(Observed::without_reply(Remote::Absent));
            }
            Ok(reply) => UploadError::of_reply(reply).await,
            Err(failure) => failure.into(),
        };
        if error.may_pass() { Err(error) } else { Ok(Observed::without_reply(Remote::Unknown)) }
    }
}
