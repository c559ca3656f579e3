//! The cap on requests under way to one host.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::failure::Failure;

/// A response that nobody has read for this long stays open, but no longer counts against the cap.
const IDLE: Duration = Duration::from_secs(1);

struct Host {
    name: String,
    free: Arc<Semaphore>,
    waiting: AtomicUsize,
    holders: Mutex<Vec<Weak<Mutex<Holding>>>>,
}

struct Holding {
    permit: Option<OwnedSemaphorePermit>,
    /// None while it waits for the origin.
    unread_since: Option<Instant>,
}

impl Host {
    async fn wait_for_permit(&self) -> Option<OwnedSemaphorePermit> {
        let mut permit = std::pin::pin!(self.free.clone().acquire_owned());
        loop {
            if let Ok(permit) = tokio::time::timeout(IDLE / 4, &mut permit).await {
                return permit.ok();
            }
            self.release_one_idle();
        }
    }

    fn release_one_idle(&self) {
        let holders = self.holders.lock();
        for holding in holders.iter().filter_map(Weak::upgrade) {
            let mut holding = holding.lock();
            let is_idle = holding.unread_since.is_some_and(|since| since.elapsed() >= IDLE);
            if is_idle && holding.permit.take().is_some() {
                return;
            }
        }
    }

    fn hold(self: Arc<Self>, permit: OwnedSemaphorePermit) -> Permit {
        let holding = Arc::new(Mutex::new(Holding { permit: Some(permit), unread_since: None }));
        let mut holders = self.holders.lock();
        if holders.len() == holders.capacity() {
            holders.retain(|holder| holder.strong_count() > 0);
            let live = holders.len();
            holders.reserve(live);
        }
        holders.push(Arc::downgrade(&holding));
        drop(holders);
        Permit { host: self, holding }
    }
}

/// Namespaces that give a host the same cap share it.
#[derive(Default)]
pub struct HostLimits(Mutex<HashMap<(String, usize), Weak<Host>>>);

pub struct Permit {
    host: Arc<Host>,
    holding: Arc<Mutex<Holding>>,
}

impl HostLimits {
    pub async fn acquire(
        &self,
        name: String,
        limit: usize,
        timeout: Duration,
    ) -> Result<Permit, Failure> {
        struct Waiting<'a>(&'a AtomicUsize);
        impl Drop for Waiting<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Relaxed);
            }
        }
        let host = self.host(name, limit);
        if let Ok(permit) = host.free.clone().try_acquire_owned() {
            return Ok(host.hold(permit));
        }
        host.waiting.fetch_add(1, Relaxed);
        let waiting = Waiting(&host.waiting);
        let permit = tokio::time::timeout(timeout, host.wait_for_permit()).await;
        drop(waiting);
        match permit {
            Ok(Some(permit)) => Ok(host.hold(permit)),
            _ => Err(Failure::Busy { host: host.name.clone(), limit }),
        }
    }

    fn host(&self, name: String, limit: usize) -> Arc<Host> {
        let mut hosts = self.0.lock();
        let key = (name, limit);
        hosts.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
            hosts.retain(|_, host| host.strong_count() > 0);
            let host = Arc::new(Host {
                name: key.0.clone(),
                free: Arc::new(Semaphore::new(limit)),
                waiting: AtomicUsize::new(0),
                holders: Mutex::default(),
            });
            hosts.insert(key, Arc::downgrade(&host));
            host
        })
    }
}

/// A view of how many connections to a host are free.
pub struct HostCapacity(Arc<Host>);

impl HostCapacity {
    pub fn free(&self) -> usize {
        self.0.free.available_permits()
    }

    /// Whether requests wait for a connection to this host.
    pub fn is_contended(&self) -> bool {
        self.0.waiting.load(Relaxed) > 0 && self.free() == 0
    }
}

impl Permit {
    /// Says whether the next move is the reader's, and not the origin's.
    pub fn set_unread(&self, is_unread: bool) {
        self.holding.lock().unread_since = is_unread.then(Instant::now);
    }

    pub fn host_capacity(&self) -> HostCapacity {
        HostCapacity(self.host.clone())
    }

    pub fn host(&self) -> &str {
        &self.host.name
    }
}
