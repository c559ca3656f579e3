//! Reusable buffers. Those for sealed slots are aligned for writes that go around the page cache.

use std::cell::RefCell;

use parking_lot::Mutex;

pub const PAGE: usize = 4096;
/// Writes run on whichever thread of the blocking pool is free, so they share a few buffers
/// instead of leaving a large one with each thread.
const SHARED: usize = 4;

thread_local! {
    static SENT: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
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

/// A buffer for decrypted bytes that goes back to its thread's pool once they are sent, so that
/// the next read need neither allocate nor clear one.
pub struct Plain {
    buffer: Vec<u8>,
    size: usize,
}

impl Plain {
    pub fn new(size: usize) -> Self {
        let fits = |buffer: &Vec<u8>| (size..=2 * size).contains(&buffer.len());
        let pooled = SENT
            .with_borrow_mut(|pool| pool.iter().rposition(fits).map(|index| pool.remove(index)));
        Self { buffer: pooled.unwrap_or_else(|| vec![0; size]), size }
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
        let _ = SENT.try_with(|pool| {
            let mut pool = pool.borrow_mut();
            if pool.len() == SHARED {
                pool.remove(0);
            }
            pool.push(std::mem::take(&mut self.buffer));
        });
    }
}
