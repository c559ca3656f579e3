//! Large uploads to S3, in parts that are remembered across restarts.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use percent_encoding::{percent_decode_str, percent_encode};
use quick_xml::escape::escape;
use serde::Deserialize;

use super::client::OriginClient;
use super::error::UploadError;
use crate::origin::{Failure, Reply, upload_of};
use crate::policy::fields;
use crate::policy::range::{Span, Spec};
use crate::policy::sigv4::NOT_UNRESERVED;
use crate::upload::queue::{Content, Identity, Parts, PathQueue, Record, Remote};
use crate::upload::read::Composer;

const SMALLEST_PART: u64 = 8 << 20;
const MAX_PARTS: u64 = 10_000;

/// The fields of S3's answers that matter here. It can report an error under status 200.
#[derive(Default, Deserialize)]
#[serde(rename_all = "PascalCase", default)]
struct S3Answer {
    upload_id: Option<String>,
    e_tag: Option<String>,
    code: Option<String>,
}

pub fn suits(client: &OriginClient, content: &Content) -> bool {
    client.is_s3() && content.length > SMALLEST_PART
}

fn query(parts: &Parts, number: Option<usize>) -> String {
    let number = number.map(|number| format!("partNumber={number}&")).unwrap_or_default();
    format!("?{number}uploadId={}", percent_encode(parts.upload_id.as_bytes(), NOT_UNRESERVED))
}

async fn read_answer(reply: Reply) -> Result<S3Answer, UploadError> {
    if !reply.status.is_success() {
        return Err(UploadError::of_reply(reply).await);
    }
    let in_header = fields::text(&reply.headers, header::ETAG).map(str::to_owned);
    let answer: S3Answer =
        quick_xml::de::from_reader(&*reply.body.small().await?).unwrap_or_default();
    match answer.code.as_deref() {
        Some("PreconditionFailed") => Err(UploadError::Precondition),
        Some(code) => Err(UploadError::Transient(format!("S3 answered {code}"))),
        None => Ok(S3Answer { e_tag: answer.e_tag.or(in_header), ..answer }),
    }
}

fn lacking(what: &str) -> UploadError {
    UploadError::Transient(format!("S3's answer has no {what}"))
}

/// Aborts a multipart upload that is not of the `current` write, so that its parts stop costing money.
pub async fn abort_stale(
    path: &PathQueue,
    client: &OriginClient,
    current: Option<&str>,
) -> Result<(), UploadError> {
    let Some(parts) = path.parts().filter(|parts| Some(&*parts.write) != current) else {
        return Ok(());
    };
    let aborted = client.send(Method::DELETE, &query(&parts, None), HeaderMap::new(), None).await;
    // A refusal will not change by asking again.
    if let Some(passing) = aborted.err().map(UploadError::from).filter(UploadError::may_pass) {
        return Err(passing);
    }
    Ok(path.save_parts(None).await?)
}

pub struct MultipartUpload<'a> {
    pub path: &'a Arc<PathQueue>,
    pub client: &'a OriginClient,
    pub record: &'a Record,
    pub content: &'a Content,
    pub headers: &'a HeaderMap,
    pub composer: &'a Composer,
    pub replaces: &'a Remote,
}

impl MultipartUpload<'_> {
    /// Returns the new ETag, if S3 says.
    pub async fn send(&self) -> Result<Option<String>, UploadError> {
        let length = self.content.length;
        let part_size = length.div_ceil(MAX_PARTS).next_multiple_of(1 << 20).max(SMALLEST_PART);
        let mut parts = self.resume_or_create().await?;
        loop {
            self.path.save_parts(Some(parts.clone())).await?;
            let start = (parts.etags.len() as u64 * part_size).min(length);
            self.path.progress().set_sent_bytes(start);
            if start == length {
                break;
            }
            let reply = self.send_part(&parts, start..length.min(start + part_size)).await?;
            parts.etags.push(self.etag_from(reply).await?.ok_or_else(|| lacking("ETag"))?);
        }
        let completed = match complete(self.client, &parts, self.replaces).await {
            Ok(mut reply) => {
                // The status and the headers are sent before S3 knows the outcome.
                reply.headers.remove(header::ETAG);
                self.etag_from(reply).await
            }
            Err(failure) => Err(failure.into()),
        };
        if matches!(&completed, Err(UploadError::Transient(cause)) if cause.contains("ConditionalRequestConflict"))
        {
            // S3 will not complete these parts any more.
            abort_stale(self.path, self.client, None).await?;
        }
        let no_result = || UploadError::Unanswered("S3's answer ended without a result".into());
        let etag = completed?.ok_or_else(no_result)?;
        self.path.save_parts(None).await?;
        Ok(Some(etag))
    }

    async fn resume_or_create(&self) -> Result<Parts, UploadError> {
        // An overwrite takes its clean parts from the current version, and earlier parts may hold another's.
        if self.record.replaces == Remote::Any && self.record.has_gaps() {
            abort_stale(self.path, self.client, None).await?;
        }
        if let Some(parts) = self.path.parts() {
            return Ok(parts);
        }
        let mut headers = self.headers.clone();
        headers.insert(header::CONTENT_LENGTH, 0.into());
        let reply = self.client.send(Method::POST, "?uploads=", headers, None).await?;
        let upload_id = read_answer(reply).await?.upload_id.ok_or_else(|| lacking("UploadId"))?;
        Ok(Parts {
            object: self.record.object.clone(),
            write: self.record.etag.clone(),
            upload_id,
            etags: Vec::new(),
        })
    }

    async fn send_part(&self, parts: &Parts, span: Span) -> Result<Reply, UploadError> {
        let query = query(parts, Some(parts.etags.len() + 1));
        let is_clean = self.content.extents.gaps(&span) == [span.clone()];
        if is_clean
            && let Some(reply) = copy_part(self.client, &query, &span, self.replaces).await?
        {
            return Ok(reply);
        }
        Ok(self.client.put(self.path, &query, HeaderMap::new(), self.composer, span).await?)
    }

    /// A 404 gives the upload up, so that the next try starts another.
    async fn etag_from(&self, reply: Reply) -> Result<Option<String>, UploadError> {
        if reply.status != StatusCode::NOT_FOUND {
            return Ok(read_answer(reply).await?.e_tag);
        }
        // The abort may need its connection.
        drop(reply);
        // It may be the replaced object that is gone, and then the parts are still there.
        abort_stale(self.path, self.client, None).await?;
        Err(UploadError::Transient(
            "S3 no longer has the multipart upload or the object, so it starts again".into(),
        ))
    }
}

/// Has S3 take a clean part from the version being replaced. None where it will not.
async fn copy_part(
    client: &OriginClient,
    query: &str,
    span: &Span,
    replaces: &Remote,
) -> Result<Option<Reply>, UploadError> {
    let Remote::Present(Identity { etag: Some(etag), .. }) = replaces else { return Ok(None) };
    let key: Vec<_> = percent_decode_str(client.url().trim_start_matches("s3://")).collect();
    let mut headers = HeaderMap::from_iter([(header::CONTENT_LENGTH, HeaderValue::from(0))]);
    for (name, value) in [
        (
            "x-amz-copy-source",
            percent_encode(&key, const { &NOT_UNRESERVED.remove(b'/') }).to_string(),
        ),
        (
            "x-amz-copy-source-range",
            Spec::Bounded { first: span.start, last: span.end - 1 }.to_string(),
        ),
        ("x-amz-copy-source-if-match", etag.clone()),
    ] {
        let mut value = HeaderValue::try_from(value).map_err(Failure::local)?;
        // Only the proxy's own headers, which are marked so, may name a source.
        value.set_sensitive(true);
        headers.insert(name, value);
    }
    match client.send(Method::PUT, query, headers, None).await.map_err(UploadError::from) {
        Err(UploadError::Permanent(_)) => Ok(None),
        sent => sent.map(Some),
    }
}

async fn complete(
    client: &OriginClient,
    parts: &Parts,
    replaces: &Remote,
) -> Result<Reply, Failure> {
    let list = parts.etags.iter().zip(1..).map(|(etag, number)| {
        format!("<Part><PartNumber>{number}</PartNumber><ETag>{}</ETag></Part>", escape(etag))
    });
    let xml =
        format!("<CompleteMultipartUpload>{}</CompleteMultipartUpload>", list.collect::<String>());
    let query = &query(parts, None);
    let send = |mut headers: HeaderMap| {
        headers.insert(header::CONTENT_LENGTH, xml.len().into());
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/xml"));
        client.send(Method::POST, query, headers, Some(upload_of(xml.clone().into())))
    };
    client.conditionally(Method::POST, replaces, send).await
}
