//! The memory of one segment, which counts against the tier until it is freed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use memmap2::{MmapMut, MmapOptions};

/// From this size on a buffer is a mapping of its own. Unlike the allocator's memory, that goes back
/// to the system the moment it is freed.
const LEAST_MAPPED: usize = 16 << 10;
/// Linux allows a process 65,530 mappings by default.
const MOST_MAPPINGS: usize = 40_000;
const PAGE: usize = 4096;
/// A segment's place in the tier's tables.
const BOOKKEEPING: u64 = 256;

static MAPPINGS: AtomicUsize = AtomicUsize::new(0);

/// Room for a buffer, which counts against a total until this is dropped.
pub struct Room {
    total: Arc<AtomicU64>,
    size: usize,
}

impl Room {
    pub(super) fn new(total: &Arc<AtomicU64>, size: usize) -> Self {
        total.fetch_add(Buffer::cost(size), Relaxed);
        Self { total: total.clone(), size }
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        self.total.fetch_sub(Buffer::cost(self.size), Relaxed);
    }
}

enum Memory {
    Mapped(MmapMut),
    Allocated(Vec<u8>),
}

pub struct Buffer {
    memory: Memory,
    _room: Room,
}

impl Buffer {
    pub(super) fn cost(size: usize) -> u64 {
        size.next_multiple_of(if size < LEAST_MAPPED { 1024 } else { PAGE }) as u64 + BOOKKEEPING
    }

    /// None if the system refuses the memory.
    pub fn new(room: Room) -> Option<Self> {
        let size = room.size;
        let memory = if size < LEAST_MAPPED || MAPPINGS.load(Relaxed) >= MOST_MAPPINGS {
            Memory::Allocated(vec![0; size])
        } else {
            let mapped = MmapOptions::new().len(size).populate().map_anon().ok()?;
            MAPPINGS.fetch_add(1, Relaxed);
            Memory::Mapped(mapped)
        };
        Some(Self { memory, _room: room })
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        match &self.memory {
            Memory::Mapped(mapped) => mapped,
            Memory::Allocated(allocated) => allocated,
        }
    }
}

impl AsMut<[u8]> for Buffer {
    fn as_mut(&mut self) -> &mut [u8] {
        match &mut self.memory {
            Memory::Mapped(mapped) => mapped,
            Memory::Allocated(allocated) => allocated,
        }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if matches!(self.memory, Memory::Mapped(_)) {
            MAPPINGS.fetch_sub(1, Relaxed);
        }
    }
}
