//! Evicts when a disk passes its high watermark, whether the cache filled it or something else did.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::cache::Engine;

const POLL_EVERY: Duration = Duration::from_secs(1);
/// While nothing can be evicted, every write would otherwise start another search.
const DEBOUNCE: Duration = Duration::from_millis(5);

pub async fn watch(engine: Arc<Engine>) {
    let mut measured = Instant::now();
    loop {
        if tokio::time::timeout(POLL_EVERY, engine.store.eviction_due.notified()).await.is_ok() {
            tokio::time::sleep(DEBOUNCE).await;
        }
        let measures = measured.elapsed() >= POLL_EVERY / 2;
        if measures {
            measured = Instant::now();
        }
        let _ = engine
            .on_disk(move |store| {
                store.probe_disks();
                if measures {
                    store.measure_overhead();
                }
                store.enforce_watermarks();
            })
            .await;
    }
}
