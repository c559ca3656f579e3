//! What every wing of the cache works with: the settings, the store, the origins and the tasks.

use std::sync::{Arc, OnceLock};

use futures_util::future::BoxFuture;
use http::HeaderValue;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::asking::Asking;
use crate::config::{Config, below};
use crate::origin::{Failure, Network, Origin};
use crate::store::{Entry, Store, StoreError, VersionHandle, random};

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("{0}")]
    Network(String),
}

type WriteWatcher = Box<dyn Fn(Vec<String>) -> BoxFuture<'static, ()> + Send + Sync>;

pub struct Context {
    pub config: Config,
    pub store: Arc<Store>,
    /// In the order of the namespaces: longest prefix first.
    pub origins: Vec<Arc<Origin>>,
    /// For the commands of `run` and `env`. Each of them has a sibling of it.
    pub runs_origin: Arc<Origin>,
    /// This process's name in Via, by which it knows its own requests.
    pub pseudonym: String,
    /// Is told the proxy paths of each object that is written, before the writer is answered.
    pub write_watcher: OnceLock<WriteWatcher>,
    via: HeaderValue,
    pub(super) asking: Asking,
    pub tasks: TaskTracker,
    pub stopping: CancellationToken,
}

impl Context {
    pub(super) fn open(config: Config) -> Result<Self, OpenError> {
        let network = Network::new(&config).map_err(OpenError::Network)?;
        let pseudonym = format!("rangecache-{}", hex::encode(random::<6>().unwrap_or_default()));
        let via = HeaderValue::try_from(format!("1.1 {pseudonym}"))
            .map_err(|error| OpenError::Network(error.to_string()))?;
        let origins: Vec<_> = config
            .namespaces
            .iter()
            .map(|namespace| Arc::new(Origin::new(network.clone(), namespace.clone())))
            .collect();
        let runs_origin =
            Arc::new(match origins.iter().find(|origin| origin.namespace.is_url_mode()) {
                Some(url_mode) => url_mode.for_runs(config.runs_namespace.clone()),
                None => Origin::new(network, config.runs_namespace.clone()),
            });
        Ok(Self {
            runs_origin,
            write_watcher: OnceLock::new(),
            store: Store::open(&config)?,
            origins,
            via,
            asking: Asking::default(),
            pseudonym,
            tasks: TaskTracker::new(),
            stopping: CancellationToken::new(),
            config,
        })
    }

    /// What this proxy adds to the Via of its requests.
    pub fn via(&self) -> HeaderValue {
        self.via.clone()
    }

    /// One for each namespace. That of commands counts once it is in use, unless it is URL mode's.
    pub fn all_origins(&self) -> impl Iterator<Item = &Arc<Origin>> + Clone {
        let is_used = self.runs_origin.traffic.requests.iter().any(|requests| requests.count() > 0);
        self.origins
            .iter()
            .chain((is_used && !self.config.is_url_mode()).then_some(&self.runs_origin))
    }

    /// The proxy path of a URL, in `preferred` if it lies there.
    pub fn proxy_path(&self, preferred: &Arc<Origin>, url: &str) -> Option<String> {
        [preferred]
            .into_iter()
            .chain(&self.origins)
            .find_map(|origin| origin.namespace.proxy_path(url))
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
        // Boxed, or each wrapper would copy all of its state.
        self.tasks.spawn(self.stopping.clone().run_until_cancelled_owned(Box::pin(task)))
    }

    /// Runs work that waits for a disk.
    pub async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> T + Send + 'static,
    ) -> Result<T, Failure> {
        let store = self.store.clone();
        self.tasks.spawn_blocking(move || work(&store)).await.map_err(Failure::local)
    }

    /// The whole version that a pin keeps, whether or not the origin still has it.
    pub(super) fn pinned(&self, entry: &Arc<Entry>) -> Option<VersionHandle> {
        entry.find(|version| version.is_complete() && self.store.catalog_summary(version.id).pinned)
    }

    /// The entry for a proxy path, from memory or else from the index.
    pub async fn entry(&self, origin: &Origin, target: &str) -> Result<Arc<Entry>, Failure> {
        let name = origin.without_ignored(target);
        let Some(shared) = origin.presigned_name(target) else {
            return self.entry_named(origin, &name).await;
        };
        // Format 1 named such an object with its signature, and a pin may still do so.
        let own = Box::pin(self.entry_named(origin, &name)).await?;
        if self.pinned(&own).is_some() {
            Ok(own)
        } else {
            Box::pin(self.entry_named(origin, &shared)).await
        }
    }

    /// The entry with this name, if it is in memory.
    pub(super) fn hot_entry(store: &Store, origin: &Origin, name: &str) -> Option<Arc<Entry>> {
        // A command's URL and a path under a root origin can be spelled alike.
        store.hot_entry(name).filter(|entry| *entry.namespace == *origin.namespace.label())
    }

    async fn entry_named(&self, origin: &Origin, name: &str) -> Result<Arc<Entry>, Failure> {
        if let Some(entry) = Self::hot_entry(&self.store, origin, name) {
            return Ok(entry);
        }
        let (namespace, url) = (&origin.namespace, origin.namespace.identity(name));
        let entry = match self.store.entry_now(namespace.label(), name, &url) {
            Some(entry) => entry,
            None => {
                Box::pin(self.store.opening()).await;
                let (namespace, name) = (namespace.clone(), name.to_owned());
                let load = move |store: &Store| store.entry(namespace.label(), &name, &url);
                Box::pin(self.on_disk(load)).await?.map_err(Failure::local)?
            }
        };
        if !entry.is_empty() {
            self.store.keep_hot(&entry);
        }
        Ok(entry)
    }
}
