//! S3 and its likes: addressing, signing, and the errors that another try can mend.

mod address;
mod credentials;
mod error;
mod sources;
mod vetting;

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, header};
use percent_encoding::percent_decode_str;

use super::body::Upload;
use super::failure::Failure;
use super::transport::{Hop, Reply, Transport};
use super::url::parse_url;
use crate::clock;
use crate::config::{Bucket, split_url};
use crate::policy::storable::is_transient_error;
use crate::policy::{date, fields, path, sigv4};
pub use address::{is_bucket_name, spell_key};
use credentials::Credentials;
pub use error::ErrorDocument;
pub use vetting::is_passed_on;

const TRIES: u32 = 4;
const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const REGIONS_REMEMBERED: usize = 1024;

pub struct S3 {
    bucket: Bucket,
    transport: Arc<Transport>,
    credentials: Arc<Credentials>,
    /// By bucket, where S3 has named another than the configured one.
    regions: quick_cache::sync::Cache<String, String>,
    /// Seconds by which S3's clock is ahead of this one.
    skew: AtomicI64,
}

/// A request to S3. Its URL is such as `s3://BUCKET/KEY?QUERY`, or `s3://` for the service.
pub struct S3Call<'a> {
    pub method: &'a Method,
    pub url: &'a str,
    pub headers: &'a HeaderMap,
}

/// S3's last word on a request that it would not carry out.
pub struct Refusal {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub error: ErrorDocument,
    /// Empty if it may quote the proxy's credentials.
    pub document: Bytes,
    /// It has taught the proxy something, so the request may work if it is sent again.
    pub is_mended: bool,
}

fn refused(status: StatusCode, detail: &str) -> Failure {
    Failure::Refused { status, detail: detail.into() }
}

impl S3 {
    pub fn new(bucket: &Bucket, transport: &Arc<Transport>) -> Self {
        Self {
            credentials: Credentials::new(transport, bucket),
            regions: quick_cache::sync::Cache::new(REGIONS_REMEMBERED),
            bucket: bucket.clone(),
            transport: transport.clone(),
            skew: AtomicI64::new(0),
        }
    }

    pub fn region(&self, bucket: &str) -> String {
        let known = self.regions.get(bucket).or_else(|| self.bucket.region.clone());
        known.unwrap_or_else(|| "us-east-1".into())
    }

    /// The address of an `s3://` URL, with its path and query as they are.
    pub(super) fn address(&self, url: &str) -> Result<Uri, Failure> {
        let (name, rest) = split_url(url);
        let is_for_service = url == "s3://" || url.starts_with("s3://?");
        if !is_for_service && !is_bucket_name(name) {
            return Err(refused(StatusCode::NOT_FOUND, "start the path with a bucket's name"));
        }
        let root = address::root(&self.bucket, name, &self.region(name));
        parse_url(&format!("{root}{}{rest}", if is_for_service { "/" } else { "" }))
    }

    async fn signed(&self, call: &S3Call<'_>) -> Result<Hop, Failure> {
        let mut headers = HeaderMap::new();
        for (name, value) in call.headers {
            if (vetting::is_passed_on(name) || value.is_sensitive())
                && name != header::AUTHORIZATION
            {
                headers.append(name, value.clone());
            }
        }
        let payload = match headers.contains_key("x-amz-trailer") {
            true => "STREAMING-UNSIGNED-PAYLOAD-TRAILER",
            false => sigv4::UNSIGNED_PAYLOAD,
        };
        headers.insert("x-amz-content-sha256", HeaderValue::from_static(payload));
        let url = self.address(call.url)?;
        let mut hop = Hop { method: call.method.clone(), url, headers, guarded: false };
        if let Some(credential) = self.credentials.get().await? {
            let now = (clock::now() / 1000).saturating_add_signed(self.skew.load(Relaxed));
            address::sign(&mut hop, &credential, &self.region(split_url(call.url).0), now)?;
        }
        Ok(hop)
    }

    /// A request about one object, from a plain HTTP client or the cache itself.
    pub(super) async fn send(
        &self,
        call: S3Call<'_>,
        upload: Option<Upload>,
    ) -> Result<Reply, Failure> {
        let (name, rest) = split_url(call.url);
        let (key, query) = rest.split_once('?').unwrap_or((rest, ""));
        // A server that tidies paths would take these for the bucket itself.
        let decoded: Vec<_> = percent_decode_str(key).collect();
        if decoded.split(|&byte| byte == b'/').all(|segment| matches!(segment, b"" | b".")) {
            let detail = "name an object; a bucket is listed only on the S3 listener, --s3-listen";
            return Err(refused(StatusCode::NOT_FOUND, detail));
        }
        vetting::check_headers(call.headers)?;
        let query = vetting::query(call.method, query)?;
        let joint = if query.is_empty() { "" } else { "?" };
        let url = &format!("s3://{name}{}{joint}{query}", spell_key(key));
        let headers = &mut call.headers.clone();
        if call.method.is_safe() {
            headers.insert("x-amz-checksum-mode", HeaderValue::from_static("ENABLED"));
        }
        let reply = self.relay(S3Call { url, headers, ..call }, upload).await?;
        let mut reply = reply.map_err(|refusal| refusal.error.failure(refusal.status))?;
        state_checksums(&mut reply);
        Ok(reply)
    }

    /// Any request, signed anew. One with a body gets one try, but what its error teaches serves the next.
    pub async fn relay(
        &self,
        call: S3Call<'_>,
        mut upload: Option<Upload>,
    ) -> Result<Result<Reply, Box<Refusal>>, Failure> {
        let bucket = split_url(call.url).0;
        let tries = if upload.is_some() { 1 } else { TRIES };
        let (mut tried, mut has_renewed) = (0, false);
        loop {
            tried += 1;
            let region = self.region(bucket);
            let mut reply = self.transport.send(&self.signed(&call).await?, upload.take()).await?;
            if reply.status.is_success() || matches!(reply.status.as_u16(), 304 | 404 | 412 | 416) {
                if finishes_in_its_body(&call) {
                    reply.body.peek_document().await?;
                }
                return Ok(Ok(reply));
            }
            let (status, headers) = (reply.status, std::mem::take(&mut reply.headers));
            let mut document = self.read_error(&call, reply).await?;
            let error = ErrorDocument::parse(&document);
            let mut is_mended = self.learn(bucket, &error, &headers, &region);
            if error.is_about_stale_credentials() && !std::mem::replace(&mut has_renewed, true) {
                is_mended = true;
                self.credentials.forget();
            }
            if tried == tries || !(is_mended || is_transient_error(status)) {
                if error.may_quote_credentials() {
                    document.clear();
                }
                return Ok(Err(Box::new(Refusal { status, headers, error, document, is_mended })));
            }
            if is_transient_error(status) {
                tokio::time::sleep(FIRST_BACKOFF * (1 << (tried - 1))).await;
            }
        }
    }

    /// Only a body says what is wrong, so a refused HEAD is repeated as a GET of one byte.
    async fn read_error(&self, call: &S3Call<'_>, mut reply: Reply) -> Result<Bytes, Failure> {
        if call.method == Method::HEAD && reply.status.is_client_error() {
            drop(reply);
            let headers =
                &HeaderMap::from_iter([(header::RANGE, HeaderValue::from_static("bytes=0-0"))]);
            let get = self.signed(&S3Call { method: &Method::GET, url: call.url, headers }).await?;
            reply = self.transport.send(&get, None).await?;
        }
        Ok(if reply.status.is_success() {
            Bytes::new()
        } else {
            reply.body.small().await.unwrap_or_default()
        })
    }

    /// Takes up the region or the time that an error gives. True if another try would differ from
    /// the one that failed, even where a request beside it has learnt the same already.
    fn learn(
        &self,
        bucket: &str,
        error: &ErrorDocument,
        headers: &HeaderMap,
        tried_region: &str,
    ) -> bool {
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
            self.regions.insert(bucket.to_owned(), region.to_owned());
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

/// S3 answers a copy or the end of a multipart upload with 200 at once, and says later how it went.
fn finishes_in_its_body(call: &S3Call) -> bool {
    let query = call.url.split_once('?').map_or("", |(_, query)| query);
    call.headers.contains_key("x-amz-copy-source")
        || (call.method == Method::POST && path::parameter(query, "uploadId").is_some())
}
