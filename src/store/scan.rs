//! The steps of the two scans. Each is short, so that its caller can pace it and resume after it.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use roaring::RoaringBitmap;
use serde::{Deserialize, Serialize};

use super::blocks::{BlockRange, Blocks, DiskNumber, Layout, parse_chunk_name};
use super::files;
use super::index::{Index, Records, VersionSummary};
use super::journal::Journal;
use super::keys::VersionId;
use super::object::{Bodies, Need, VersionHandle};
use super::space::{Claim, Space};

/// Blocks checked under one hold of a version's lock.
const CHECK_STEP: u32 = 64;
/// A file system may add this much to a file for its own bookkeeping.
const FILE_OVERHEAD: u64 = 12 << 10;

/// What a scan looked at and mended.
#[derive(Clone, Debug, Default, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Findings {
    pub versions: u64,
    pub files: u64,
    pub bytes_read: u64,
    /// Files that no record names, now deleted.
    pub orphan_files: u64,
    /// Records that do not open or belong to nothing, now deleted.
    pub orphan_records: u64,
    /// Bytes that were on disk but not counted, now freed.
    pub drift_bytes: u64,
    /// Blocks that were missing or failed their tag, now dropped to be fetched again.
    pub damaged_blocks: u64,
    /// Versions that failed a checksum, now discarded.
    pub checksum_failures: u64,
}

pub struct Scanner<'a> {
    pub blocks: &'a Blocks,
    pub space: &'a Space,
    pub bodies: &'a Bodies,
    pub index: &'a Index,
    pub journal: &'a Journal,
    /// Files from before this are not this process's work in progress.
    pub opened_at: SystemTime,
}

impl Scanner<'_> {
    pub fn measure_overhead(&self) {
        for disk in self.blocks.present_disks() {
            let bytes = self.blocks.disk(disk).overhead();
            self.space.change_disk_use(disk, |used| used.overhead_bytes = bytes);
        }
    }

    /// Deletes at once the chunk files from before this start that the catalog does not list, as
    /// after the loss of the index. Those that an unreadable journal may name are counted instead.
    pub fn sweep_unlisted(&self) {
        let (mut deleted, spares) = (0, self.journal.has_faults());
        for disk in self.blocks.present_disks() {
            let mut unowned = 0;
            let shards = files::list(&self.blocks.disk(disk).chunks_dir());
            for file in shards.flat_map(|shard| files::list(&shard.path())) {
                let Some((id, chunk)) = parse_chunk_name(&file.file_name()) else { continue };
                if !matches!(self.space.claim(id, chunk, disk), Claim::Unlisted) {
                    continue;
                }
                let Ok(found) = file.metadata() else { continue };
                if spares {
                    unowned += found.blocks() * 512;
                } else if found.modified().is_ok_and(|modified| modified < self.opened_at) {
                    self.blocks.delete_chunk(id, chunk, disk);
                    deleted += 1;
                }
            }
            self.space.change_disk_use(disk, |used| used.unowned_bytes = unowned);
        }
        if deleted > 0 {
            tracing::info!(orphan_files = deleted, "deleted chunks that no record names");
        }
    }

    /// Deletes the files in one shard of every disk that no version owns. What this process may
    /// have made, or what is not the cache's own, goes only when it is `min_age` old.
    pub fn sweep_shard(&self, shard: u8, min_age: Duration, findings: &mut Findings) {
        for disk in self.blocks.present_disks() {
            let dir = self.blocks.disk(disk).chunks_dir().join(format!("{shard:02x}"));
            for file in files::list(&dir) {
                findings.files += 1;
                if self.sweep_file(&file, disk, shard, min_age) {
                    findings.orphan_files += 1;
                }
            }
        }
    }

    /// True if the file was deleted.
    fn sweep_file(
        &self,
        file: &fs::DirEntry,
        disk: DiskNumber,
        shard: u8,
        min_age: Duration,
    ) -> bool {
        let Ok(modified) = file.metadata().and_then(|metadata| metadata.modified()) else {
            return false;
        };
        let old = is_older(modified, min_age);
        match parse_chunk_name(&file.file_name()) {
            Some((version, chunk)) if version.0[0] == shard => {
                (old || modified < self.opened_at) && self.delete_if_orphan(version, chunk, disk)
            }
            _ => old && files::remove(&file.path()).is_ok(),
        }
    }

    fn delete_if_orphan(&self, id: VersionId, chunk: u32, disk: DiskNumber) -> bool {
        match self.space.claim(id, chunk, disk) {
            Claim::Owned => return false,
            Claim::Unlisted if self.journal.has_faults() => return false,
            Claim::Unlisted => self.blocks.delete_chunk(id, chunk, disk),
            Claim::AskVersion => {
                let Ok(Some(version)) = self.index.version(id) else { return false };
                let _io = version.body().lock_io();
                if version.body().disk_of(chunk) == Some(disk) {
                    return false;
                }
                self.blocks.delete_chunk(id, chunk, disk);
            }
        }
        true
    }

    /// Deletes an index that was set aside, once there has been time to look at it.
    pub fn sweep_home(&self, min_age: Duration) {
        let aside = self.blocks.home().join("index.damaged");
        let changed = |path: &Path| {
            fs::metadata(path).map(|found| {
                SystemTime::UNIX_EPOCH + Duration::from_secs(found.ctime().max(0) as u64)
            })
        };
        if changed(&aside).is_ok_and(|changed| is_older(changed, min_age)) {
            let _ = fs::remove_dir_all(&aside).or_else(|_| fs::remove_file(&aside));
        }
    }

    /// The ids of up to `count` versions in the index, and where to go on from.
    pub fn versions_after(
        &self,
        after: Option<VersionId>,
        count: usize,
    ) -> io::Result<(Vec<VersionId>, Option<VersionId>)> {
        let page = self.index.read_page(after, count)?;
        Ok((page.versions.iter().map(|records| records.id).collect(), page.more_after))
    }

    /// Holds a page of the index against the files, and returns where to go on from.
    pub fn audit_records(
        &self,
        after: Option<VersionId>,
        count: usize,
        findings: &mut Findings,
    ) -> io::Result<Option<VersionId>> {
        let page = self.index.read_page(after, count)?;
        findings.versions += page.versions.len() as u64;
        findings.orphan_records += page.orphans.len() as u64;
        self.index.delete_orphans(page.orphans);
        for records in &page.versions {
            let suspects = self.suspect_chunks(records);
            if suspects.is_empty() {
                continue;
            }
            // Records can be a moment behind, so the version in memory has the last word.
            let Some(version) = self.index.version(records.id)? else { continue };
            for chunk in suspects {
                self.reconcile(&version, chunk, findings)?;
            }
        }
        Ok(page.more_after)
    }

    /// The chunks whose files do not take the space that their records say.
    fn suspect_chunks(&self, records: &Records) -> Vec<u32> {
        let Some(VersionSummary { layout, length, .. }) =
            self.index.codec().read_summary(&records.version)
        else {
            return Vec::new();
        };
        let mut suspects = Vec::new();
        for (number, chunk) in &records.chunks {
            let Some(disk) = self.blocks.disk_with(chunk.directory) else { continue };
            let disk = self.blocks.disk(disk);
            if !disk.is_present() {
                continue;
            }
            let expected = FileSize::of(layout, &chunk.blocks, *number, length);
            let on_disk = expected.on_disk..=expected.on_disk + FILE_OVERHEAD;
            let agrees = fs::metadata(disk.chunk_path(records.id, *number)).is_ok_and(|file| {
                file.len() >= expected.length && on_disk.contains(&(file.blocks() * 512))
            });
            if !agrees {
                suspects.push(*number);
            }
        }
        suspects
    }

    /// Frees what a chunk's file holds beyond its blocks, and checks them if it holds too little.
    fn reconcile(
        &self,
        version: &VersionHandle,
        chunk: u32,
        findings: &mut Findings,
    ) -> io::Result<()> {
        let body = version.body();
        let io = body.lock_io();
        let Some(disk) = body.disk_of(chunk) else { return Ok(()) };
        let path = self.blocks.disk(disk).chunk_path(version.id, chunk);
        // A descriptor that is still open would hide that the file is gone.
        self.blocks.close_chunk(version.id, chunk);
        let before = files::bytes_on_disk(&path);
        self.blocks.punch_absent(body, chunk, &io);
        let after = files::bytes_on_disk(&path);
        findings.drift_bytes += before.saturating_sub(after);
        let expected =
            FileSize::of(version.layout, &body.placement().present, chunk, body.length());
        drop(io);
        let is_long_enough = fs::metadata(&path).is_ok_and(|file| file.len() >= expected.length);
        if after < expected.on_disk || !is_long_enough {
            self.check_range(version, version.layout.chunk(chunk), findings, |_| true)?;
        }
        Ok(())
    }

    /// Checks the tag of every block that is present. After each step `proceed` hears its size.
    pub fn check_tags(
        &self,
        version: &VersionHandle,
        findings: &mut Findings,
        mut proceed: impl FnMut(u64) -> bool,
    ) -> io::Result<()> {
        let chunks = version.body().chunks();
        // An absent disk may come back with its blocks.
        for (chunk, _) in
            chunks.into_iter().filter(|&(_, disk)| self.blocks.disk(disk).is_present())
        {
            self.check_range(version, version.layout.chunk(chunk), findings, &mut proceed)?;
        }
        Ok(())
    }

    fn check_range(
        &self,
        version: &VersionHandle,
        blocks: BlockRange,
        findings: &mut Findings,
        mut proceed: impl FnMut(u64) -> bool,
    ) -> io::Result<()> {
        for first in blocks.clone().step_by(CHECK_STEP as usize) {
            let step = first..(first + CHECK_STEP).min(blocks.end);
            let bytes = version.layout.disk_bytes(
                &version.body().placement().present,
                step.clone(),
                version.length(),
            );
            if bytes > 0 {
                findings.damaged_blocks += self.bodies.check_blocks(version, step, Need::Check)?;
                findings.bytes_read += bytes;
                if !proceed(bytes) {
                    return Err(io::ErrorKind::Interrupted.into());
                }
            }
        }
        Ok(())
    }
}

/// The least that a chunk's file must measure to hold its blocks.
struct FileSize {
    length: u64,
    on_disk: u64,
}

impl FileSize {
    fn of(layout: Layout, present: &RoaringBitmap, chunk: u32, body_length: u64) -> Self {
        let last = present.range(layout.chunk(chunk)).next_back();
        Self {
            length: last.map_or(0, |last| layout.in_file(&(last..last + 1), body_length).end),
            on_disk: layout.disk_bytes(present, layout.chunk(chunk), body_length),
        }
    }
}

fn is_older(time: SystemTime, age: Duration) -> bool {
    time.elapsed().is_ok_and(|elapsed| elapsed >= age)
}
