//! Checksums on the request path: holding back the end of a whole body until the origin's checksum
//! is met, and answering Want-Digest.

use http::{HeaderMap, HeaderName};

use super::Fills;
use super::state::Fill;
use crate::cache::request::Request;
use crate::origin::Failure;
use crate::policy::digest::{Algorithm, Want};
use crate::store::{Hasher, Verdict, VersionHandle};

/// A larger object is not read through while a client waits for its headers.
const LARGEST_ON_DEMAND: u64 = 1 << 30;

/// One hasher for all readers of a whole version, fed by whichever is furthest along. It works for
/// an object that is larger than the cache, which could not be read back.
pub struct Running {
    hasher: Hasher,
    at: u64,
}

impl Running {
    /// For a checksum that will come in a trailer, in an algorithm that is not yet known.
    pub fn of_every_kind() -> Self {
        Self { hasher: Hasher::new(Algorithm::ALL), at: 0 }
    }
}

impl Fills {
    /// Takes the piece at `offset` from a reader who began at the start.
    pub(super) fn hash_piece(version: &VersionHandle, fill: &Fill, offset: u64, piece: &[u8]) {
        let mut running = fill.hashing.lock();
        if running.is_none() && offset == 0 && version.awaits_verification() {
            *running =
                Some(Running { hasher: Hasher::new(version.integrity().unverified()), at: 0 });
        }
        if let Some(Running { hasher, at }) = &mut *running
            && let Some(new) = at.checked_sub(offset).and_then(|seen| piece.get(seen as usize..))
        {
            hasher.update(new);
            *at += new.len() as u64;
        }
    }

    /// Returns when a whole version that has just been read may be sent to its end.
    pub(in crate::cache) async fn await_verification(
        &self,
        version: &VersionHandle,
    ) -> Result<(), Failure> {
        let fill = version.attachment::<Fill>();
        let _turn = fill.verifying.lock().await;
        let finished = fill.hashing.lock().take_if(|running| running.at == version.length());
        if let Some(running) = finished {
            self.reject_if_mismatched(
                version,
                self.context.store.record_checksums(version, running.hasher.finish()),
            );
        }
        if version.integrity().fails_only_content_md5() {
            self.reject_if_mismatched(version, Verdict::Mismatch(Algorithm::ContentMd5));
        } else if version.awaits_verification()
            && version.is_complete()
            && fill.rejected.get().is_none()
        {
            // A checksum that came in a trailer was not known in time to be computed on the way.
            self.verify_from_disk(version, Vec::new()).await?;
        }
        fill.rejected.get().cloned().map_or(Ok(()), Err)
    }

    /// For a job that has fetched a version: fails if a checksum keeps it out of the cache.
    pub async fn confirm_checksums(&self, version: &VersionHandle) -> Result<(), Failure> {
        self.await_verification(version).await?;
        if version.integrity().fails_only_content_md5() {
            let cause = "its bytes do not match its Content-MD5, so it is not kept";
            return Err(Failure::BadAnswer(cause.into()));
        }
        Ok(())
    }

    pub async fn verify_from_disk(
        &self,
        version: &VersionHandle,
        more: Vec<Algorithm>,
    ) -> Result<(), Failure> {
        let (held, stopping) = (version.clone(), self.context.stopping.clone());
        let verdict = self
            .context
            .on_disk(move |store| store.verify(&held, &more, |_| !stopping.is_cancelled()))
            .await?;
        self.reject_if_mismatched(version, verdict.map_err(Failure::local)?);
        Ok(())
    }

    /// Removes a version whose bytes are known to be wrong, and fails those who are reading it.
    pub fn reject(&self, version: &VersionHandle, cause: &str) -> Failure {
        let (failure, fill) = (Failure::BadAnswer(cause.into()), version.attachment::<Fill>());
        fill.rejected.get_or_init(|| failure.clone());
        self.context.store.discard(version);
        fill.landed.notify_waiters();
        failure
    }

    /// Discards a version that failed a checksum. True if it did. Its readers go on if that was
    /// only Content-MD5.
    pub fn reject_if_mismatched(&self, version: &VersionHandle, verdict: Verdict) -> bool {
        let Verdict::Mismatch(algorithm) = verdict else { return false };
        let spares_readers = algorithm == Algorithm::ContentMd5;
        if spares_readers && version.is_removed() {
            return true;
        }
        tracing::warn!(version = %version.id, algorithm = algorithm.name(), "discarding a version that fails its checksum");
        self.context.store.metrics.checksum_failures.add(1);
        if spares_readers {
            self.context.store.discard(version);
        } else {
            self.reject(
                version,
                &format!("its bytes do not match its {} checksum", algorithm.name()),
            );
        }
        true
    }

    pub(in crate::cache) async fn add_digests(
        &self,
        request: &Request,
        version: &VersionHandle,
        headers: &mut HeaderMap,
    ) -> Result<(), Failure> {
        let fill = version.attachment::<Fill>();
        for want in Want::ALL {
            let (preferred, acceptable) = want.algorithms(&request.head.headers);
            let known = || {
                let integrity = version.integrity();
                integrity
                    .stated
                    .into_iter()
                    .chain(integrity.computed)
                    .collect::<crate::policy::digest::Checksums>()
            };
            let lacking = || preferred.iter().any(|algorithm| !known().contains_key(algorithm));
            if lacking() && version.is_complete() && version.length() <= LARGEST_ON_DEMAND {
                let _turn = fill.verifying.lock().await;
                if lacking() {
                    self.verify_from_disk(version, preferred.clone()).await?;
                }
            }
            let answer =
                want.answer(&preferred, &known()).or_else(|| want.answer(&acceptable, &known()));
            if let Some(answer) = answer.and_then(|answer| answer.parse().ok()) {
                headers.insert(HeaderName::from_static(want.answered_in()), answer);
            }
        }
        // The request starts again, with a new version.
        if fill.rejected.get().is_some() { Err(Failure::Changed) } else { Ok(()) }
    }
}
