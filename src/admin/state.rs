//! What the API's handlers share.

use std::sync::Arc;
use std::time::Instant;

use http::StatusCode;

use super::hash_cache::HashCache;
use super::token::Token;
use crate::cache::{Engine, Problem};
use crate::origin::Failure;
use crate::upkeep::Upkeep;

pub struct Admin {
    pub engine: Arc<Engine>,
    pub upkeep: Upkeep,
    /// The TCP listener's URL and token, if there is one.
    pub remote: Option<(String, Token)>,
    pub started: Instant,
    pub hashes: HashCache,
    pub scans: Arc<tokio::sync::Semaphore>,
}

pub type Shared = axum::extract::State<Arc<Admin>>;
pub type Answer<T> = Result<axum::Json<T>, Problem>;

pub fn bad_request(detail: impl Into<String>) -> Problem {
    Problem::new(StatusCode::BAD_REQUEST, detail)
}

impl Admin {
    /// Runs work that waits for a disk, once the whole catalog is known.
    pub async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Engine) -> std::io::Result<T> + Send + 'static,
    ) -> Result<T, Problem> {
        self.ready().await?;
        let engine = self.engine.clone();
        Ok(self.engine.on_disk(move |_| work(&engine)).await?.map_err(Failure::local)?)
    }

    pub async fn ready(&self) -> Result<(), Problem> {
        let store = &self.engine.store;
        store.opening().await;
        if !store.is_open() {
            return Err(Problem::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "the index is not open; /healthz and the log say why",
            ));
        }
        store.ready().await;
        Ok(())
    }
}
