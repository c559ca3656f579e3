//! Checksums in headers and trailers: RFC 9530, RFC 3230 and Content-MD5.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::HeaderMap;
use serde::{Deserialize, Serialize};

use super::{content, fields};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Algorithm {
    Crc32,
    Crc32c,
    Md5,
    Sha1,
    Sha256,
    Sha512,
    Crc64Nvme,
    /// MD5 as Content-MD5 states it. Stores get that header wrong and clients ignore it, so a
    /// mismatch only keeps a body out of the cache. It is last so that other mismatches come first.
    ContentMd5,
}

pub type Checksums = BTreeMap<Algorithm, Bytes>;

impl Algorithm {
    pub const ALL: [Self; 7] = [
        Self::Crc32,
        Self::Crc32c,
        Self::Md5,
        Self::Sha1,
        Self::Sha256,
        Self::Sha512,
        Self::Crc64Nvme,
    ];

    pub fn named(name: &str) -> Option<Self> {
        Some(match &*name.trim().to_ascii_lowercase() {
            "crc32" => Self::Crc32,
            "crc32c" => Self::Crc32c,
            "crc64nvme" => Self::Crc64Nvme,
            "md5" => Self::Md5,
            "sha" | "sha-1" | "sha1" => Self::Sha1,
            "sha-256" | "sha256" => Self::Sha256,
            "sha-512" | "sha512" => Self::Sha512,
            _ => return None,
        })
    }

    /// The algorithm under which its value is computed.
    pub fn function(self) -> Self {
        if self == Self::ContentMd5 { Self::Md5 } else { self }
    }

    pub fn name(self) -> &'static str {
        ["crc32", "crc32c", "md5", "sha", "sha-256", "sha-512", "crc64nvme", "md5"][self as usize]
    }

    /// Bytes in a value.
    pub fn size(self) -> usize {
        [4, 4, 16, 20, 32, 64, 8, 16][self as usize]
    }

    /// Hex and base64 of one size never have the same length, so either is accepted anywhere.
    pub fn decode(self, text: &str) -> Option<Bytes> {
        let size = self.size();
        let text = text.split(';').next()?.trim().trim_matches([':', '"']);
        // RFC 3230 lets a CRC go without its leading zeros.
        let padded = if size == 4 { format!("{text:0>8}") } else { text.to_owned() };
        let decoded =
            hex::decode(padded).ok().filter(|bytes| bytes.len() == size && !text.is_empty());
        decoded
            .or_else(|| BASE64_STANDARD.decode(text).ok().filter(|bytes| bytes.len() == size))
            .map(Bytes::from)
    }
}

/// The checksums of the whole representation that a message states. Those of its own body count
/// only if it is `whole`. Unknown algorithms and malformed values are ignored.
pub fn stated(headers: &HeaderMap, whole: bool) -> Checksums {
    let of_body = ["content-digest"].into_iter().filter(|_| whole);
    let items = ["digest", "repr-digest"]
        .into_iter()
        .chain(of_body)
        .flat_map(|name| fields::list(headers, name));
    let md5 = fields::text(headers, "content-md5").filter(|_| whole);
    let decoded = items
        .filter_map(|item| item.split_once('='))
        .filter_map(|(name, value)| Some((Algorithm::named(name)?, value)))
        .chain(md5.map(|value| (Algorithm::ContentMd5, value)))
        .filter_map(|(algorithm, value)| Some((algorithm, algorithm.decode(value)?)));
    decoded.chain(content::digest_of(headers).map(|digest| (Algorithm::Sha256, digest))).collect()
}

/// The checksums of its body that an S3 client's request states. None if one is malformed.
pub fn stated_to_s3(headers: &HeaderMap) -> Option<Checksums> {
    let named = headers.iter().filter_map(|(name, value)| {
        Some((Algorithm::named(name.as_str().strip_prefix("x-amz-checksum-")?)?, value))
    });
    named
        .map(|(algorithm, value)| Some((algorithm, algorithm.decode(value.to_str().ok()?)?)))
        .collect()
}

/// Whether a response says that a checksum will follow its body.
pub fn is_announced(headers: &HeaderMap) -> bool {
    let is_checksum = |name: &str| {
        name.to_ascii_lowercase().ends_with("digest") || name.eq_ignore_ascii_case("content-md5")
    };
    fields::list(headers, "trailer").any(is_checksum)
}

/// The first of the `expected` checksums that was computed, and with another value.
pub fn conflict(expected: &Checksums, computed: &Checksums) -> Option<Algorithm> {
    expected
        .iter()
        .find(|(algorithm, value)| {
            computed.get(&algorithm.function()).is_some_and(|other| other != *value)
        })
        .map(|(algorithm, _)| *algorithm)
}

/// A request header that asks for checksums.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Want {
    Digest,
    ReprDigest,
}

impl Want {
    pub const ALL: [Self; 2] = [Self::Digest, Self::ReprDigest];

    pub fn asked_in(self) -> &'static str {
        ["want-digest", "want-repr-digest"][self as usize]
    }

    pub fn answered_in(self) -> &'static str {
        ["digest", "repr-digest"][self as usize]
    }

    /// The acceptable algorithms that have the highest weight, and then all acceptable ones.
    pub fn algorithms(self, headers: &HeaderMap) -> (Vec<Algorithm>, Vec<Algorithm>) {
        let weighed = fields::list(headers, self.asked_in()).filter_map(|item| {
            let (name, rest) = item.split_at(item.find([';', '=']).unwrap_or(item.len()));
            let weight = rest
                .rsplit('=')
                .next()
                .and_then(|weight| weight.trim().parse().ok())
                .unwrap_or(1.0f32);
            Some((Algorithm::named(name)?, weight)).filter(|_| weight > 0.0)
        });
        let weighed: BTreeMap<_, _> = weighed.collect();
        let top = weighed.values().copied().fold(0.0, f32::max);
        (
            weighed
                .iter()
                .filter(|(_, weight)| **weight >= top)
                .map(|(algorithm, _)| *algorithm)
                .collect(),
            weighed.into_keys().collect(),
        )
    }

    /// The value of the answering header, if any of `algorithms` is known.
    pub fn answer(self, algorithms: &[Algorithm], known: &Checksums) -> Option<String> {
        let item = |algorithm: &Algorithm| {
            let name = algorithm.name();
            let value = known.get(algorithm)?;
            Some(match (self, algorithm) {
                (Self::ReprDigest, _) => format!("{name}=:{}:", BASE64_STANDARD.encode(value)),
                (Self::Digest, Algorithm::Crc32 | Algorithm::Crc32c) => {
                    format!("{name}={}", hex::encode(value))
                }
                (Self::Digest, _) => format!("{name}={}", BASE64_STANDARD.encode(value)),
            })
        };
        Some(algorithms.iter().filter_map(item).collect::<Vec<_>>().join(","))
            .filter(|answer| !answer.is_empty())
    }
}
