//! A response's headers in few bytes. `docs/storage-format.md` describes the form.
//!
//! Common names and values stand once here, for all records. The tables are part of the format:
//! add to their ends only.

use bytes::{Buf, BufMut};
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::policy::date;

const LITERAL: u8 = 0xff;
const DATE: u8 = 0xfe;

#[rustfmt::skip]
const NAMES: &[&str] = &[
    "date", "last-modified", "etag", "content-type", "cache-control", "accept-ranges", "server",
    "expires", "vary", "content-encoding", "content-disposition", "content-language", "location",
    "via", "alt-svc", "digest", "repr-digest", "content-md5", "access-control-allow-origin",
    "access-control-allow-methods", "access-control-allow-headers", "access-control-expose-headers",
    "access-control-max-age", "strict-transport-security", "content-security-policy",
    "x-content-type-options", "x-frame-options", "x-xss-protection", "referrer-policy",
    "cross-origin-resource-policy", "x-cache", "x-cache-hits", "x-served-by", "x-timer", "cf-ray",
    "cf-cache-status", "x-amz-id-2", "x-amz-request-id", "x-amz-version-id",
    "x-amz-server-side-encryption", "x-amz-storage-class", "x-amz-cf-id", "x-amz-cf-pop",
    "x-goog-generation", "x-goog-metageneration", "x-goog-hash", "x-goog-storage-class",
    "x-goog-stored-content-encoding", "x-goog-stored-content-length", "x-guploader-uploadid",
    "x-ms-request-id", "x-ms-version", "x-ms-blob-type", "x-repo-commit", "x-linked-etag",
    "x-linked-size", "docker-content-digest", "rangecache-local-etag",
];

#[rustfmt::skip]
const VALUES: &[&str] = &[
    "bytes", "*", "application/octet-stream", "binary/octet-stream", "application/json",
    "application/xml", "application/zip", "application/gzip", "application/pdf", "text/plain",
    "text/html", "text/css", "text/csv", "text/javascript", "text/plain; charset=utf-8",
    "text/html; charset=utf-8", "image/jpeg", "image/png", "image/webp", "video/mp4", "video/mp2t",
    "application/vnd.apple.mpegurl", "no-cache", "max-age=3600", "max-age=86400",
    "max-age=31536000", "public, max-age=3600", "public, max-age=31536000, immutable",
    "Accept-Encoding", "Origin", "gzip", "br", "nginx", "Apache", "AmazonS3", "cloudflare",
    "UploadServer", "nosniff", "SAMEORIGIN", "AES256", "STANDARD", "HIT", "MISS", "identity",
];

pub fn pack(headers: &HeaderMap) -> Vec<u8> {
    let mut packed = Vec::with_capacity(128);
    for (name, value) in headers {
        put_text(&mut packed, NAMES, name.as_str().as_bytes());
        match seconds_of(value) {
            Some(seconds) => {
                packed.put_u8(DATE);
                packed.put_u32(seconds);
            }
            None => put_text(&mut packed, VALUES, value.as_bytes()),
        }
    }
    packed
}

pub fn unpack(mut packed: &[u8]) -> Option<HeaderMap> {
    let mut headers = HeaderMap::new();
    while packed.has_remaining() {
        let name = HeaderName::from_bytes(take_text(&mut packed, NAMES)?).ok()?;
        let value = match packed.strip_prefix(&[DATE]) {
            Some(rest) => {
                packed = rest;
                date::format(packed.try_get_u32().ok()?.into()).parse().ok()?
            }
            None => HeaderValue::from_bytes(take_text(&mut packed, VALUES)?).ok()?,
        };
        headers.try_append(name, value).ok()?;
    }
    Some(headers)
}

/// Only for a date that would be written again byte for byte.
fn seconds_of(value: &HeaderValue) -> Option<u32> {
    let text = value.to_str().ok().filter(|text| text.ends_with(" GMT"))?;
    let seconds =
        httpdate::parse_http_date(text).ok()?.duration_since(std::time::UNIX_EPOCH).ok()?;
    u32::try_from(seconds.as_secs()).ok().filter(|&seconds| date::format(seconds.into()) == text)
}

fn put_text(packed: &mut Vec<u8>, table: &[&str], text: &[u8]) {
    if let Some(index) = table.iter().position(|known| known.as_bytes() == text) {
        return packed.put_u8(index as u8);
    }
    packed.put_u8(LITERAL);
    packed.put_slice(text);
    // No name or value can hold one.
    packed.put_u8(b'\n');
}

fn take_text<'a>(packed: &mut &'a [u8], table: &[&'static str]) -> Option<&'a [u8]> {
    match packed.try_get_u8().ok()? {
        LITERAL => {
            let (text, rest) = packed.split_at(packed.iter().position(|&byte| byte == b'\n')?);
            *packed = &rest[1..];
            Some(text)
        }
        index => Some(table.get(usize::from(index))?.as_bytes()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_headers_come_back_byte_for_byte() {
        let mut random = fastrand::Rng::with_seed(14);
        let dates = ["Sun, 13 Sep 2020 12:26:40 GMT", "Mon, 13 Sep 2020 12:26:40 GMT", "0 GMT"];
        for _ in 0..500 {
            let mut headers = HeaderMap::new();
            for _ in 0..random.usize(..12) {
                let name = random.choice([NAMES[random.clone().usize(..NAMES.len())], "x-own"]);
                let value = match random.u8(..3) {
                    0 => VALUES[random.usize(..VALUES.len())].into(),
                    1 => dates[random.usize(..dates.len())].into(),
                    _ => (0..random.usize(..9)).map(|_| random.u8(128..)).collect::<Vec<_>>(),
                };
                headers.append(name.unwrap(), HeaderValue::from_bytes(&value).unwrap());
            }
            assert_eq!(unpack(&pack(&headers)), Some(headers));
        }
    }
}
