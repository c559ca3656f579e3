//! S3 and its likes: addressing, signing, and the errors that another try can mend.

mod credentials;
mod error;

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri, header};
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use reqsign_aws_core::PercentEncodingMode;
use reqsign_aws_core::signing::{SigV4SigningOptions, sign_request_parts};
use reqsign_core::time::Timestamp;

use super::body::Upload;
use super::failure::Failure;
use super::transport::{Hop, Reply, Transport};
use super::url::parse_url;
use crate::clock;
use crate::config::{Bucket, split_url};
use crate::policy::storable::is_transient_error;
use crate::policy::{date, fields};
use credentials::Credentials;
pub use error::ErrorDocument;

pub const NOT_UNRESERVED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const TRIES: u32 = 4;
const FIRST_BACKOFF: Duration = Duration::from_millis(100);

pub struct S3 {
    bucket: Bucket,
    transport: Arc<Transport>,
    credentials: Arc<Credentials>,
    /// As configured, until S3 names the right one.
    region: Mutex<Option<String>>,
    /// Seconds by which S3's clock is ahead of this one.
    skew: AtomicI64,
}

/// A client may speak of the object, but must not use the proxy's keys to set permissions or to
/// copy from elsewhere.
fn is_passed_on(name: &HeaderName) -> bool {
    let name = name.as_str();
    ["content-", "if-", "x-amz-meta-", "x-amz-checksum-"]
        .iter()
        .any(|start| name.starts_with(start))
        || matches!(
            name,
            "range" | "accept-encoding" | "cache-control" | "expires" | "user-agent" | "via"
        )
}

impl S3 {
    pub fn new(bucket: &Bucket, transport: &Arc<Transport>) -> Self {
        Self {
            credentials: Credentials::new(transport, bucket.profile.clone()),
            region: Mutex::new(bucket.region.clone()),
            bucket: bucket.clone(),
            transport: transport.clone(),
            skew: AtomicI64::new(0),
        }
    }

    async fn region(&self) -> String {
        let known = self.region.lock().clone();
        match known {
            Some(region) => region,
            None => {
                let region = self.credentials.profile_region().await.unwrap_or("us-east-1".into());
                self.region.lock().get_or_insert(region).clone()
            }
        }
    }

    /// The URL of the bucket, without a final slash.
    async fn root(&self) -> String {
        let name = split_url(&self.bucket.base).0;
        let endpoint = match &self.bucket.endpoint {
            Some(endpoint) => endpoint.clone(),
            None => format!("https://s3.{}.amazonaws.com", self.region().await),
        };
        if self.bucket.path_style {
            format!("{endpoint}/{name}")
        } else {
            endpoint.replacen("://", &format!("://{name}."), 1)
        }
    }

    /// For a request that the client signed itself.
    pub async fn url_as_sent(&self, url: &str) -> Result<Uri, Failure> {
        parse_url(&format!("{}{}", self.root().await, split_url(url).1))
    }

    /// The key is spelled as S3 signs it. Queries that would reach past the object, such as `acl`
    /// or a listing, are dropped from reads and refused for writes.
    async fn url(&self, method: &Method, url: &str) -> Result<Uri, Failure> {
        let (path, query) = split_url(url).1.split_once('?').unwrap_or((split_url(url).1, ""));
        let refuse = |status, detail: &str| Err(Failure::Refused { status, detail: detail.into() });
        let key: Vec<_> = percent_decode_str(path).collect();
        // A server that tidies paths would take these for the bucket itself.
        if key.split(|&byte| byte == b'/').all(|segment| matches!(segment, b"" | b".")) {
            return refuse(StatusCode::NOT_FOUND, "name an object; a bucket is not listed");
        }
        let names_object = |pair: &&str| match pair.split('=').next() {
            Some("versionId") => method.is_safe(),
            Some("uploads" | "uploadId" | "partNumber") => !method.is_safe(),
            _ => false,
        };
        let (kept, dropped): (Vec<_>, Vec<_>) =
            query.split('&').filter(|pair| !pair.is_empty()).partition(names_object);
        if !method.is_safe() && !dropped.is_empty() {
            return refuse(
                StatusCode::FORBIDDEN,
                "only objects can be written through the proxy; leave out the query",
            );
        }
        let key = spell_key(path);
        parse_url(&format!(
            "{}{key}{}{}",
            self.root().await,
            if kept.is_empty() { "" } else { "?" },
            kept.join("&")
        ))
    }

    async fn signed(
        &self,
        method: &Method,
        url: &str,
        headers: &HeaderMap,
    ) -> Result<Hop, Failure> {
        let (mut head, ()) = http::Request::new(()).into_parts();
        head.method = method.clone();
        head.uri = self.url(method, url).await?;
        let mut unsigned = HeaderMap::new();
        for (name, value) in
            headers.iter().filter(|(name, value)| is_passed_on(name) || value.is_sensitive())
        {
            if name.as_str().starts_with("x-amz-") {
                head.headers.append(name, value.clone());
            } else {
                unsigned.append(name, value.clone());
            }
        }
        unsigned.remove(header::AUTHORIZATION);
        head.headers.insert("x-amz-content-sha256", HeaderValue::from_static("UNSIGNED-PAYLOAD"));
        if method.is_safe() {
            head.headers.insert("x-amz-checksum-mode", HeaderValue::from_static("ENABLED"));
        }
        let now = Timestamp::from_second((clock::now() / 1000) as i64 + self.skew.load(Relaxed))
            .map_err(Failure::local)?;
        if let Some(credential) = self.credentials.get().await? {
            let region = &self.region().await;
            let options = SigV4SigningOptions {
                service: "s3",
                region,
                percent_encoding_mode: PercentEncodingMode::Single,
                uses_s3_express_session_token: false,
            };
            let signed = self.credentials.context.crypto_provider().and_then(|crypto| {
                sign_request_parts(crypto, &mut head, &credential, None, now, options)
            });
            signed.map_err(|error| Failure::Refused {
                status: StatusCode::BAD_REQUEST,
                detail: format!("cannot sign the request: {error}"),
            })?;
        }
        head.headers.extend(unsigned);
        Ok(Hop { method: head.method, url: head.uri, headers: head.headers, guarded: false })
    }

    /// A request with a body gets one try, but what its error teaches serves the next.
    pub async fn send(
        &self,
        method: &Method,
        url: &str,
        headers: &HeaderMap,
        mut upload: Option<Upload>,
    ) -> Result<Reply, Failure> {
        let tries = if upload.is_some() { 1 } else { TRIES };
        let mut renewed = false;
        let mut tried = 0;
        loop {
            tried += 1;
            let region = self.region().await;
            let mut reply = self
                .transport
                .send(&self.signed(method, url, headers).await?, upload.take())
                .await?;
            if reply.status.is_success() || matches!(reply.status.as_u16(), 304 | 404 | 412 | 416) {
                state_checksums(&mut reply);
                return Ok(reply);
            }
            let status = reply.status;
            let said = std::mem::take(&mut reply.headers);
            let error = self.read_error(method, url, reply).await?;
            let mended = self.learn(&error, &said, &region);
            let renews = error.is_about_stale_credentials() && !renewed;
            if renews {
                renewed = true;
                self.credentials.forget();
            }
            if tried == tries || !(mended || renews || is_transient_error(status)) {
                return Err(error.failure(status));
            }
            if is_transient_error(status) {
                tokio::time::sleep(FIRST_BACKOFF * (1 << (tried - 1))).await;
            }
        }
    }

    /// Only a body says what is wrong, so a refused HEAD is repeated as a GET of one byte.
    async fn read_error(
        &self,
        method: &Method,
        url: &str,
        mut reply: Reply,
    ) -> Result<ErrorDocument, Failure> {
        if method == Method::HEAD && reply.status.is_client_error() {
            drop(reply);
            let first_byte =
                HeaderMap::from_iter([(header::RANGE, HeaderValue::from_static("bytes=0-0"))]);
            let get = self.signed(&Method::GET, url, &first_byte).await?;
            reply = self.transport.send(&get, None).await?;
        }
        Ok(ErrorDocument::parse(&reply.body.small().await.unwrap_or_default()))
    }

    /// Takes up the region or the time that an error gives. True if another try would differ from
    /// the one that failed, even where a request beside it has learnt the same already.
    fn learn(&self, error: &ErrorDocument, headers: &HeaderMap, tried_region: &str) -> bool {
        let is_name = |region: &&str| {
            !region.is_empty()
                && region.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        };
        let named = fields::text(headers, "x-amz-bucket-region")
            .or(error.region.as_deref())
            .filter(is_name);
        if let Some(region) = named
            && region != tried_region
        {
            tracing::warn!(region, "the bucket is in another region than the one configured");
            *self.region.lock() = Some(region.to_owned());
            return true;
        }
        let Some(theirs) =
            date::of_header(headers, header::DATE).filter(|_| error.code == "RequestTimeTooSkewed")
        else {
            return false;
        };
        let skew = theirs as i64 - (clock::now() / 1000) as i64;
        tracing::warn!(seconds = skew, "S3's clock differs from this machine's");
        self.skew.store(skew, Relaxed);
        true
    }
}

/// An ETag is never taken for an MD5, which it is not for multipart or encrypted objects. Nor is a
/// checksum of an upload's parts one of its bytes.
fn state_checksums(reply: &mut Reply) {
    let headers = &mut reply.headers;
    let of_parts = match fields::text(headers, "x-amz-checksum-type") {
        Some(kind) => kind != "FULL_OBJECT",
        None => fields::text(headers, header::ETAG).is_none_or(|etag| etag.contains('-')),
    };
    for algorithm in ["crc32", "crc32c", "crc64nvme", "sha1", "sha256"] {
        // It goes in any case, as an S3 client would hold it against a range.
        let value = headers
            .remove(format!("x-amz-checksum-{algorithm}"))
            .filter(|_| !of_parts && reply.status == StatusCode::OK);
        if let Some(digest) = value.and_then(|value| {
            format!("{}={}", algorithm.replace("sha", "sha-"), value.to_str().ok()?).parse().ok()
        }) {
            headers.append("digest", digest);
        }
    }
}

/// A key from a URL's path, spelled as S3 signs it.
pub fn spell_key(path: &str) -> Cow<'_, str> {
    const IN_KEYS: &AsciiSet = &NOT_UNRESERVED.remove(b'/');
    let decoded: Cow<'_, [u8]> = percent_decode_str(path).into();
    match Cow::from(percent_encode(&decoded, IN_KEYS)) {
        spelled if spelled == path => Cow::Borrowed(path),
        spelled => Cow::Owned(spelled.into_owned()),
    }
}
