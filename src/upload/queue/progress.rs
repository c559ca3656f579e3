//! How a path's upload is going. None of it outlives the process.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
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
    /// The write that the origin has, while the index cannot record that.
    pub delivered: Option<Box<str>>,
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
    /// Why the stored write could not be read when that was last tried.
    damage: Mutex<Option<Box<str>>>,
    /// A request has to wait until this path has left the queue.
    is_awaited: AtomicBool,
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

    pub fn is_failing(&self) -> bool {
        self.tries.lock().failures > 0
    }

    /// Whether the last try met another client's WebDAV lock.
    pub fn is_locked_out(&self) -> bool {
        let locked = http::StatusCode::LOCKED.to_string();
        self.tries.lock().error.as_ref().is_some_and(|cause| cause.contains(&locked))
    }

    pub fn set_delivered(&self, write: &str) {
        self.tries.lock().delivered = Some(write.into());
    }

    pub fn damage(&self) -> Option<String> {
        self.damage.lock().as_deref().map(String::from)
    }

    pub fn set_damage(&self, cause: Option<&str>) {
        *self.damage.lock() = cause.map(Into::into);
    }

    pub fn mark_awaited(&self) {
        self.is_awaited.store(true, Relaxed);
    }

    pub fn is_awaited(&self) -> bool {
        self.is_awaited.load(Relaxed)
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
