//! Entries in recent use, by the name that they are served under. A hit on one reads no index.
//!
//! An entry is on probation until it is used again, so a flood of new objects takes little memory
//! and displaces nothing that is in demand.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::entry::Entry;
use crate::store::blocks::IDLE_SECONDS;
use crate::store::weighted::{WeightedCache, weighted};

const TYPICAL_BYTES: u64 = 4 << 10;
const PROBATION_BYTES: u64 = 4 << 20;
/// Entries that are still known to have been used when they have left probation.
const REMEMBERED: usize = 1 << 17;

type Entries = WeightedCache<Arc<str>, Arc<Entry>>;

pub struct HotEntries {
    proven: Entries,
    on_probation: Entries,
    /// Each holds a part of the id of the last entry that fell there.
    seen: Box<[AtomicU32]>,
    idle_seconds: AtomicU32,
}

impl HotEntries {
    pub fn new(bytes: u64) -> Self {
        let probation = PROBATION_BYTES.min(bytes / 4);
        let remembered = (bytes / TYPICAL_BYTES * 4).clamp(1, REMEMBERED as u64);
        Self {
            proven: weighted(bytes - probation, TYPICAL_BYTES),
            on_probation: weighted(probation, TYPICAL_BYTES),
            seen: (0..remembered).map(|_| AtomicU32::new(0)).collect(),
            idle_seconds: AtomicU32::new(0),
        }
    }

    pub fn get(&self, name: &str) -> Option<Arc<Entry>> {
        // Hits on many cores would fight over the line if each wrote it.
        if self.idle_seconds.load(Relaxed) > 0 {
            self.idle_seconds.store(0, Relaxed);
        }
        if let Some((entry, _)) = self.proven.get(name) {
            return Some(entry);
        }
        let (entry, _) = self.on_probation.get(name)?;
        self.prove(&entry);
        Some(entry)
    }

    pub fn insert(&self, entry: &Arc<Entry>) {
        let word =
            |at: usize| u32::from_le_bytes(std::array::from_fn(|index| entry.id.0[at + index]));
        let is_known =
            self.seen[word(4) as usize % self.seen.len()].swap(word(8), Relaxed) == word(8);
        if is_known || self.proven.contains_key(&entry.name) {
            self.prove(entry);
        } else {
            self.on_probation.insert(entry.name.clone(), (entry.clone(), entry.weight()));
        }
    }

    fn prove(&self, entry: &Arc<Entry>) {
        self.proven.insert(entry.name.clone(), (entry.clone(), entry.weight()));
        self.on_probation.remove(&entry.name);
    }

    pub fn bytes(&self) -> u64 {
        self.proven.weight() + self.on_probation.weight()
    }

    /// A second has passed.
    pub fn tick(&self, is_memory_short: bool) {
        let is_idle = self.idle_seconds.fetch_add(1, Relaxed) == IDLE_SECONDS;
        if is_idle || (is_memory_short && self.proven.weight() > PROBATION_BYTES) {
            self.proven.clear();
            self.on_probation.clear();
        }
    }
}
