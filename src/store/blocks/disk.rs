//! A storage directory: its identity, its limits, its health and the names of its files.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use super::write_mode::WriteModeChooser;
use crate::config::Directory;
use crate::store::error::{At, StoreError};
use crate::store::files;
use crate::store::keys::{Manifest, VersionId};
use crate::store::random::random;

/// A storage directory's place in the configuration.
pub type DiskNumber = u8;
/// The cache directory, which also holds the index.
pub const HOME: DiskNumber = 0;

/// Left free whatever the floor, so that blocks never take the room that the index needs to evict them.
const LEAST_FREE: u64 = 1 << 20;
/// The manifests, the last settings and the like.
const SMALL_FILES: u64 = 40 << 10;
const UUID_FILE: &str = "directory.uuid";

#[derive(Clone, Copy, Debug, Default)]
pub struct Limits {
    /// As configured.
    pub size: u64,
    /// The size, or less where the floor of free space comes first.
    pub limit: u64,
    pub high: u64,
    pub low: u64,
    pub free: u64,
}

pub struct Disk {
    pub config: Directory,
    pub(super) write_modes: WriteModeChooser,
    pub uuid: [u8; 16],
    cache: String,
    present: AtomicBool,
    /// The device and inode at which it was last present.
    seen_at: Mutex<Option<(u64, u64)>>,
    /// The error that stops writes until a probe succeeds.
    fault: Mutex<Option<String>>,
}

impl Disk {
    /// Opens the directories, and records in the manifest where each one is now.
    pub fn open_all(
        configs: &[Directory],
        manifest: &mut Manifest,
    ) -> Result<Vec<Self>, StoreError> {
        let mut disks: Vec<Self> = Vec::new();
        for config in configs {
            let disk = Self::open(config, manifest, disks.is_empty())?;
            if disk.is_present()
                && disks.iter().any(|other| other.is_present() && other.uuid == disk.uuid)
            {
                let fault = "is another storage directory under a second name, or a copy of one";
                return Err(StoreError::ForeignDirectory { path: config.path.clone(), fault });
            }
            disks.push(disk);
        }
        let known = disks.iter().rev().map(|disk| (show_uuid(disk.uuid), disk.config.path.clone()));
        manifest.directories = known.collect();
        Ok(disks)
    }

    fn open(config: &Directory, manifest: &Manifest, is_home: bool) -> Result<Self, StoreError> {
        let path = &config.path;
        let mut disk = Self {
            config: config.clone(),
            write_modes: WriteModeChooser::default(),
            uuid: [0; 16],
            cache: manifest.cache.clone(),
            present: AtomicBool::new(false),
            seen_at: Mutex::new(None),
            fault: Mutex::new(None),
        };
        let remembered = manifest
            .directories
            .iter()
            .find(|(_, seen)| *seen == path)
            .and_then(|(uuid, _)| parse_uuid(uuid));
        let is_known = |uuid| manifest.directories.contains_key(&show_uuid(uuid));
        disk.uuid = match (read_identity(path), remembered) {
            (Some((uuid, cache)), _)
                if cache == manifest.cache && (remembered.is_none() || is_known(uuid)) =>
            {
                uuid
            }
            (Some((uuid, cache)), _)
                if !is_home && cache != manifest.cache && Some(uuid) != remembered =>
            {
                return Err(StoreError::ForeignDirectory {
                    path: path.clone(),
                    fault: "belongs to another cache",
                });
            }
            // An empty directory may be a bare mount point. Its blocks are kept in mind in case it comes back.
            (None, Some(uuid)) if !is_home && !path.join("chunks").is_dir() => uuid,
            // Only the UUID file is lost or damaged.
            (_, Some(uuid)) if path.join("chunks").is_dir() => {
                disk.initialise(uuid).unwrap_or(uuid)
            }
            _ => random()
                .and_then(|uuid| disk.initialise(uuid))
                .at("set up the storage directory", path)?,
        };
        disk.probe();
        Ok(disk)
    }

    fn initialise(&self, uuid: [u8; 16]) -> io::Result<[u8; 16]> {
        files::create_dirs(&self.chunks_dir())?;
        files::replace(
            &self.config.path.join(UUID_FILE),
            format!("{}\n{}\n", show_uuid(uuid), self.cache).as_bytes(),
        )?;
        Ok(uuid)
    }

    /// Looks whether the directory is still there, or back, and whether it takes writes again.
    /// True if it has just come back.
    pub fn probe(&self) -> bool {
        let identity = read_identity(&self.config.path).map(|(uuid, _)| uuid);
        // A UUID file that rots in place does not take its directory with it.
        let present = identity == Some(self.uuid)
            || (self.is_present() && self.inode() == *self.seen_at.lock());
        *self.seen_at.lock() = self.inode().filter(|_| present);
        let present = present && self.inode().is_some();
        let was_present = self.present.swap(present, Relaxed);
        if was_present && !present {
            tracing::warn!(directory = %self.config.path.display(), "a storage directory has gone");
        }
        if present && self.fault.lock().is_some() {
            let probe = self.config.path.join("probe");
            let written = files::create_dir(&self.chunks_dir())
                .and_then(|()| fs::write(&probe, [0; 1 << 16]));
            if written.and(files::remove(&probe)).is_ok() {
                *self.fault.lock() = None;
            }
        }
        present && !was_present
    }

    /// Whether its path still leads where it did at the last probe.
    pub(super) fn is_in_place(&self) -> bool {
        self.inode() == *self.seen_at.lock()
    }

    fn inode(&self) -> Option<(u64, u64)> {
        fs::metadata(&self.config.path).ok().map(|found| (found.dev(), found.ino()))
    }

    pub fn fault(&self) -> Option<String> {
        self.fault.lock().clone()
    }

    pub fn is_present(&self) -> bool {
        self.present.load(Relaxed)
    }

    pub fn is_writable(&self) -> bool {
        self.is_present() && self.fault.lock().is_none()
    }

    pub fn record_write_error(&self, error: &io::Error) {
        if self.fault.lock().replace(error.to_string()).is_none() {
            tracing::warn!(directory = %self.config.path.display(), %error, "a storage directory takes no writes");
        }
    }

    /// The limits now, given that `used` bytes of the file system are this directory's.
    pub fn limits(&self, used: u64) -> Limits {
        let Ok(space) = rustix::fs::statvfs(&self.config.path) else { return Limits::default() };
        let (total, free) = (
            space.f_blocks.saturating_mul(space.f_frsize),
            space.f_bavail.saturating_mul(space.f_frsize),
        );
        let size = self.config.size.of(total);
        let limit = size.min(
            used.saturating_add(free)
                .saturating_sub(self.config.min_free.of(total).max(LEAST_FREE)),
        );
        let scaled = |mark: u64| {
            (u128::from(mark.min(size)) * u128::from(limit) / u128::from(size.max(1))) as u64
        };
        let high = scaled(self.config.high_watermark.of(size));
        Limits {
            size,
            limit,
            high,
            low: scaled(self.config.low_watermark.of(size)).min(high),
            free,
        }
    }

    /// What its folders and the cache's small files take, with an index that was set aside.
    pub fn overhead(&self) -> u64 {
        let own_size = |path: &Path| fs::metadata(path).map_or(0, |found| found.blocks() * 512);
        let shards = files::list(&self.chunks_dir()).map(|shard| own_size(&shard.path()));
        let folders = ["chunks", "pins", "uploads", "collections"]
            .map(|name| own_size(&self.config.path.join(name)));
        let aside = files::bytes_on_disk(&self.config.path.join("index.damaged"));
        SMALL_FILES + aside + shards.chain(folders).sum::<u64>()
    }

    pub fn chunks_dir(&self) -> PathBuf {
        self.config.path.join("chunks")
    }

    pub fn chunk_path(&self, version: VersionId, chunk: u32) -> PathBuf {
        let (home, id) = (&self.config.path, version.to_string());
        let mut path = PathBuf::with_capacity(home.as_os_str().len() + 80);
        path.extend([home, Path::new("chunks"), Path::new(&id[..2]), Path::new(&id)]);
        path.set_extension(itoa::Buffer::new().format(chunk));
        path
    }

    pub(super) fn open_chunk(
        &self,
        version: VersionId,
        chunk: u32,
        create: bool,
    ) -> io::Result<File> {
        if !self.is_present() {
            return Err(io::ErrorKind::NotFound.into());
        }
        let path = self.chunk_path(version, chunk);
        if !create {
            return files::private().open(&path).or_else(|_| File::open(&path));
        }
        let create = || files::private().create(true).truncate(true).open(&path);
        create()
            .or_else(|_| path.parent().map_or(Ok(()), files::create_dir).and_then(|()| create()))
    }
}

/// The directory's UUID and the id of the cache that it belongs to.
fn read_identity(path: &Path) -> Option<([u8; 16], String)> {
    let text = fs::read_to_string(path.join(UUID_FILE)).ok()?;
    let (uuid, cache) = text.split_once('\n')?;
    Some((parse_uuid(uuid)?, cache.trim().to_owned()))
}

fn parse_uuid(text: &str) -> Option<[u8; 16]> {
    hex::decode(text.trim().replace('-', "")).ok()?.try_into().ok()
}

pub fn show_uuid(uuid: [u8; 16]) -> String {
    [0..4, 4..6, 6..8, 8..10, 10..16].map(|part| hex::encode(&uuid[part])).join("-")
}

pub fn parse_chunk_name(name: &std::ffi::OsStr) -> Option<(VersionId, u32)> {
    let (version, chunk) = name.to_str()?.split_once('.')?;
    Some((VersionId::parse(version)?, chunk.parse().ok()?))
}
