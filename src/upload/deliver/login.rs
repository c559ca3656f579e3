//! Which collections want a client's own login. A write to one must meet the origin's challenge, and
//! so cannot be queued.

use std::time::Duration;

use http::{HeaderMap, Method, StatusCode, header};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::client::OriginClient;
use crate::cache::Located;
use crate::origin::{Failure, Reply};
use crate::store::random;

const COLLECTIONS_REMEMBERED: usize = 4096;
/// How long an origin that wanted no login is not asked again.
const VERDICT_LIFE: Duration = Duration::from_secs(600);
/// How long a write waits for the answer, and for how long after that no other write does.
const PATIENCE: Duration = Duration::from_secs(3);
const SILENCE_MEMORY: Duration = Duration::from_secs(30);

pub struct Logins {
    /// By the collection's proxy path.
    verdicts: quick_cache::sync::Cache<String, (bool, Instant)>,
    silent_until: Mutex<Option<Instant>>,
}

fn collection_of(object: &Located) -> &str {
    object.target.path().rsplit_once('/').map_or("", |(collection, _)| collection)
}

fn challenges(reply: &Result<Reply, Failure>) -> bool {
    reply.as_ref().is_ok_and(|reply| reply.status == StatusCode::UNAUTHORIZED)
}

impl Logins {
    pub fn new() -> Self {
        Self {
            verdicts: quick_cache::sync::Cache::new(COLLECTIONS_REMEMBERED),
            silent_until: Mutex::default(),
        }
    }

    pub fn record(&self, object: &Located, is_wanted: bool) {
        self.verdicts.insert(collection_of(object).to_owned(), (is_wanted, Instant::now()));
    }

    /// False also where the origin does not answer.
    pub async fn is_wanted(&self, object: &Located, client: &OriginClient) -> bool {
        match self.verdicts.get(collection_of(object)) {
            Some((is_wanted, since)) if is_wanted || since.elapsed() < VERDICT_LIFE => {
                return is_wanted;
            }
            _ if client.is_s3()
                || self.silent_until.lock().is_some_and(|until| Instant::now() < until) =>
            {
                return false;
            }
            _ => {}
        }
        let Ok((read, write)) = tokio::time::timeout(PATIENCE, ask(client)).await else {
            *self.silent_until.lock() = Some(Instant::now() + SILENCE_MEMORY);
            return false;
        };
        // A redirect to a login page, or to where writes go, is for the client to follow too.
        let redirects = write.as_ref().is_ok_and(|reply| reply.status.is_redirection());
        let is_wanted = challenges(&read) || challenges(&write) || redirects;
        if is_wanted || read.is_ok_and(|reply| !reply.status.is_server_error()) {
            self.record(object, is_wanted);
        }
        is_wanted
    }
}

/// Many servers want a login only for writes. They take UNLOCK for one, and without a lock token it
/// can do nothing. Its name is one that does not exist, in case a server takes it for another method.
async fn ask(client: &OriginClient) -> (Result<Reply, Failure>, Result<Reply, Failure>) {
    let collection = client.url().rsplit_once('/').map_or("", |(collection, _)| collection);
    let nowhere = client
        .at(format!("{collection}/rangecache-{}", hex::encode(random::<8>().unwrap_or_default())));
    let unlock = async {
        let method = Method::from_bytes(b"UNLOCK").map_err(Failure::local)?;
        let empty = HeaderMap::from_iter([(header::CONTENT_LENGTH, 0.into())]);
        match nowhere.send(method, "", empty, None).await {
            // A rule that lists the methods which need a login may leave UNLOCK out.
            Ok(reply) if reply.status == StatusCode::METHOD_NOT_ALLOWED => {
                drop(reply);
                nowhere.send(Method::DELETE, "", HeaderMap::new(), None).await
            }
            reply => reply,
        }
    };
    tokio::join!(client.send(Method::HEAD, "", HeaderMap::new(), None), unlock)
}
