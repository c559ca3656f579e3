//! Looking through the catalog, and acting on many objects at once.

use std::cmp::Ordering;
use std::io;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::catalog::{Item, MAX_NAME};
use super::queues::Tier;
use super::{Entry, Folder, Held, Store, Version, VersionId};
use crate::config::below;
use crate::policy::range::Span;

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum,
)]
#[serde(rename_all = "snake_case")]
pub enum SortBy {
    /// A to Z
    #[default]
    Name,
    /// Longest first
    Size,
    /// Most cached bytes first
    Cached,
    /// Last used first
    Used,
}

/// A place in a sorted list, from which the next page goes on.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Bookmark(u64, Box<str>, pub VersionId);

pub struct Query<'a> {
    pub matches: &'a dyn Fn(&str) -> bool,
    pub pinned_only: bool,
    pub sort: SortBy,
    pub reverse: bool,
    pub after: Option<Bookmark>,
    pub limit: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct ChunkInfo {
    pub number: u32,
    pub directory: String,
    pub blocks: u64,
    pub disk_bytes: u64,
}

/// What the catalog knows of a version.
#[derive(Clone, Copy, Default)]
pub struct Standing {
    pub disk_bytes: u64,
    pub last_used: u64,
    pub pinned: bool,
    pub marked: bool,
}

impl Item {
    fn standing(&self) -> Standing {
        Standing {
            disk_bytes: self.regions.iter().map(|region| u64::from(region.bytes)).sum::<u64>()
                + u64::from(self.record_bytes),
            last_used: self.regions.iter().map(|region| region.used().at).max().unwrap_or(0),
            pinned: self.keepers & Folder::Pins.bit() != 0,
            marked: self.regions.iter().any(|region| region.used().tier == Tier::Marked),
        }
    }

    fn rank(&self, sort: SortBy) -> u64 {
        match sort {
            SortBy::Name => 0,
            SortBy::Size => !self.length,
            SortBy::Cached => !self.standing().disk_bytes,
            SortBy::Used => !self.standing().last_used,
        }
    }
}

impl Version {
    /// The cached bytes, in order.
    pub fn cached_spans(&self) -> Vec<Span> {
        let length = self.length();
        if self.is_complete() {
            return (length > 0).then_some(0..length).into_iter().collect();
        }
        let placement = self.placement.read();
        let mut blocks = placement.present.iter();
        std::iter::from_fn(|| blocks.next_range())
            .map(|run| self.layout.span(&(*run.start()..run.end() + 1), length))
            .collect()
    }
}

impl Store {
    /// It holds the catalog for one segment at a time, so that fills go on meanwhile.
    fn for_each_item(&self, mut visit: impl FnMut(&Item)) {
        for segment in 0.. {
            let catalog = self.catalog.lock();
            let Some(items) = catalog.items.segment(segment) else { return };
            items.for_each(&mut visit);
            parking_lot::MutexGuard::unlock_fair(catalog);
        }
    }

    /// One page, how many match in all, and whether more pages follow. It reads no index.
    pub fn page(&self, query: &Query) -> (Vec<Bookmark>, u64, bool) {
        self.absorb_reads();
        let directed = |order: Ordering| if query.reverse { order.reverse() } else { order };
        let keep_best = |best: &mut Vec<Bookmark>| {
            best.sort_unstable_by(|a, b| directed(a.cmp(b)));
            best.truncate(query.limit);
        };
        let (mut best, mut worst, mut total, mut ahead) = (Vec::new(), None::<Bookmark>, 0, 0);
        self.for_each_item(|item| {
            if item.keepers & Folder::Uploads.bit() != 0
                || (query.pinned_only && item.keepers == 0)
                || !(query.matches)(&item.name)
            {
                return;
            }
            total += 1;
            let rank = item.rank(query.sort);
            let against = |mark: &Bookmark| {
                directed((rank, &item.name, item.id).cmp(&(mark.0, &mark.1, mark.2)))
            };
            if query.after.as_ref().is_some_and(|after| against(after).is_le()) {
                return;
            }
            ahead += 1;
            if worst.as_ref().is_none_or(|worst| against(worst).is_lt()) {
                best.push(Bookmark(rank, item.name.clone(), item.id));
            }
            if best.len() > 2 * query.limit + 64 {
                keep_best(&mut best);
                worst = best.last().cloned();
            }
        });
        keep_best(&mut best);
        (best, total, ahead > query.limit)
    }

    pub fn standing(&self, id: VersionId) -> Standing {
        self.catalog.lock().get(id).map(Item::standing).unwrap_or_default()
    }

    pub fn chunks(&self, version: &Held) -> Vec<ChunkInfo> {
        let (layout, placement) = (version.layout, version.placement.read());
        let describe = |(&number, &disk)| ChunkInfo {
            number,
            directory: self.disk(disk).config.path.display().to_string(),
            blocks: placement.present.range_cardinality(layout.chunk(number)),
            disk_bytes: layout.disk_bytes(
                &placement.present,
                layout.chunk(number),
                version.length(),
            ),
        };
        placement.chunks.iter().map(describe).collect()
    }

    /// Visits each entry at or below a path, including those whose first answer is still to come.
    pub fn for_each_below(
        &self,
        prefix: &str,
        mut visit: impl FnMut(&Arc<Entry>),
    ) -> io::Result<()> {
        let prefix = prefix.trim_end_matches('/');
        let live: Vec<_> = self
            .registry
            .live()
            .into_iter()
            .filter(|entry| below(&entry.name, prefix).is_some())
            .collect();
        live.iter().for_each(&mut visit);
        let seen: std::collections::HashSet<_> = live.into_iter().map(|entry| entry.id).collect();
        let mut ids = Vec::new();
        let start = &prefix[..prefix.floor_char_boundary(MAX_NAME)];
        self.for_each_item(|item| {
            ids.extend(
                (item.name.starts_with(start) && !seen.contains(&item.id.entry()))
                    .then_some(item.id),
            )
        });
        ids.sort_unstable();
        ids.dedup_by_key(|id| id.entry());
        for (count, id) in ids.into_iter().enumerate() {
            if let Some(version) =
                self.version(id)?.filter(|version| below(&version.entry.name, prefix).is_some())
            {
                visit(&version.entry);
            }
            // Changed entries stay in memory until they are committed.
            if count % 4096 == 4095 {
                self.commit()?;
            }
        }
        Ok(())
    }

    /// Has a version go before all others when room is next needed.
    pub fn mark(&self, version: &Held) {
        let regions = self.catalog.lock().mark(version.id);
        regions.into_iter().for_each(|region| self.save_region_later(version, region));
    }

    /// Evicts down to `size` in all, or to each directory's low watermark.
    pub fn purge(&self, size: Option<u64>) {
        let spaces: Vec<_> = self
            .disk_numbers()
            .filter(|&disk| self.disk(disk).is_present())
            .map(|disk| (disk, self.space(disk)))
            .collect();
        let total: u64 = spaces.iter().map(|(_, (charged, _))| charged).sum();
        for (disk, (charged, limits)) in spaces {
            let share = |size: u64| {
                (u128::from(size) * u128::from(charged) / u128::from(total.max(1)))
                    .min(u64::MAX.into()) as u64
            };
            self.evict_to(disk, size.map_or(limits.low, share));
        }
    }

    /// What pins and unsent data may take in all: up to the high watermarks.
    pub fn room_to_keep(&self) -> u64 {
        let room: u64 = self
            .disk_numbers()
            .filter(|&disk| self.disk(disk).is_writable())
            .map(|disk| self.space(disk).1.high)
            .sum();
        room.saturating_sub(super::catalog::INDEX_BASE)
    }

    /// What a whole version of this length takes, with its record.
    pub fn disk_size(&self, length: u64) -> u64 {
        let slots = length.div_ceil(self.layout.payload()).saturating_mul(self.layout.slot.into());
        slots.min(length.saturating_add(length / 512 + 4096)).saturating_add(4096)
    }
}
