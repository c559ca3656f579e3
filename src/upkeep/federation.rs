//! Keeps a federation's list of namespaces current, and on disk for when its director is down.

use std::sync::Arc;
use std::time::Duration;

use crate::cache::Engine;
use crate::origin::Origin;

const REFRESH_EVERY: Duration = Duration::from_secs(60);
/// While there is no list at all, nothing can be served.
const FIRST_RETRY: Duration = Duration::from_secs(2);

pub async fn watch(engine: Arc<Engine>, origin: Arc<Origin>) {
    let Some(pelican) = origin.pelican() else { return };
    let name = engine.store.state_file_name("namespaces", origin.namespace.source.base());
    if let Some(saved) = engine.store.read_state_file(&name) {
        let _ = pelican.adopt(&saved);
    }
    if engine.config.offline {
        return;
    }
    loop {
        match pelican.refresh().await {
            Ok(json) => {
                let name = name.clone();
                let _ = engine.on_disk(move |store| store.save_state_file(&name, &json)).await;
            }
            Err(failure) => tracing::warn!(%failure, "cannot refresh the federation's namespaces"),
        }
        let has_list = pelican.directory.load().is_some();
        tokio::time::sleep(if has_list { REFRESH_EVERY } else { FIRST_RETRY }).await;
    }
}
