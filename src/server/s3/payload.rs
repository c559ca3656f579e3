//! An upload's body: its framing removed, and its hash, signatures and trailer checked.
//!
//! The last piece is held back until all is found right, so the bucket never completes a bad upload.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use futures_util::stream;
use http::{HeaderMap, StatusCode, header};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};

use super::error::S3Error;
use crate::cache::Problem;
use crate::origin::{BoxError, Failure, Upload, upload_of};
use crate::policy::aws_chunked::{Chain, Decoder, Fault};
use crate::policy::digest::Algorithm;
use crate::policy::fields;
use crate::store::Hasher;

/// How long a refused body is read on, so that closing does not cost the client its answer.
const DRAIN: Duration = Duration::from_secs(2);
/// Bodies up to this size are checked before anything is asked of the bucket.
const SMALL: u64 = 64 << 10;
const MAX_DOCUMENT: usize = 4 << 20;
const LARGEST: u64 = 1 << 40;
/// MinIO takes no chunk over 16 MiB.
const CHUNK: u64 = 1 << 20;

/// Why a body was broken off, once it has been.
pub type Verdict = Arc<OnceLock<S3Error>>;

pub struct Payload {
    upload: Option<Upload>,
    input: Bytes,
    decoder: Option<Decoder>,
    /// Of the content, where the request states it.
    length: Option<u64>,
    received: u64,
    sha256: Option<Bytes>,
    /// The name of the checksum that follows the content, and its value once it has.
    trailer: Option<(String, Algorithm, String)>,
    hasher: Option<Hasher>,
    held: Option<Bytes>,
    timeout: Duration,
}

impl From<Fault> for S3Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Framing => {
                Self::bad("IncompleteBody", "the body's aws-chunked framing is broken")
            }
            Fault::Signature => Self::new(
                StatusCode::FORBIDDEN,
                "SignatureDoesNotMatch",
                "a chunk's signature is wrong",
            ),
        }
    }
}

fn is_framed(headers: &HeaderMap) -> bool {
    fields::text(headers, "x-amz-content-sha256").is_some_and(|kind| kind.starts_with("STREAMING-"))
        || (headers.contains_key("x-amz-decoded-content-length") && has_chunked_coding(headers))
}

fn has_chunked_coding(headers: &HeaderMap) -> bool {
    fields::list(headers, header::CONTENT_ENCODING).any(|coding| coding == "aws-chunked")
}

impl Payload {
    /// Leaves `headers` as those of the plain content.
    pub fn new(
        headers: &mut HeaderMap,
        upload: Option<Upload>,
        chain: Option<Chain>,
        timeout: Duration,
    ) -> Result<Self, S3Error> {
        let kind = fields::text(headers, "x-amz-content-sha256").unwrap_or_default().to_owned();
        let sha256 = hex::decode(&kind).ok().filter(|hash| hash.len() == 32).map(Bytes::from);
        let (mut decoder, mut trailer) = (None, None);
        if is_framed(headers) {
            decoder = Some(Decoder::new(chain.filter(|_| kind.starts_with("STREAMING-AWS4"))));
            let length = headers.remove("x-amz-decoded-content-length").ok_or_else(|| {
                S3Error::new(
                    StatusCode::LENGTH_REQUIRED,
                    "MissingContentLength",
                    "send x-amz-decoded-content-length",
                )
            })?;
            headers.insert(header::CONTENT_LENGTH, length);
            headers.remove(header::TRANSFER_ENCODING);
            let codings = fields::list(headers, header::CONTENT_ENCODING)
                .filter(|coding| *coding != "aws-chunked");
            match codings.collect::<Vec<_>>().join(", ").parse::<http::HeaderValue>() {
                Ok(codings) if !codings.is_empty() => {
                    headers.insert(header::CONTENT_ENCODING, codings)
                }
                _ => headers.remove(header::CONTENT_ENCODING),
            };
            if let Some(name) = fields::text(headers, "x-amz-trailer").map(str::to_ascii_lowercase)
            {
                let algorithm = name.strip_prefix("x-amz-checksum-").and_then(Algorithm::named);
                let algorithm =
                    algorithm.ok_or_else(|| S3Error::not_implemented("that kind of trailer"))?;
                trailer = Some((name, algorithm, String::new()));
            }
        }
        headers.remove("x-amz-trailer");
        headers.remove("x-amz-content-sha256");
        let in_trailer = trailer.as_ref().map(|(_, algorithm, _)| *algorithm);
        Ok(Self {
            hasher: Some(Hasher::new(
                sha256.as_ref().map(|_| Algorithm::Sha256).into_iter().chain(in_trailer),
            )),
            length: fields::content_length(headers).or(upload.is_none().then_some(0)),
            upload,
            input: Bytes::new(),
            decoder,
            received: 0,
            sha256,
            trailer,
            held: None,
            timeout,
        })
    }

    async fn next_content(&mut self) -> Result<Option<Bytes>, S3Error> {
        loop {
            let content = match &mut self.decoder {
                Some(decoder) => decoder.next(&mut self.input)?,
                None => Some(std::mem::take(&mut self.input)).filter(|input| !input.is_empty()),
            };
            let Some(upload) = self.upload.as_mut().filter(|_| content.is_none()) else {
                return Ok(content);
            };
            match tokio::time::timeout(self.timeout, upload.frame()).await {
                Ok(Some(Ok(frame))) => self.input = frame.into_data().unwrap_or_default(),
                Ok(None) => self.upload = None,
                _ => return Err(S3Error::bad("IncompleteBody", "the body broke off")),
            }
        }
    }

    async fn next(&mut self) -> Result<Option<Bytes>, S3Error> {
        while let Some(piece) = self.next_content().await? {
            self.received += piece.len() as u64;
            if self.length.is_some_and(|length| self.received > length) {
                return Err(S3Error::bad("IncompleteBody", "the body is longer than it said"));
            }
            self.hasher.iter_mut().for_each(|hasher| hasher.update(&piece));
            if let Some(earlier) = self.held.replace(piece) {
                return Ok(Some(earlier));
            }
        }
        self.check_end()?;
        Ok(self.held.take())
    }

    fn check_end(&mut self) -> Result<(), S3Error> {
        let Some(computed) = self.hasher.take().map(Hasher::finish) else { return Ok(()) };
        let fields = self.decoder.as_mut().map(Decoder::finish).transpose()?.unwrap_or_default();
        if self.length.is_some_and(|length| self.received != length) {
            return Err(S3Error::bad("IncompleteBody", "the body is shorter than it said"));
        }
        if self
            .sha256
            .as_ref()
            .is_some_and(|stated| computed.get(&Algorithm::Sha256) != Some(stated))
        {
            return Err(S3Error::bad(
                "XAmzContentSHA256Mismatch",
                "the body does not match x-amz-content-sha256",
            ));
        }
        let Some((name, algorithm, value)) = &mut self.trailer else { return Ok(()) };
        *value = BASE64_STANDARD.encode(computed.get(algorithm).cloned().unwrap_or_default());
        if !fields.iter().any(|field| field.0 == *name && field.1 == *value) {
            return Err(S3Error::bad("BadDigest", format!("the body does not match its {name}")));
        }
        Ok(())
    }

    pub async fn document(&mut self) -> Result<Bytes, S3Error> {
        let mut whole = Vec::new();
        while let Some(piece) = self.next().await? {
            whole.extend_from_slice(&piece);
            if whole.len() > MAX_DOCUMENT {
                return Err(S3Error::bad(
                    "MaxMessageLengthExceeded",
                    format!("the body may have at most {MAX_DOCUMENT} bytes"),
                ));
            }
        }
        Ok(whole.into())
    }

    /// The plain content.
    pub fn plain(self) -> (Upload, Verdict) {
        checked(self)
    }

    /// The content as the bucket gets it. A checksum that followed it must reach the bucket too,
    /// which holds a multipart upload's parts against theirs.
    pub async fn for_bucket(
        mut self,
        headers: &mut HeaderMap,
    ) -> Result<(Option<Upload>, Verdict), S3Error> {
        if self.length.is_some_and(|length| length <= SMALL) {
            let content = self.document().await?;
            if let Some((name, _, value)) = self.trailer {
                headers.extend(name.parse::<http::HeaderName>().ok().zip(value.parse().ok()));
            }
            return Ok(((!content.is_empty()).then(|| upload_of(content)), Verdict::default()));
        }
        if self.length > Some(LARGEST) {
            return Err(S3Error::bad("EntityTooLarge", "send so much in parts"));
        }
        let (Some((name, algorithm, _)), Some(length)) = (&self.trailer, self.length) else {
            let (upload, verdict) = self.plain();
            return Ok((Some(upload), verdict));
        };
        let ending = framing_before(length, length).len()
            + format!("{name}:\r\n\r\n").len()
            + algorithm.size().div_ceil(3) * 4;
        let chunks: usize = (0..length.div_ceil(CHUNK))
            .map(|number| framing_before(number * CHUNK, length).len())
            .sum();
        let codings: Vec<_> = ["aws-chunked"]
            .into_iter()
            .chain(fields::list(headers, header::CONTENT_ENCODING))
            .collect();
        for (header, text) in [
            ("content-encoding", codings.join(", ")),
            ("x-amz-trailer", name.clone()),
            ("x-amz-decoded-content-length", length.to_string()),
            ("content-length", (length + (chunks + ending) as u64).to_string()),
        ] {
            headers.insert(
                header,
                text.parse()
                    .map_err(|_| S3Error::bad("InvalidRequest", "a header is malformed"))?,
            );
        }
        let (upload, verdict) = checked(Framer {
            payload: self,
            length,
            sent: 0,
            rest: Bytes::new(),
            is_at_edge: true,
        });
        Ok((Some(upload), verdict))
    }
}

/// What ends the chunk before an offset, and begins the one there.
fn framing_before(offset: u64, length: u64) -> String {
    format!("{}{:x}\r\n", if offset > 0 { "\r\n" } else { "" }, CHUNK.min(length - offset))
}

/// Frames content anew, without signatures.
struct Framer {
    payload: Payload,
    length: u64,
    sent: u64,
    rest: Bytes,
    is_at_edge: bool,
}

impl Framer {
    async fn next(&mut self) -> Result<Option<Bytes>, S3Error> {
        if std::mem::take(&mut self.is_at_edge) {
            let mut framing = framing_before(self.sent, self.length);
            if let Some((name, _, value)) =
                self.payload.trailer.as_ref().filter(|_| self.sent == self.length)
            {
                framing += &format!("{name}:{value}\r\n\r\n");
            }
            return Ok(Some(framing.into()));
        }
        if self.rest.is_empty() {
            let Some(piece) = self.payload.next().await? else { return Ok(None) };
            self.rest = piece;
        }
        let piece = self.rest.split_to(self.rest.len().min((CHUNK - self.sent % CHUNK) as usize));
        self.sent += piece.len() as u64;
        self.is_at_edge = self.sent.is_multiple_of(CHUNK) || self.sent == self.length;
        Ok(Some(piece))
    }
}

trait Source: Send + 'static {
    fn next_piece(&mut self) -> impl Future<Output = Result<Option<Bytes>, S3Error>> + Send;
}

impl Source for Payload {
    async fn next_piece(&mut self) -> Result<Option<Bytes>, S3Error> {
        self.next().await
    }
}

impl Source for Framer {
    async fn next_piece(&mut self) -> Result<Option<Bytes>, S3Error> {
        self.next().await
    }
}

fn checked(source: impl Source) -> (Upload, Verdict) {
    let verdict = Verdict::default();
    let frames =
        stream::try_unfold((source, verdict.clone()), |(mut source, verdict)| async move {
            match source.next_piece().await {
                Ok(piece) => Ok(piece.map(|piece| (Frame::data(piece), (source, verdict)))),
                Err(error) => {
                    let Problem { status, detail } = verdict.get_or_init(|| error).clone().into();
                    Err(BoxError::from(Failure::Refused { status, detail }))
                }
            }
        });
    (StreamBody::new(frames).boxed_unsync(), verdict)
}

/// For a plain listener: takes the framing off a body that is on its way to a bucket.
pub fn decode_for_bucket(
    headers: &mut HeaderMap,
    upload: Option<Upload>,
    timeout: Duration,
) -> Result<Option<Upload>, Problem> {
    if !is_framed(headers) {
        return Ok(upload);
    }
    // The trailer is checked here, and the bucket is not told to expect it.
    headers.remove("x-amz-sdk-checksum-algorithm");
    Ok(Some(Payload::new(headers, upload, None, timeout)?.plain().0))
}

pub async fn drain(upload: Option<Upload>) {
    let Some(mut upload) = upload else { return };
    let to_the_end = async { while let Some(Ok(_)) = upload.frame().await {} };
    let _ = tokio::time::timeout(DRAIN, to_the_end).await;
}
