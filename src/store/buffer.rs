//! Reusable buffers for sealed slots, aligned for writes that go around the page cache.

use std::cell::RefCell;

use parking_lot::Mutex;

pub const PAGE: usize = 4096;
/// Writes run on whichever thread of the blocking pool is free, so they share a few buffers
/// instead of leaving a large one with each thread.
const SHARED: usize = 4;

thread_local! {
    static FOR_READS: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

static FOR_WRITES: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

fn aligned(buffer: &mut Vec<u8>, size: usize) -> &mut [u8] {
    if buffer.len() < size + PAGE {
        *buffer = vec![0; size + PAGE];
    }
    let start = buffer.as_ptr().addr().wrapping_neg() % PAGE;
    &mut buffer[start..start + size]
}

pub fn for_read<T>(size: u64, work: impl FnOnce(&mut [u8]) -> T) -> T {
    FOR_READS.with_borrow_mut(|buffer| work(aligned(buffer, size as usize)))
}

pub fn for_write<T>(size: u64, work: impl FnOnce(&mut [u8]) -> T) -> T {
    let mut buffer = FOR_WRITES.lock().pop().unwrap_or_default();
    let outcome = work(aligned(&mut buffer, size as usize));
    let mut spare = FOR_WRITES.lock();
    if spare.len() < SHARED {
        spare.push(buffer);
    }
    outcome
}
