//! The commands that have refused the cache's certificate for a server. They are kept on disk, as
//! a command's second try may meet another server process.

use std::collections::BTreeMap;

use http::uri::Authority;
use parking_lot::Mutex;

use super::run::Run;
use crate::cache::Engine;
use crate::clock;

const STATE_FILE: &str = "refusals";
const MEMORY_MILLIS: u64 = 3_600_000;
const MOST: usize = 1000;

/// When each was made.
pub struct Refusals(Mutex<BTreeMap<String, u64>>);

fn key(run: &Run, server: &Authority) -> String {
    format!("{:x} {server}", run.command)
}

fn is_recent(at: u64) -> bool {
    clock::now().saturating_sub(at) < MEMORY_MILLIS
}

impl Refusals {
    pub fn load(engine: &Engine) -> Self {
        let json = engine.store.read_state_file(STATE_FILE).unwrap_or_default();
        Self(Mutex::new(serde_json::from_slice(&json).unwrap_or_default()))
    }

    pub fn has(&self, run: &Run, server: &Authority) -> bool {
        self.0.lock().get(&key(run, server)).copied().is_some_and(is_recent)
    }

    pub async fn add(&self, engine: &Engine, run: &Run, server: &Authority) {
        run.hint(format!(
            "a client refused the cache's certificate for {server}, so this command is tunnelled there for an hour; have it trust $SSL_CERT_FILE, or give --tunnel-hosts {server}"
        ));
        let json = {
            let mut all = self.0.lock();
            all.retain(|_, at| is_recent(*at));
            if all.len() >= MOST {
                all.pop_first();
            }
            all.insert(key(run, server), clock::now());
            serde_json::to_vec(&*all).unwrap_or_default()
        };
        // At worst the next process is refused once more.
        let _ = engine.on_disk(move |store| store.save_state_file(STATE_FILE, &json)).await;
    }
}
