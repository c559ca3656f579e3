//! Conditional writes, as far as a provider of S3 has them.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use http::{HeaderMap, Method, StatusCode, header};
use parking_lot::Mutex;

use super::client::OriginClient;
use crate::origin::{Failure, Reply};
use crate::policy::{fields, validator};
use crate::upload::queue::Remote;

/// What one origin has shown.
#[derive(Default)]
pub struct Dialect {
    /// The methods that take no condition, each with whether that was If-Match.
    lacks_conditions: Mutex<HashSet<(Method, bool)>>,
    wants_bare_etags: AtomicBool,
}

fn unquote(conditions: &mut HeaderMap) {
    let bare = fields::text(conditions, header::IF_MATCH)
        .and_then(|etag| validator::opaque(etag).parse().ok());
    conditions.extend(bare.map(|bare| (header::IF_MATCH, bare)));
}

impl OriginClient {
    /// Has `send` make a write with the headers that make it depend on `replaces`, and again with
    /// others if those are all that S3 minds.
    pub async fn conditionally<F: Future<Output = Result<Reply, Failure>>>(
        &self,
        method: Method,
        replaces: &Remote,
        send: impl Fn(HeaderMap) -> F,
    ) -> Result<Reply, Failure> {
        // Without the right to list, S3 answers 403 for a key that is not there. Only a write can tell.
        let is_hidden = self.is_s3() && *replaces == Remote::Unknown && method != Method::DELETE;
        let mut conditions = if is_hidden { &Remote::Absent } else { replaces }.conditions();
        let (dialect, kind) = (self.dialect(), (method, conditions.contains_key(header::IF_MATCH)));
        if !self.is_s3() || conditions.is_empty() {
            return send(conditions).await;
        }
        if dialect.lacks_conditions.lock().contains(&kind) && !is_hidden {
            return send(HeaderMap::new()).await;
        }
        let is_bare = dialect.wants_bare_etags.load(Relaxed);
        if is_bare {
            unquote(&mut conditions);
        }
        match send(conditions.clone()).await {
            Err(Failure::Refused { status: StatusCode::NOT_IMPLEMENTED, .. }) if is_hidden => {
                let detail = "the bucket neither shows what it holds nor takes conditions; allow s3:GetObject and s3:ListBucket, or use `uploads overwrite`";
                Err(Failure::Refused { status: StatusCode::FORBIDDEN, detail: detail.into() })
            }
            Err(Failure::Refused { status: StatusCode::NOT_IMPLEMENTED, .. }) => {
                let reply = send(HeaderMap::new()).await?;
                if dialect.lacks_conditions.lock().insert(kind) {
                    tracing::warn!(
                        "the bucket has no conditional writes, so only a look before each upload finds conflicts"
                    );
                }
                Ok(reply)
            }
            Ok(reply)
                if reply.status == StatusCode::PRECONDITION_FAILED
                    && !is_bare
                    && conditions.contains_key(header::IF_MATCH) =>
            {
                // It is as safe as the first try: a real conflict fails this one too.
                drop(reply);
                unquote(&mut conditions);
                let reply = send(conditions).await?;
                dialect.wants_bare_etags.fetch_or(reply.status.is_success(), Relaxed);
                Ok(reply)
            }
            reply => reply,
        }
    }
}
