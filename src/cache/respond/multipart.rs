//! The framing of multipart/byteranges (RFC 9110 §14.6).

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, header};

use crate::origin::Failure;
use crate::policy::fields;
use crate::policy::range::{ContentRange, Span};

pub struct Multipart {
    boundary: String,
    content_type: String,
    length: u64,
}

impl Multipart {
    /// Turns the headers of the representation into those of the multipart response.
    pub fn new(headers: &mut HeaderMap, spans: &[Span], length: u64) -> Result<Self, Failure> {
        let boundary = hex::encode(crate::store::random::<12>().map_err(Failure::local)?);
        let content_type = fields::text(headers, header::CONTENT_TYPE)
            .map(|kind| format!("Content-Type: {kind}\r\n"));
        let multipart = Self { content_type: content_type.unwrap_or_default(), boundary, length };
        let parts: u64 = spans
            .iter()
            .map(|span| multipart.before(span).len() as u64 + span.end - span.start)
            .sum();
        let kind =
            HeaderValue::try_from(format!("multipart/byteranges; boundary={}", multipart.boundary));
        headers.remove(header::CONTENT_RANGE);
        headers.insert(header::CONTENT_TYPE, kind.map_err(Failure::local)?);
        headers.insert(header::CONTENT_LENGTH, (parts + multipart.ending().len() as u64).into());
        Ok(multipart)
    }

    pub fn before(&self, span: &Span) -> Bytes {
        let range = ContentRange { span: Some(span.clone()), length: Some(self.length) };
        format!("\r\n--{}\r\n{}Content-Range: {range}\r\n\r\n", self.boundary, self.content_type)
            .into()
    }

    pub fn ending(&self) -> Bytes {
        format!("\r\n--{}--\r\n", self.boundary).into()
    }
}
