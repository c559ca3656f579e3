//! Reusable buffers. Those for sealed slots are aligned for writes that go around the page cache.

use std::cell::RefCell;

use parking_lot::Mutex;

pub const PAGE: usize = 4096;
/// Work runs on whichever thread is free, and a buffer is often let go by another than the one that
/// filled it. So threads share a few buffers instead of keeping their own.
const SHARED: usize = 4;
/// Large buffers come in multiples of this. The allocator keeps megabytes for each size that it has seen.
const GRAIN: usize = 192 << 10;

thread_local! {
    static FOR_READS: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

static FOR_WRITES: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());
static SENT: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

fn capacity_for(size: usize) -> usize {
    if size > GRAIN / 2 { size.next_multiple_of(GRAIN) } else { size }
}

fn aligned(buffer: &mut Vec<u8>, size: usize) -> &mut [u8] {
    if buffer.len() < size + PAGE {
        *buffer = vec![0; capacity_for(size + PAGE)];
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

/// A buffer for decrypted bytes that goes back to the pool once they are sent, so that
/// the next read need neither allocate nor clear one.
pub struct Plain {
    buffer: Vec<u8>,
    size: usize,
}

impl Plain {
    pub fn new(size: usize) -> Self {
        let capacity = capacity_for(size);
        let fits = |buffer: &Vec<u8>| (capacity..=2 * capacity).contains(&buffer.len());
        let mut pool = SENT.lock();
        let pooled = pool.iter().rposition(fits).map(|index| pool.remove(index));
        drop(pool);
        Self { buffer: pooled.unwrap_or_else(|| vec![0; capacity]), size }
    }
}

impl AsRef<[u8]> for Plain {
    fn as_ref(&self) -> &[u8] {
        &self.buffer[..self.size]
    }
}

impl AsMut<[u8]> for Plain {
    fn as_mut(&mut self) -> &mut [u8] {
        &mut self.buffer[..self.size]
    }
}

impl Drop for Plain {
    fn drop(&mut self) {
        let mut pool = SENT.lock();
        if pool.len() == 2 * SHARED {
            pool.remove(0);
        }
        pool.push(std::mem::take(&mut self.buffer));
    }
}
