//! Has the store give back memory that is idle, or that the machine lacks.

use std::sync::Arc;
use std::time::Duration;

use crate::cache::Engine;
use crate::store::Store;

pub async fn watch(engine: Arc<Engine>) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let _ = engine.on_disk(Store::tend_memory).await;
    }
}
