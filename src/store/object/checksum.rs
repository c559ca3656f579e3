//! Computing checksums, and a version's record of them.

use aws_lc_rs::digest;
use bytes::Bytes;
use md5::Digest;
use serde::{Deserialize, Serialize};

use crate::policy::digest::{Algorithm, Checksums};

static CRC64_NVME: crc::Crc<u64, crc::Table<16>> =
    crc::Crc::<u64, crc::Table<16>>::new(&crc::CRC_64_NVME);

enum State {
    Crc32(crc32fast::Hasher),
    Crc32c(u32),
    Crc64(crc::Digest<'static, u64, crc::Table<16>>),
    Md5(md5::Md5),
    Sha(digest::Context),
}

pub struct Hasher(Vec<(Algorithm, State)>);

impl Hasher {
    pub fn new(algorithms: impl IntoIterator<Item = Algorithm>) -> Self {
        let start = |algorithm| match algorithm {
            Algorithm::Crc32 => State::Crc32(crc32fast::Hasher::new()),
            Algorithm::Crc32c => State::Crc32c(0),
            Algorithm::Crc64Nvme => State::Crc64(CRC64_NVME.digest()),
            Algorithm::Md5 | Algorithm::ContentMd5 => State::Md5(md5::Md5::new()),
            Algorithm::Sha1 => State::Sha(digest::Context::new(&digest::SHA1_FOR_LEGACY_USE_ONLY)),
            Algorithm::Sha256 => State::Sha(digest::Context::new(&digest::SHA256)),
            Algorithm::Sha512 => State::Sha(digest::Context::new(&digest::SHA512)),
        };
        let distinct: std::collections::BTreeSet<_> =
            algorithms.into_iter().map(Algorithm::function).collect();
        Self(distinct.into_iter().map(|algorithm| (algorithm, start(algorithm))).collect())
    }

    pub fn digest(algorithm: Algorithm, bytes: &[u8]) -> Checksums {
        let mut hasher = Self::new([algorithm]);
        hasher.update(bytes);
        hasher.finish()
    }

    pub fn update(&mut self, bytes: &[u8]) {
        for (_, state) in &mut self.0 {
            match state {
                State::Crc32(crc) => crc.update(bytes),
                State::Crc32c(crc) => *crc = crc32c::crc32c_append(*crc, bytes),
                State::Crc64(crc) => crc.update(bytes),
                State::Md5(md5) => md5.update(bytes),
                State::Sha(sha) => sha.update(bytes),
            }
        }
    }

    pub fn finish(self) -> Checksums {
        let value = |state| match state {
            State::Crc32(crc) => Bytes::copy_from_slice(&crc.finalize().to_be_bytes()),
            State::Crc32c(crc) => Bytes::copy_from_slice(&crc.to_be_bytes()),
            State::Crc64(crc) => Bytes::copy_from_slice(&crc.finalize().to_be_bytes()),
            State::Md5(md5) => Bytes::copy_from_slice(&md5.finalize()),
            State::Sha(sha) => Bytes::copy_from_slice(sha.finish().as_ref()),
        };
        self.0.into_iter().map(|(algorithm, state)| (algorithm, value(state))).collect()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Integrity {
    /// What the origin says.
    #[serde(default, skip_serializing_if = "Checksums::is_empty")]
    pub stated: Checksums,
    /// What the bytes gave.
    #[serde(default, skip_serializing_if = "Checksums::is_empty")]
    pub computed: Checksums,
}

impl Integrity {
    /// Whether the bytes have met every stated checksum but Content-MD5, and failed that.
    pub fn fails_only_content_md5(&self) -> bool {
        self.computed.contains_key(&Algorithm::Md5) && self.unverified() == [Algorithm::ContentMd5]
    }

    pub fn unverified(&self) -> Vec<Algorithm> {
        self.stated
            .iter()
            .filter(|(algorithm, value)| self.computed.get(&algorithm.function()) != Some(value))
            .map(|(algorithm, _)| *algorithm)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_algorithm_gives_its_published_check_value() {
        let mut hasher = Hasher::new([
            Algorithm::Crc32,
            Algorithm::Crc32c,
            Algorithm::Md5,
            Algorithm::Sha1,
            Algorithm::Sha256,
            Algorithm::Crc64Nvme,
        ]);
        hasher.update(b"1234");
        hasher.update(b"56789");
        assert_eq!(
            hasher.finish().into_values().map(hex::encode).collect::<Vec<_>>(),
            [
                "cbf43926",
                "e3069283",
                "25f9e794323b453885f5181f1b624d0b",
                "f7c3bc1d808e04732adf679965ccc34ca7ae3441",
                "15e2b0d3c33891ebb0f1ef609ec419420c20e320ce94c65fbc8c3312448eb225",
                "ae8b14860a799888",
            ]
        );
    }
}
