//! How a path's upload is going. None of it outlives the process.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::clock;

#[derive(Clone, Default)]
pub struct Tries {
    /// Stops the try under way.
    running: Option<CancellationToken>,
    /// In a row.
    pub failures: u32,
    pub error: Option<String>,
    pub retry_at: Option<u64>,
}

impl Tries {
    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }
}

#[derive(Default)]
pub struct Progress {
    tries: Mutex<Tries>,
    sent_bytes: AtomicU64,
}

impl Progress {
    pub fn tries(&self) -> Tries {
        self.tries.lock().clone()
    }

    pub fn begin_try(&self, stop: CancellationToken) {
        self.tries.lock().running = Some(stop);
    }

    pub fn end_try(&self) {
        self.tries.lock().running = None;
    }

    pub fn cancel(&self) {
        if let Some(running) = &self.tries.lock().running {
            running.cancel();
        }
    }

    pub fn clear_failures(&self) {
        *self.tries.lock() = Tries::default();
    }

    pub fn begin_backoff(&self, cause: String, wait: Duration) {
        let mut tries = self.tries.lock();
        tries.failures += 1;
        tries.error = Some(cause);
        tries.retry_at = Some(clock::now() + wait.as_millis() as u64);
    }

    pub fn end_backoff(&self) {
        self.tries.lock().retry_at = None;
    }

    pub fn sent_bytes(&self) -> u64 {
        self.sent_bytes.load(Relaxed)
    }

    pub fn set_sent_bytes(&self, bytes: u64) {
        self.sent_bytes.store(bytes, Relaxed);
    }

    pub fn add_sent_bytes(&self, bytes: u64) {
        self.sent_bytes.fetch_add(bytes, Relaxed);
    }
}
