//! One request's journey: look up, decide, fill, read.
//!
//! `lookup` finds a version or gets one through `contact`. `respond` cuts the answer from it with a
//! `Reader`, which starts a `Flight` for whatever blocks are missing. What may not be stored goes
//! through `relay`.

mod ask;
mod body;
mod contact;
mod content;
mod fill;
mod flight;
mod gate;
mod hit;
mod lanes;
mod leg;
mod lookup;
mod obtain;
mod plan;
mod problem;
mod reader;
mod relay;
mod respond;
mod status;
mod underway;
mod verify;
mod window;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use http::HeaderValue;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use ask::{Ask, Purpose};
pub use body::Body;
pub use content::Multipart;
pub use obtain::{Located, MAX_URL_BYTES, Obtained, Unobtainable, encode_typed};
pub use plan::first_lacking;
pub use problem::Problem;
pub use reader::Reader;
pub use respond::{precondition_response, set_content_range, unsatisfiable};
pub use status::{CacheStatus, Outcome};
pub use underway::FlightInfo;

use crate::config::{Config, below};
use crate::origin::{Failure, Network, Origin};
use crate::store::{Entry, Store, StoreError};

pub type Response = http::Response<Body>;

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("{0}")]
    Network(String),
}

/// Everything that requests share.
pub struct Engine {
    pub config: Config,
    pub store: Arc<Store>,
    /// In the order of the namespaces: longest prefix first.
    pub origins: Vec<Arc<Origin>>,
    /// This process's name in Via, by which it knows its own requests.
    pub pseudonym: String,
    via: HeaderValue,
    pub underway: underway::Underway,
    gates: gate::Gates,
    read_ahead: Arc<window::Budget>,
    /// How many parallel ranges last paid at each host, and when that was found.
    lane_verdicts: quick_cache::sync::Cache<String, (usize, tokio::time::Instant)>,
    readers: AtomicUsize,
    has_opened: AtomicBool,
    pub tasks: TaskTracker,
    pub stopping: CancellationToken,
}

impl Engine {
    /// It blocks, and must be followed by `close`.
    pub fn open(config: Config) -> Result<Arc<Self>, OpenError> {
        let network = Network::new(&config).map_err(OpenError::Network)?;
        let pseudonym =
            format!("rangecache-{}", hex::encode(crate::store::random::<6>().unwrap_or_default()));
        Ok(Arc::new(Self {
            store: Store::open(&config)?,
            origins: config
                .namespaces
                .iter()
                .map(|namespace| Arc::new(Origin::new(network.clone(), namespace.clone())))
                .collect(),
            via: HeaderValue::try_from(format!("1.1 {pseudonym}")).unwrap_or(status::VIA),
            pseudonym,
            underway: underway::Underway::default(),
            gates: gate::Gates::default(),
            read_ahead: window::Budget::new(&config),
            lane_verdicts: quick_cache::sync::Cache::new(256),
            readers: AtomicUsize::new(0),
            has_opened: AtomicBool::new(false),
            tasks: TaskTracker::new(),
            stopping: CancellationToken::new(),
            config,
        }))
    }

    /// Lets flights store what they have, then commits the index and gives up the directory.
    pub async fn close(&self) {
        self.stopping.cancel();
        self.tasks.close();
        self.tasks.wait().await;
        let store = self.store.clone();
        let _ = tokio::task::spawn_blocking(move || store.close()).await;
    }

    /// The origin whose namespace holds a path.
    pub fn route(&self, path: &str) -> Option<&Arc<Origin>> {
        self.origins.iter().find(|origin| below(path, &origin.namespace.prefix).is_some())
    }

    /// Runs a task that ends early, with None, when the cache closes.
    pub fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> tokio::task::JoinHandle<Option<T>> {
        self.tasks.spawn(self.stopping.clone().run_until_cancelled_owned(task))
    }

    /// Runs work that waits for a disk.
    pub async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> T + Send + 'static,
    ) -> Result<T, Failure> {
        let store = self.store.clone();
        self.tasks.spawn_blocking(move || work(&store)).await.map_err(Failure::local)
    }

    /// The entry for a proxy path, from memory or else from the index.
    pub async fn entry(&self, origin: &Origin, target: &str) -> Result<Arc<Entry>, Failure> {
        let name = crate::policy::path::without_parameters(target, &origin.namespace.ignore_query);
        if let Some(entry) = self.store.hot_entry(&name) {
            return Ok(entry);
        }
        Box::pin(self.store.opening()).await;
        let (namespace, name) = (origin.namespace.clone(), name.into_owned());
        let load =
            move |store: &Store| store.entry(namespace.label(), &name, &namespace.identity(&name));
        let entry = Box::pin(self.on_disk(load)).await?.map_err(Failure::local)?;
        if !entry.is_empty() {
            self.store.keep_hot(&entry);
        }
        Ok(entry)
    }
}
