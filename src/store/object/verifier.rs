//! Holding versions against their checksums, and the queue of those that wait for it.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::bodies::{Bodies, Need};
use super::checksum::{Hasher, Integrity};
use super::dirty::DirtyQueue;
use super::entry::VersionHandle;
use super::version::Role;
use crate::policy::digest::{Algorithm, Checksums, conflict};
use crate::store::keys::VersionId;

const READ_STEP: u64 = 512 << 10;
/// Versions that wait for their SHA-256. The data scan catches those that do not fit.
const MAX_WAITING: usize = 100_000;

/// What reading a version through showed.
#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Sound,
    /// Blocks are absent, or were found damaged and dropped.
    Incomplete,
    Mismatch(Algorithm),
}

pub struct Verifier {
    bodies: Arc<Bodies>,
    dirty: Arc<DirtyQueue>,
    waiting: Mutex<VecDeque<VersionId>>,
}

impl Verifier {
    pub(super) fn new(bodies: Arc<Bodies>, dirty: Arc<DirtyQueue>) -> Self {
        Self { bodies, dirty, waiting: Mutex::default() }
    }

    pub fn state_checksums(&self, version: &VersionHandle, stated: Checksums) {
        if !stated.is_empty()
            && version.change_integrity(|integrity| integrity.stated.extend(stated))
        {
            self.dirty.add_version(version);
        }
    }

    /// Holds new checksums against those stated or computed before, and records them if all
    /// but Content-MD5 agree.
    pub fn record_checksums(&self, version: &VersionHandle, computed: Checksums) -> Verdict {
        let known = version.integrity();
        let mismatch =
            conflict(&known.computed, &computed).or_else(|| conflict(&known.stated, &computed));
        if let Some(algorithm) = mismatch.filter(|&algorithm| algorithm != Algorithm::ContentMd5) {
            return Verdict::Mismatch(algorithm);
        }
        if version.change_integrity(|integrity| integrity.computed.extend(computed)) {
            self.dirty.add_version(version);
        }
        mismatch.map_or(Verdict::Sound, Verdict::Mismatch)
    }

    /// Reads a version through for SHA-256, every algorithm known of it, and `more`. After each
    /// step `proceed` hears its size, and may wait or call it off.
    pub fn verify(
        &self,
        version: &VersionHandle,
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
        let length = version.length();
        let mut at = 0;
        while at < length {
            let step = at..version.layout.ceil(at + READ_STEP).min(length);
            let Some(piece) = self.bodies.read(version, &step, Need::Check)? else {
                return Ok(Verdict::Incomplete);
            };
            hasher.update(&piece);
            at += piece.len() as u64;
            if !proceed(piece.len() as u64) {
                return Err(io::ErrorKind::Interrupted.into());
            }
        }
        Ok(self.record_checksums(version, hasher.finish()))
    }

    /// Has a version that has just become complete verified in the background.
    pub fn verify_later(&self, version: &VersionHandle) {
        if version.role() == Role::Unsent {
            return;
        }
        // A body in the index is quicker hashed now than written twice.
        if let Some(body) = version.body().inline()
            && !version.awaits_verification()
        {
            let computed = Hasher::digest(Algorithm::Sha256, body);
            version.change_integrity(|integrity| integrity.computed.extend(computed));
            return;
        }
        let mut waiting = self.waiting.lock();
        if waiting.len() < MAX_WAITING {
            if version.awaits_verification() {
                waiting.push_front(version.id)
            } else {
                waiting.push_back(version.id)
            }
        }
    }

    pub fn next_to_verify(&self) -> Option<VersionId> {
        self.waiting.lock().pop_front()
    }
}
