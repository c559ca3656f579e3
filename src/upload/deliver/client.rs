//! The uploader's requests to the origin of one path.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};

use super::error::UploadError;
use crate::cache::Engine;
use crate::config::Source;
use crate::origin::{Failure, Origin, OriginRequest, Reply, Upload};
use crate::policy::fields;
use crate::policy::range::Span;
use crate::policy::storable::is_gone;
use crate::upload::queue::{Identity, PathQueue, Remote};
use crate::upload::read::Composer;

/// What a HEAD showed.
pub struct Observed {
    /// `Unknown` where the origin does not let the uploader look.
    pub remote: Remote,
    pub reply: Option<Box<Reply>>,
}

impl Observed {
    pub fn without_reply(remote: Remote) -> Self {
        Self { remote, reply: None }
    }
}

pub struct OriginClient {
    origin: Arc<Origin>,
    url: String,
    common_headers: HeaderMap,
    path: Arc<PathQueue>,
}

impl OriginClient {
    pub fn new(engine: &Engine, origin: Arc<Origin>, path: &Arc<PathQueue>) -> Self {
        let OriginRequest { url, headers, .. } = path.own_request().as_sent(engine);
        Self { origin, url, common_headers: headers, path: path.clone() }
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    pub fn is_s3(&self) -> bool {
        matches!(self.origin.namespace.source, Source::S3(_))
    }

    pub async fn send(
        &self,
        method: Method,
        query: &str,
        mut headers: HeaderMap,
        body: Option<Upload>,
    ) -> Result<Reply, Failure> {
        headers.extend(self.common_headers.clone());
        let call = OriginRequest {
            method,
            url: format!("{}{query}", self.url),
            headers,
            resolved_url: None,
            validators_of: None,
        };
        self.origin.forward(&call, body).await
    }

    /// Sends a span of a queued state with its Content-Length, and counts it as progress.
    pub async fn put(
        &self,
        query: &str,
        mut headers: HeaderMap,
        composer: &Composer,
        span: Span,
    ) -> Result<Reply, Failure> {
        headers.insert(header::CONTENT_LENGTH, (span.end - span.start).into());
        self.send(Method::PUT, query, headers, Some(self.body(composer, span))).await
    }

    fn body(&self, composer: &Composer, span: Span) -> Upload {
        let path = self.path.clone();
        let count = move |piece: &Bytes| path.progress().add_sent_bytes(piece.len() as u64);
        let frames = composer.stream(span).inspect_ok(count).map_ok(Frame::data);
        StreamBody::new(TryStreamExt::map_err(frames, Into::into)).boxed_unsync()
    }

    pub async fn head(&self) -> Result<Observed, UploadError> {
        let plain = HeaderMap::from_iter([
            (header::ACCEPT_ENCODING, HeaderValue::from_static("identity")),
            (header::CACHE_CONTROL, HeaderValue::from_static("no-cache")),
        ]);
        let error = match self.send(Method::HEAD, "", plain, None).await {
            Ok(reply) if reply.status == StatusCode::OK => {
                let identity = Identity::of(&reply.headers, fields::content_length(&reply.headers));
                return Ok(Observed {
                    remote: Remote::Present(identity),
                    reply: Some(Box::new(reply)),
                });
            }
            Ok(reply) if is_gone(reply.status) => {
                return Ok(Observed::without_reply(Remote::Absent));
            }
            Ok(reply) => UploadError::of_reply(&reply),
            Err(failure) => failure.into(),
        };
        match error {
            UploadError::Transient(_) => Err(error),
            _ => Ok(Observed::without_reply(Remote::Unknown)),
        }
    }
}
