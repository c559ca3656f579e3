//! Computing checksums, and a version's record of them.

use std::io;
use std::sync::atomic::Ordering::{Acquire, Release};

use aws_lc_rs::digest;
use bytes::Bytes;
use md5::Digest;
use serde::{Deserialize, Serialize};

use super::{Held, Store, Version};
use crate::policy::digest::{Algorithm, Checksums, conflict};

const READ_STEP: u64 = 512 << 10;
/// Versions that wait for their SHA-256. The data scan catches those that do not fit.
const MAX_WAITING: usize = 100_000;

enum State {
    Crc32(crc32fast::Hasher),
    Crc32c(u32),
    Md5(md5::Md5),
    Sha(digest::Context),
}

pub struct Hasher(Vec<(Algorithm, State)>);

impl Hasher {
    pub fn new(algorithms: impl IntoIterator<Item = Algorithm>) -> Self {
        let start = |algorithm| match algorithm {
            Algorithm::Crc32 => State::Crc32(crc32fast::Hasher::new()),
            Algorithm::Crc32c => State::Crc32c(0),
            Algorithm::Md5 => State::Md5(md5::Md5::new()),
            Algorithm::Sha1 => State::Sha(digest::Context::new(&digest::SHA1_FOR_LEGACY_USE_ONLY)),
            Algorithm::Sha256 => State::Sha(digest::Context::new(&digest::SHA256)),
            Algorithm::Sha512 => State::Sha(digest::Context::new(&digest::SHA512)),
        };
        let distinct: std::collections::BTreeSet<_> = algorithms.into_iter().collect();
        Self(distinct.into_iter().map(|algorithm| (algorithm, start(algorithm))).collect())
    }

    pub fn update(&mut self, bytes: &[u8]) {
        for (_, state) in &mut self.0 {
            match state {
                State::Crc32(crc) => crc.update(bytes),
                State::Crc32c(crc) => *crc = crc32c::crc32c_append(*crc, bytes),
                State::Md5(md5) => md5.update(bytes),
                State::Sha(sha) => sha.update(bytes),
            }
        }
    }

    pub fn finish(self) -> Checksums {
        let value = |state| match state {
            State::Crc32(crc) => Bytes::copy_from_slice(&crc.finalize().to_be_bytes()),
            State::Crc32c(crc) => Bytes::copy_from_slice(&crc.to_be_bytes()),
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
    pub fn unverified(&self) -> Vec<Algorithm> {
        self.stated
            .iter()
            .filter(|(algorithm, value)| self.computed.get(algorithm) != Some(value))
            .map(|(algorithm, _)| *algorithm)
            .collect()
    }
}

/// What reading a version through showed.
#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Sound,
    /// Blocks are absent, or were found damaged and dropped.
    Incomplete,
    Mismatch(Algorithm),
}

impl Version {
    pub fn integrity(&self) -> Integrity {
        self.integrity.lock().clone()
    }

    /// Whether the origin stated a checksum that the bytes have yet to be held against.
    pub fn awaits_verification(&self) -> bool {
        self.unverified.load(Acquire)
    }

    pub(super) fn change_integrity(&self, change: impl FnOnce(&mut Integrity)) -> bool {
        let mut integrity = self.integrity.lock();
        let before = integrity.clone();
        change(&mut integrity);
        self.unverified.store(!integrity.unverified().is_empty(), Release);
        *integrity != before
    }
}

impl Store {
    pub fn state_checksums(&self, version: &Held, stated: Checksums) {
        if !stated.is_empty()
            && version.change_integrity(|integrity| integrity.stated.extend(stated))
        {
            self.save_version_later(version);
        }
    }

    /// Holds new checksums against those stated or computed before, and records them if all agree.
    pub fn record_checksums(&self, version: &Held, computed: Checksums) -> Verdict {
        let known = version.integrity();
        if let Some(algorithm) =
            conflict(&computed, &known.stated).or_else(|| conflict(&computed, &known.computed))
        {
            return Verdict::Mismatch(algorithm);
        }
        if version.change_integrity(|integrity| integrity.computed.extend(computed)) {
            self.save_version_later(version);
        }
        Verdict::Sound
    }

    /// Reads a version through for SHA-256, every algorithm known of it, and `more`. After each
    /// step `proceed` hears its size, and may wait or call it off.
    pub fn verify(
        &self,
        version: &Held,
        more: &[Algorithm],
        mut proceed: impl FnMut(u64) -> bool,
    ) -> io::Result<Verdict> {
        let Integrity { stated, computed } = version.integrity();
        let mut hasher = Hasher::new(
            stated
                .into_keys()
                .chain(computed.into_keys())
                .chain([Algorithm::Sha256])
                .chain(more.iter().copied()),
        );
        let (mut at, length) = (0, version.length());
        while at < length {
            let step = at..version.layout.ceil(at + READ_STEP).min(length);
            let Some(piece) = self.read(version, &step)? else { return Ok(Verdict::Incomplete) };
            hasher.update(&piece);
            at += piece.len() as u64;
            if !proceed(piece.len() as u64) {
                return Err(io::ErrorKind::Interrupted.into());
            }
        }
        Ok(self.record_checksums(version, hasher.finish()))
    }

    /// Has a version that has just become complete verified in the background.
    pub(super) fn verify_later(&self, version: &Held) {
        if version.role() == super::Role::Unsent {
            return;
        }
        // A body in the index is quicker hashed now than written twice.
        if let Some(body) = version.inline.get().filter(|_| !version.awaits_verification()) {
            let mut hasher = Hasher::new([Algorithm::Sha256]);
            hasher.update(body);
            version.change_integrity(|integrity| integrity.computed.extend(hasher.finish()));
            return;
        }
        let mut waiting = self.completed.lock();
        if waiting.len() < MAX_WAITING {
            if version.awaits_verification() {
                waiting.push_front(version.id)
            } else {
                waiting.push_back(version.id)
            }
        }
    }

    pub fn next_to_verify(&self) -> Option<super::VersionId> {
        self.completed.lock().pop_front()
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
            ]
        );
    }
}
