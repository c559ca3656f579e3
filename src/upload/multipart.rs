//! Large uploads to S3, in parts that are remembered across restarts.

use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use percent_encoding::{percent_decode_str, percent_encode};
use quick_xml::escape::escape;
use serde::Deserialize;

use super::Uploads;
use super::compose::Composer;
use super::courier::{Courier, Setback};
use super::record::{Content, Identity, Parts, Record, Remote};
use super::slot::Slot;
use crate::config::Source;
use crate::origin::{Failure, NOT_UNRESERVED, Reply, upload_of};
use crate::policy::fields;
use crate::policy::range::{Span, Spec};

const SMALLEST_PART: u64 = 8 << 20;
const MAX_PARTS: u64 = 10_000;

/// The fields of S3's answers that matter here. It can report an error under status 200.
#[derive(Default, Deserialize)]
#[serde(rename_all = "PascalCase", default)]
struct Answer {
    upload_id: Option<String>,
    e_tag: Option<String>,
    code: Option<String>,
}

pub fn suits(courier: &Courier, content: &Content) -> bool {
    matches!(courier.origin.namespace.source, Source::S3(_)) && content.length > SMALLEST_PART
}

fn query(parts: &Parts, number: Option<usize>) -> String {
    let number = number.map(|number| format!("partNumber={number}&")).unwrap_or_default();
    format!("?{number}uploadId={}", percent_encode(parts.upload_id.as_bytes(), NOT_UNRESERVED))
}

async fn answer(reply: Reply) -> Result<Answer, Setback> {
    if !reply.status.is_success() {
        return Err(Setback::of_reply(&reply));
    }
    let in_header = fields::text(&reply.headers, header::ETAG).map(str::to_owned);
    let answer: Answer =
        quick_xml::de::from_reader(&*reply.body.small().await?).unwrap_or_default();
    match answer.code.as_deref() {
        Some("PreconditionFailed") => Err(Setback::Precondition),
        Some(code) => Err(Setback::Passing(format!("S3 answered {code}"))),
        None => Ok(Answer { e_tag: answer.e_tag.or(in_header), ..answer }),
    }
}

fn lacking(what: &str) -> Setback {
    Setback::Passing(format!("S3's answer has no {what}"))
}

impl Uploads {
    /// Aborts a multipart upload that is not of `current`, so that its parts stop costing money.
    pub(super) async fn abort_stale_parts(
        &self,
        slot: &Slot,
        courier: &Courier,
        current: Option<&str>,
    ) -> Result<(), Setback> {
        let Some(parts) = slot.parts.lock().clone().filter(|parts| Some(&*parts.write) != current)
        else {
            return Ok(());
        };
        let aborted =
            courier.send(Method::DELETE, &query(&parts, None), HeaderMap::new(), None).await;
        // A refusal will not change by asking again.
        if let Err(passing @ Setback::Passing(_)) = aborted.map_err(Setback::from) {
            return Err(passing);
        }
        Ok(self.save_parts(slot, None).await?)
    }

    pub(super) async fn send_in_parts(
        &self,
        slot: &Slot,
        courier: &Courier,
        record: &Record,
        composer: &Composer,
        replaces: &Remote,
    ) -> Result<Option<String>, Setback> {
        let content = record.content.as_ref().ok_or_else(|| lacking("content"))?;
        let size = content.length.div_ceil(MAX_PARTS).next_multiple_of(1 << 20).max(SMALLEST_PART);
        // An overwrite takes its clean parts from the current version, and earlier parts may hold another's.
        if record.replaces == Remote::Any && !content.gaps().is_empty() {
            self.abort_stale_parts(slot, courier, None).await?;
        }
        let resumed = slot.parts.lock().clone();
        let mut parts = match resumed {
            Some(parts) => parts,
            None => {
                let mut headers = content.header_map();
                headers.insert(header::CONTENT_LENGTH, 0.into());
                let upload_id =
                    answer(courier.send(Method::POST, "?uploads=", headers, None).await?)
                        .await?
                        .upload_id
                        .ok_or_else(|| lacking("UploadId"))?;
                Parts {
                    object: record.object.clone(),
                    write: record.etag.clone(),
                    upload_id,
                    etags: Vec::new(),
                }
            }
        };
        let reply = loop {
            self.save_parts(slot, Some(parts.clone())).await?;
            let start = (parts.etags.len() as u64 * size).min(content.length);
            slot.sent_bytes.store(start, std::sync::atomic::Ordering::Relaxed);
            if start == content.length {
                break complete(courier, &parts, replaces).await?;
            }
            let (span, query) = (
                start..content.length.min(start + size),
                query(&parts, Some(parts.etags.len() + 1)),
            );
            let copied = match content.extents.gaps(&span) == [span.clone()] {
                true => copy_part(courier, &query, &span, replaces).await?,
                false => None,
            };
            let reply = match copied {
                Some(reply) => reply,
                None => {
                    let mut headers = HeaderMap::new();
                    let body = courier.body(composer, span, &mut headers);
                    courier.send(Method::PUT, &query, headers, body).await?
                }
            };
            if reply.status == StatusCode::NOT_FOUND {
                break reply;
            }
            parts.etags.push(answer(reply).await?.e_tag.ok_or_else(|| lacking("ETag"))?);
        };
        if reply.status == StatusCode::NOT_FOUND {
            drop(reply);
            // It may be the replaced object that is gone, and then the parts are still there.
            self.abort_stale_parts(slot, courier, None).await?;
            return Err(Setback::Passing(
                "S3 no longer has the multipart upload or the object, so it starts again".into(),
            ));
        }
        let etag = answer(reply).await?.e_tag;
        self.save_parts(slot, None).await?;
        Ok(etag)
    }
}

/// Has S3 take a clean part from the version being replaced. None where it will not.
async fn copy_part(
    courier: &Courier,
    query: &str,
    span: &Span,
    replaces: &Remote,
) -> Result<Option<Reply>, Setback> {
    let Remote::Present(Identity { etag: Some(etag), .. }) = replaces else { return Ok(None) };
    let key: Vec<_> = percent_decode_str(courier.url().trim_start_matches("s3://")).collect();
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
    match courier.send(Method::PUT, query, headers, None).await.map_err(Setback::from) {
        Err(Setback::Lasting(_)) => Ok(None),
        sent => sent.map(Some),
    }
}

async fn complete(courier: &Courier, parts: &Parts, replaces: &Remote) -> Result<Reply, Failure> {
    let list = parts.etags.iter().zip(1..).map(|(etag, number)| {
        format!("<Part><PartNumber>{number}</PartNumber><ETag>{}</ETag></Part>", escape(etag))
    });
    let xml =
        format!("<CompleteMultipartUpload>{}</CompleteMultipartUpload>", list.collect::<String>());
    let mut headers = replaces.conditions();
    headers.insert(header::CONTENT_LENGTH, xml.len().into());
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/xml"));
    courier.send(Method::POST, &query(parts, None), headers, Some(upload_of(xml.into()))).await
}
