//! The cap on requests under way to one host.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::failure::Failure;

struct Host {
    name: String,
    free: Arc<Semaphore>,
    waiting: AtomicUsize,
}

/// Namespaces that give a host the same cap share it.
#[derive(Default)]
pub struct HostLimits(Mutex<HashMap<(String, usize), Weak<Host>>>);

pub struct Permit {
    host: Arc<Host>,
    _permit: OwnedSemaphorePermit,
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
        host.waiting.fetch_add(1, Relaxed);
        let waiting = Waiting(&host.waiting);
        let permit = tokio::time::timeout(timeout, host.free.clone().acquire_owned()).await;
        drop(waiting);
        match permit {
            Ok(Ok(permit)) => Ok(Permit { host, _permit: permit }),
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
    pub fn host_capacity(&self) -> HostCapacity {
        HostCapacity(self.host.clone())
    }

    pub fn host(&self) -> &str {
        &self.host.name
    }
}
