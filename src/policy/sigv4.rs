//! AWS Signature Version 4 as S3 uses it, for signing requests and for checking them.

use hmac::{Hmac, KeyInit, Mac};
use http::HeaderMap;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use sha2::{Digest, Sha256};

pub const ALGORITHM: &str = "AWS4-HMAC-SHA256";
pub const UNSIGNED_PAYLOAD: &str = "UNSIGNED-PAYLOAD";
pub const NOT_UNRESERVED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Whether the Authorization header holds a signature, of this algorithm or its siblings.
pub fn is_signed(headers: &HeaderMap) -> bool {
    let login = headers.get(http::header::AUTHORIZATION);
    login.is_some_and(|login| login.as_bytes().starts_with(b"AWS4-"))
}

pub fn sha256(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}

fn hmac(key: &[u8], text: &str) -> Vec<u8> {
    // HMAC takes a key of any length.
    let tag = |mac: Hmac<Sha256>| mac.chain_update(text).finalize().into_bytes().to_vec();
    Hmac::new_from_slice(key).map(tag).unwrap_or_default()
}

pub fn encode(text: &str) -> String {
    percent_encode(text.as_bytes(), NOT_UNRESERVED).to_string()
}

/// A query's names and values, decoded. A plus sign is a space, as S3 takes it there.
pub fn parameters(query: &str) -> Vec<(String, String)> {
    let decode =
        |text: &str| percent_decode_str(&text.replace('+', " ")).decode_utf8_lossy().into();
    let pairs = query.split('&').filter(|pair| !pair.is_empty());
    let pairs = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    pairs.map(|(name, value)| (decode(name), decode(value))).collect()
}

pub fn canonical_query<'a>(parameters: impl IntoIterator<Item = &'a (String, String)>) -> String {
    let mut pairs: Vec<_> =
        parameters.into_iter().map(|(name, value)| (encode(name), encode(value))).collect();
    pairs.sort();
    pairs.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join("&")
}

/// Such as `20130524T000000Z`.
pub fn format_time(seconds: u64) -> String {
    let time = std::time::UNIX_EPOCH + std::time::Duration::from_secs(seconds);
    humantime::format_rfc3339_seconds(time).to_string().replace(['-', ':'], "")
}

pub fn parse_time(text: &str) -> Option<u64> {
    let part = |range: std::ops::Range<usize>| text.get(range).filter(|_| text.len() == 16);
    let text = format!(
        "{}-{}-{}:{}:{}",
        part(0..4)?,
        part(4..6)?,
        part(6..11)?,
        part(11..13)?,
        part(13..16)?
    );
    let time = humantime::parse_rfc3339(&text).ok()?;
    Some(time.duration_since(std::time::UNIX_EPOCH).ok()?.as_secs())
}

/// What a signature covers.
pub struct Canonical<'a> {
    pub method: &'a str,
    pub path: &'a str,
    pub query: &'a str,
    pub headers: &'a HeaderMap,
    /// In lower case and in order, with semicolons between them.
    pub signed_headers: &'a str,
    pub payload: &'a str,
}

impl Canonical<'_> {
    fn hash(&self) -> String {
        let mut text = format!("{}\n{}\n{}\n", self.method, self.path, self.query).into_bytes();
        for name in self.signed_headers.split(';') {
            let lines = self.headers.get_all(name).iter().map(|line| {
                let words = line.as_bytes().split(u8::is_ascii_whitespace);
                words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join(&b' ')
            });
            text.extend(
                [name.as_bytes(), b":", &lines.collect::<Vec<_>>().join(&b','), b"\n"].concat(),
            );
        }
        text.extend(format!("\n{}\n{}", self.signed_headers, self.payload).bytes());
        sha256(&text)
    }
}

#[derive(Clone)]
pub struct Signer {
    key: Vec<u8>,
    time: String,
    scope: String,
}

impl Signer {
    /// `scope` is such as `20130524/us-east-1/s3/aws4_request`.
    pub fn new(secret: &str, time: &str, scope: &str) -> Self {
        let first = format!("AWS4{secret}").into_bytes();
        let derive = |key: Vec<u8>, part: &str| hmac(&key, part);
        Self { key: scope.split('/').fold(first, derive), time: time.into(), scope: scope.into() }
    }

    fn sign(&self, kind: &str, rest: &str) -> String {
        let text = format!("{ALGORITHM}{kind}\n{}\n{}\n{rest}", self.time, self.scope);
        hex::encode(hmac(&self.key, &text))
    }

    pub fn sign_request(&self, request: &Canonical) -> String {
        self.sign("", &request.hash())
    }

    pub fn sign_chunk(&self, previous: &str, sha256_of_data: &str) -> String {
        self.sign("-PAYLOAD", &format!("{previous}\n{}\n{sha256_of_data}", sha256(b"")))
    }

    /// Each of the lines ends with a line feed.
    pub fn sign_trailer(&self, previous: &str, lines: &str) -> String {
        self.sign("-TRAILER", &format!("{previous}\n{}", sha256(lines.as_bytes())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fields;

    /// The worked examples of Amazon's S3 reference.
    #[test]
    fn it_gives_the_published_signatures() {
        let time = format_time(1_369_353_600);
        assert_eq!((&*time, parse_time(&time)), ("20130524T000000Z", Some(1_369_353_600)));
        let secret = "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY";
        let signer = Signer::new(secret, &time, "20130524/us-east-1/s3/aws4_request");
        let empty = sha256(b"");
        let request = Canonical {
            method: "GET",
            path: "/",
            query: &canonical_query(&parameters("prefix=J&max-keys=2")),
            headers: &fields::headers(&[
                "host: examplebucket.s3.amazonaws.com",
                &format!("x-amz-content-sha256: {empty}"),
                "x-amz-date: 20130524T000000Z",
            ]),
            signed_headers: "host;x-amz-content-sha256;x-amz-date",
            payload: &empty,
        };
        assert!(signer.sign_request(&request).starts_with("34b48302e7b5fa45bde8084f4b7868a8"));
        let seed = "4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9";
        let first = signer.sign_chunk(seed, &sha256(&[b'a'; 65_536]));
        assert!(first.starts_with("ad80c730a21e5b8d04586a2213dd63b9"));
    }
}
