//! Conditional writes, as far as a provider of S3 has them.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use http::{HeaderMap, StatusCode, header};

use super::client::OriginClient;
use crate::origin::{Failure, Reply};
use crate::policy::{fields, validator};
use crate::upload::queue::Remote;

/// What one origin has shown.
#[derive(Default)]
pub struct Dialect {
    lacks_conditions: AtomicBool,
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
        replaces: &Remote,
        send: impl Fn(HeaderMap) -> F,
    ) -> Result<Reply, Failure> {
        let (dialect, mut conditions) = (self.dialect(), replaces.conditions());
        if !self.is_s3() || conditions.is_empty() {
            return send(conditions).await;
        }
        if dialect.lacks_conditions.load(Relaxed) {
            return send(HeaderMap::new()).await;
        }
        let is_bare = dialect.wants_bare_etags.load(Relaxed);
        if is_bare {
            unquote(&mut conditions);
        }
        match send(conditions.clone()).await {
            Err(Failure::Refused { status: StatusCode::NOT_IMPLEMENTED, .. }) => {
                let reply = send(HeaderMap::new()).await?;
                if !dialect.lacks_conditions.swap(true, Relaxed) {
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
