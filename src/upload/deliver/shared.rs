//! What the tasks of all paths have in common.

use std::sync::Arc;

use tokio::sync::Semaphore;

use super::client::OriginClient;
use super::conditions::Dialect;
use super::login::Logins;
use crate::cache::{Engine, Located};
use crate::metrics::Counter;
use crate::origin::Origin;
use crate::upload::queue::Queue;

pub struct Shared {
    pub engine: Arc<Engine>,
    pub queue: Arc<Queue>,
    pub workers: Semaphore,
    pub delivered: Arc<Counter>,
    pub failures: Arc<Counter>,
    /// Beside each of the engine's origins, one with connections and time-outs of its own.
    origins: Vec<(Arc<Origin>, Logins, Arc<Dialect>)>,
}

impl Shared {
    pub fn new(
        engine: &Arc<Engine>,
        queue: &Arc<Queue>,
        delivered: &Arc<Counter>,
        failures: &Arc<Counter>,
    ) -> Self {
        let timeout = engine.config.upload_connect_timeout;
        let own = |origin: &Arc<Origin>| {
            (Arc::new(origin.for_uploads(timeout)), Logins::new(), Arc::default())
        };
        Self {
            engine: engine.clone(),
            queue: queue.clone(),
            workers: Semaphore::new(engine.config.upload_workers),
            delivered: delivered.clone(),
            failures: failures.clone(),
            origins: engine.origins.iter().map(own).collect(),
        }
    }

    fn origin_of(&self, object: &Located) -> &(Arc<Origin>, Logins, Arc<Dialect>) {
        let index =
            self.engine.origins.iter().position(|origin| Arc::ptr_eq(origin, &object.origin));
        &self.origins[index.unwrap_or(0)]
    }

    pub fn client(&self, object: &Located) -> OriginClient {
        let (origin, _, dialect) = self.origin_of(object);
        OriginClient::new(&self.engine, origin.clone(), dialect.clone(), object)
    }

    pub fn logins(&self, object: &Located) -> &Logins {
        &self.origin_of(object).1
    }
}
