//! The order of eviction within one namespace on one disk: a segmented LRU.
//!
//! What was read once goes before what was read again, so one pass over a huge file displaces only
//! itself.

use std::collections::{HashSet, VecDeque};

use serde::{Deserialize, Serialize};

use super::sorted::SortedSet;

/// Beyond this percentage of a queue's bytes, old repeated regions go too, so that a new working
/// set can get in.
const REPEATED_SHARE: u64 = 90;
const MAX_GHOSTS: usize = 65_536;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Tier {
    /// An operator marked it to go first.
    Marked,
    Once,
    Repeated,
}

/// A place in a queue: last use, catalog slot, region.
pub type Place = (u64, u32, u32);

#[derive(Default)]
pub struct SegmentedLru {
    places: [SortedSet<Place>; 3],
    bytes: [u64; 3],
}

/// How far one eviction has looked into each tier, so that it passes over what is in use only once.
#[derive(Default, Clone, Copy)]
pub struct Cursor([Option<Place>; 3]);

impl Cursor {
    pub fn pass(&mut self, tier: Tier, place: Place) {
        self.0[tier as usize] = Some(place);
    }
}

impl SegmentedLru {
    pub fn insert(&mut self, tier: Tier, place: Place, bytes: u64) {
        self.places[tier as usize].insert(place);
        self.bytes[tier as usize] += bytes;
    }

    pub fn remove(&mut self, tier: Tier, place: Place, bytes: u64) {
        if self.places[tier as usize].remove(&place) {
            self.bytes[tier as usize] -= bytes;
        }
    }

    pub fn next(&self, cursor: &Cursor) -> Option<(Tier, Place)> {
        let oldest = |tier: Tier| {
            let passed = cursor.0[tier as usize].as_ref();
            Some((tier, self.places[tier as usize].first_after(passed)?))
        };
        let is_over_its_share = self.bytes[Tier::Repeated as usize] / REPEATED_SHARE
            > self.bytes.iter().sum::<u64>() / 100;
        oldest(Tier::Marked).or_else(|| match (oldest(Tier::Once), oldest(Tier::Repeated)) {
            (Some(once), Some(repeated)) if is_over_its_share && repeated.1 < once.1 => {
                Some(repeated)
            }
            (once, repeated) => once.or(repeated),
        })
    }
}

/// Regions evicted lately. One that comes back soon was in repeated use after all.
#[derive(Default)]
pub struct Ghosts {
    order: VecDeque<u64>,
    members: HashSet<u64>,
}

impl Ghosts {
    pub fn remember(&mut self, ghost: u64, capacity: usize) {
        if self.members.insert(ghost) {
            self.order.push_back(ghost);
        }
        for oldest in self.order.drain(..self.order.len().saturating_sub(capacity.min(MAX_GHOSTS)))
        {
            self.members.remove(&oldest);
        }
    }

    pub fn recall(&mut self, ghost: u64) -> bool {
        self.members.remove(&ghost)
    }
}
