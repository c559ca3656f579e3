//! The steps of the two scans. Each is short, so that its caller can pace it and resume after it.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::disk::{DiskNumber, HOME, parse_chunk_name};
use super::record::{Records, VersionSummary};
use super::writer::Job;
use super::{Held, Store, VersionId, files};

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

impl Store {
    /// Deletes the files in one shard of every disk that no version owns. What this process may
    /// have made, or what is not the cache's own, goes only when it is `min_age` old.
    pub fn sweep_shard(&self, shard: u8, min_age: Duration, findings: &mut Findings) {
        for disk in self.disk_numbers().filter(|&disk| self.disk(disk).is_present()) {
            for file in fs::read_dir(self.disk(disk).chunks_dir().join(format!("{shard:02x}")))
                .into_iter()
                .flatten()
                .flatten()
            {
                findings.files += 1;
                let chunk = parse_chunk_name(&file.file_name())
                    .filter(|(version, _)| version.0[0] == shard);
                let Ok(modified) = file.metadata().and_then(|metadata| metadata.modified()) else {
                    continue;
                };
                let old = is_older(modified, min_age);
                findings.orphan_files += u64::from(match chunk {
                    Some((version, chunk)) => {
                        (old || modified < self.opened_at)
                            && self.delete_if_orphan(version, chunk, disk)
                    }
                    None => old && files::remove(&file.path()).is_ok(),
                });
            }
        }
    }

    fn delete_if_orphan(&self, id: VersionId, chunk: u32, disk: DiskNumber) -> bool {
        let listed = {
            let catalog = self.catalog.lock();
            if catalog.lingering.contains(&id) {
                return false;
            }
            // Most files belong to a small version that lies wholly on this disk.
            match catalog.get(id) {
                Some(item)
                    if chunk == 0
                        && item
                            .regions
                            .first()
                            .is_some_and(|first| first.number == 0 && first.disk == disk) =>
                {
                    return false;
                }
                item => item.is_some(),
            }
        };
        let version = match listed.then(|| self.version(id)) {
            None => None,
            Some(Ok(Some(version))) => Some(version),
            Some(_) => return false,
        };
        let _io = version.as_ref().map(|version| version.io.lock());
        let owned = version
            .as_ref()
            .is_some_and(|version| version.placement.read().chunks.get(&chunk) == Some(&disk));
        if !owned {
            self.delete_chunk(id, chunk, disk);
        }
        !owned
    }

    /// Deletes an index that was set aside, once there has been time to look at it.
    pub fn sweep_home(&self, min_age: Duration) {
        let aside = self.disk(HOME).config.path.join("index.damaged");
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
        let page = self.index.read_page(&self.keys, after, count)?;
        Ok((page.versions.iter().map(|records| records.id).collect(), page.more_after))
    }

    /// Holds a page of the index against the files, and returns where to go on from.
    pub fn audit_records(
        &self,
        after: Option<VersionId>,
        count: usize,
        findings: &mut Findings,
    ) -> io::Result<Option<VersionId>> {
        let page = self.index.read_page(&self.keys, after, count)?;
        findings.versions += page.versions.len() as u64;
        findings.orphan_records += page.orphans.len() as u64;
        let _ = self.jobs.send(Job::DeleteOrphans(page.orphans));
        for records in &page.versions {
            let suspects = self.suspect_chunks(records);
            // Records can be a moment behind, so the version in memory has the last word.
            if let Some(version) =
                if suspects.is_empty() { None } else { self.version(records.id)? }
            {
                suspects
                    .into_iter()
                    .try_for_each(|chunk| self.reconcile(&version, chunk, findings))?;
            }
        }
        Ok(page.more_after)
    }

    /// The chunks whose files do not take the space that their records say.
    fn suspect_chunks(&self, records: &Records) -> Vec<u32> {
        let Ok(VersionSummary { layout, length, .. }) = rmp_serde::from_slice(&records.version)
        else {
            return Vec::new();
        };
        let suspects = records.chunks.iter().filter(|(number, chunk)| {
            let Some(disk) = self
                .disk_with(chunk.directory)
                .map(|disk| self.disk(disk))
                .filter(|disk| disk.is_present())
            else {
                return false;
            };
            let counted = layout.disk_bytes(&chunk.blocks, layout.chunk(*number), length);
            let end =
                chunk.blocks.max().map_or(0, |last| layout.in_file(&(last..last + 1), length).end);
            !fs::metadata(disk.chunk_path(records.id, *number)).is_ok_and(|file| {
                file.len() >= end
                    && (counted..=counted + FILE_OVERHEAD).contains(&(file.blocks() * 512))
            })
        });
        suspects.map(|(number, _)| *number).collect()
    }

    fn reconcile(&self, version: &Held, chunk: u32, findings: &mut Findings) -> io::Result<()> {
        let (layout, blocks) = (version.layout, version.layout.chunk(chunk));
        let io = version.io.lock();
        let Some(&disk) = version.placement.read().chunks.get(&chunk) else { return Ok(()) };
        let path = self.disk(disk).chunk_path(version.id, chunk);
        // A descriptor that is still open would hide that the file is gone.
        self.open_files.remove(&(version.id, chunk));
        let before = files::bytes_on_disk(&path);
        // Blocks that were written just before a crash are in the file but in no bitmap.
        let mut absent: roaring::RoaringBitmap = blocks.clone().collect();
        absent -= &version.placement.read().present;
        if let Ok(file) = self.chunk_file(version, chunk, Some(&io)) {
            let mut runs = absent.iter();
            while let Some(run) = runs.next_range() {
                let _ = crate::platform::punch_hole(
                    &file,
                    layout.in_file(&(*run.start()..run.end() + 1), u64::MAX),
                );
            }
        }
        let after = files::bytes_on_disk(&path);
        findings.drift_bytes += before.saturating_sub(after);
        let (counted, last) = {
            let present = &version.placement.read().present;
            (
                layout.disk_bytes(present, blocks.clone(), version.length()),
                present.range(blocks.clone()).next_back(),
            )
        };
        drop(io);
        let end = last.map_or(0, |last| layout.in_file(&(last..last + 1), version.length()).end);
        if after < counted || fs::metadata(&path).map_or(true, |file| file.len() < end) {
            self.check_range(version, blocks, findings, |_| true)?;
        }
        Ok(())
    }

    /// Checks the tag of every block that is present. After each step `proceed` hears its size.
    pub fn check_tags(
        &self,
        version: &Held,
        findings: &mut Findings,
        mut proceed: impl FnMut(u64) -> bool,
    ) -> io::Result<()> {
        let chunks = version.placement.read().chunks.clone();
        // An absent disk may come back with its blocks.
        for (chunk, _) in chunks.into_iter().filter(|&(_, disk)| self.disk(disk).is_present()) {
            self.check_range(version, version.layout.chunk(chunk), findings, &mut proceed)?;
        }
        Ok(())
    }

    fn check_range(
        &self,
        version: &Held,
        blocks: super::layout::Blocks,
        findings: &mut Findings,
        mut proceed: impl FnMut(u64) -> bool,
    ) -> io::Result<()> {
        for first in blocks.clone().step_by(CHECK_STEP as usize) {
            let step = first..(first + CHECK_STEP).min(blocks.end);
            let bytes = version.layout.disk_bytes(
                &version.placement.read().present,
                step.clone(),
                version.length(),
            );
            if bytes > 0 {
                findings.damaged_blocks += self.check_blocks(version, step)?;
                findings.bytes_read += bytes;
                if !proceed(bytes) {
                    return Err(io::ErrorKind::Interrupted.into());
                }
            }
        }
        Ok(())
    }

    /// Makes the next reads open the version's files by name, as they would after a restart.
    pub fn close_files(&self, version: &Held) {
        version
            .placement
            .read()
            .chunks
            .keys()
            .for_each(|&chunk| drop(self.open_files.remove(&(version.id, chunk))));
    }
}

fn is_older(time: SystemTime, age: Duration) -> bool {
    time.elapsed().is_ok_and(|elapsed| elapsed >= age)
}
