//! What the catalog holds of one version. There is one for every object, so it is kept small.

use std::ops::Deref;

use compact_str::CompactString;
use serde::{Deserialize, Serialize};

use super::lru::Tier;
use crate::store::blocks::DiskNumber;
use crate::store::keys::VersionId;

/// The region that stands for a version with no blocks, so that it has a place in the order too.
pub const WHOLE_RECORD: u32 = u32::MAX;

/// Longer names are cut here, so that memory depends on the count of objects alone.
pub const MAX_NAME: usize = 256;

/// Why a version may not be evicted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keeper {
    Pin,
    Upload,
}

impl Keeper {
    pub(super) fn bit(self) -> u8 {
        1 << self as u8
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recency {
    pub at: u64,
    pub tier: Tier,
}

/// Packed, as there is one for every few megabytes of the cache.
#[derive(Clone, Copy, Debug)]
pub struct Region {
    pub number: u32,
    pub bytes: u32,
    at: [u8; 6],
    pub(super) tier: Tier,
    pub disk: DiskNumber,
}

impl Region {
    pub fn new(number: u32, disk: DiskNumber, bytes: u64, used: Recency) -> Self {
        let [at @ .., _, _] = used.at.to_le_bytes();
        Self { number, bytes: bytes as u32, at, tier: used.tier, disk }
    }

    pub fn used(&self) -> Recency {
        let [a, b, c, d, e, f] = self.at;
        Recency { at: u64::from_le_bytes([a, b, c, d, e, f, 0, 0]), tier: self.tier }
    }

    pub(super) fn with(self, used: Recency) -> Self {
        Self::new(self.number, self.disk, self.bytes.into(), used)
    }
}

/// Most versions have one region, which this holds in no more than its own size.
#[derive(Clone, Default)]
pub enum Regions {
    #[default]
    None,
    One(Region),
    #[expect(clippy::box_collection, reason = "a bare Vec would make every item larger")]
    Many(Box<Vec<Region>>),
}

impl Deref for Regions {
    type Target = [Region];

    fn deref(&self) -> &[Region] {
        match self {
            Self::None => &[],
            Self::One(region) => std::slice::from_ref(region),
            Self::Many(regions) => regions,
        }
    }
}

impl Regions {
    pub fn insert(&mut self, region: Region) {
        let index = self.partition_point(|other| other.number < region.number);
        if let Self::One(only) = self {
            *self = Self::Many(Box::new(vec![*only]));
        }
        match self {
            Self::Many(regions) => regions.insert(index, region),
            _ => *self = Self::One(region),
        }
    }

    pub fn remove(&mut self, number: u32) -> Option<Region> {
        let index = self.binary_search_by_key(&number, |region| region.number).ok()?;
        match self {
            Self::Many(regions) => Some(regions.remove(index)),
            _ => std::mem::take(self).first().copied(),
        }
    }
}

const _: () = assert!(size_of::<Option<Item>>() <= 80);

pub struct Item {
    pub id: VersionId,
    pub name: CompactString,
    pub length: u64,
    pub record_bytes: u32,
    pub namespace: u16,
    /// One bit for each [`Keeper`]. A kept version is in no queue.
    pub keepers: u8,
    /// In order, and never empty.
    pub regions: Regions,
}

impl Item {
    pub fn is_unsent(&self) -> bool {
        self.keepers & Keeper::Upload.bit() != 0
    }
}

/// A version as it is handed to the catalog.
pub struct Listing<'a> {
    pub id: VersionId,
    pub name: &'a str,
    pub namespace: &'a str,
    pub length: u64,
    pub record_bytes: usize,
    pub regions: Vec<Region>,
    pub keeper: Option<Keeper>,
}
