//! One scan from where it stands to its end: of the metadata, or of the data.

use std::io;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::cache::Engine;
use crate::store::{Findings, Verdict, VersionHandle, VersionId};

const PAGE: usize = 256;
/// What looking at one file or record counts as, against the scan rate.
const VISIT_COST: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ScanKind {
    /// Orphan files, orphan records and usage drift.
    Metadata,
    /// Every tag and every checksum.
    Data,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Position {
    /// At this shard of the chunk files.
    Files(u8),
    /// After this version in the index.
    Records(Option<VersionId>),
    Done,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Scan {
    pub kind: ScanKind,
    position: Position,
    pub findings: Findings,
}

impl Scan {
    pub fn new(kind: ScanKind) -> Self {
        let position =
            if kind == ScanKind::Metadata { Position::Files(0) } else { Position::Records(None) };
        Self { kind, position, findings: Findings::default() }
    }

    pub fn is_done(&self) -> bool {
        matches!(self.position, Position::Done)
    }

    /// Ids are evenly spread, so an id says how far along it lies.
    pub fn percent(&self) -> f64 {
        let records = |after: Option<VersionId>| {
            after.map_or(0.0, |id| f64::from(u16::from_be_bytes([id.0[0], id.0[1]])) / 655.36)
        };
        match (self.position, self.kind) {
            (Position::Files(shard), _) => f64::from(shard) / 5.12,
            (Position::Records(after), ScanKind::Metadata) => 50.0 + records(after) / 2.0,
            (Position::Records(after), ScanKind::Data) => records(after),
            (Position::Done, _) => 100.0,
        }
    }

    /// Does a little more. `proceed` hears the bytes that each bit cost, and may wait or call it off.
    pub fn step(
        &mut self,
        engine: &Engine,
        mut proceed: impl FnMut(u64) -> bool,
    ) -> io::Result<()> {
        let store = &engine.store;
        let findings = &mut self.findings;
        let visited = findings.files + findings.versions;
        let onwards = |after: Option<VersionId>| {
            after.map_or(Position::Done, |id| Position::Records(Some(id)))
        };
        self.position = match (self.position, self.kind) {
            (Position::Files(shard), _) => {
                store.sweep_shard(shard, engine.config.scan_min_age, findings);
                shard.checked_add(1).map_or(Position::Records(None), Position::Files)
            }
            (Position::Records(after), ScanKind::Metadata) => {
                onwards(store.audit_records(after, PAGE, findings)?)
            }
            (Position::Records(after), ScanKind::Data) => {
                let (ids, more) = store.versions_after(after, 1)?;
                for id in ids {
                    scan_version(engine, id, findings, &mut proceed)?;
                }
                onwards(more)
            }
            (Position::Done, _) => Position::Done,
        };
        proceed(VISIT_COST * (findings.files + findings.versions - visited));
        Ok(())
    }
}

/// One version that cannot be read must not hold up the scan of all others.
fn scan_version(
    engine: &Engine,
    id: VersionId,
    findings: &mut Findings,
    proceed: impl FnMut(u64) -> bool,
) -> io::Result<()> {
    let Some(version) = engine.store.version(id)? else { return Ok(()) };
    match check_version(engine, &version, findings, proceed) {
        Err(error) if error.kind() != io::ErrorKind::Interrupted => {
            tracing::warn!(%error, version = %id, "the scan cannot read a version");
            Ok(())
        }
        checked => checked,
    }
}

/// Checks every tag and checksum of a version, and drops what fails.
pub fn check_version(
    engine: &Engine,
    version: &VersionHandle,
    findings: &mut Findings,
    mut proceed: impl FnMut(u64) -> bool,
) -> io::Result<()> {
    let store = &engine.store;
    findings.versions += 1;
    store.close_files(version);
    if version.is_complete() && store.is_reachable(version) {
        let before = version.block_count();
        let counted = |bytes| {
            findings.bytes_read += bytes;
            proceed(bytes)
        };
        match store.verify(version, &[], counted)? {
            Verdict::Incomplete => {
                findings.damaged_blocks += before.saturating_sub(version.block_count())
            }
            verdict => {
                findings.checksum_failures +=
                    u64::from(engine.fills.reject_if_mismatched(version, verdict));
                return Ok(());
            }
        }
    }
    store.check_tags(version, findings, proceed)
}
