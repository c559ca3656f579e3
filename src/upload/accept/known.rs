//! What is known of the origin's version when a write arrives for a path with nothing queued.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, Method, StatusCode};

use super::request::{WriteRequest, bad_request};
use crate::cache::{Engine, Located, Problem, Purpose, Request, Response};
use crate::policy::fields;
use crate::policy::storable::is_gone;
use crate::policy::validator::Validator;
use crate::store::{Role, UNKNOWN};
use crate::upload::queue::{Identity, Remote};

/// How long a conditional write waits to learn the origin's state.
const HEAD_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Known {
    pub remote: Remote,
    pub headers: HeaderMap,
    /// Its other parts can be fetched later and proved to be the same version.
    pub joinable: bool,
}

impl Known {
    pub fn nothing() -> Self {
        Self { remote: Remote::Unknown, headers: HeaderMap::new(), joinable: false }
    }

    pub fn absent() -> Self {
        Self { remote: Remote::Absent, ..Self::nothing() }
    }

    fn present(headers: &HeaderMap, length: Option<u64>, joinable: bool) -> Self {
        let remote = Remote::Present(Identity::of(headers, length));
        Self { remote, headers: headers.clone(), joinable }
    }

    /// Asks the origin only for a write that depends on the answer.
    pub async fn look_up(engine: &Arc<Engine>, write: &WriteRequest<'_>) -> Result<Self, Problem> {
        let WriteRequest { request, located, patch } = write;
        let mut answer = None;
        if patch.is_some() || request.head.conditional {
            answer = head(engine, located).await?;
        }
        // Without the index the write is still taken, as one made blind.
        let entry = engine.entry(&located.origin, located.target.as_str()).await.ok();
        let cached = entry.and_then(|entry| {
            entry.find(|version| {
                let head = version.head.load();
                version.role() == Role::Current
                    && head.status == StatusCode::OK
                    && fields::content_coding(&head.headers).is_empty()
            })
        });
        Ok(match (answer, cached) {
            (Some(answer), _) if is_gone(answer.status()) => Self::absent(),
            (Some(answer), None) if answer.status() == StatusCode::OK => {
                let headers = answer.headers();
                let joinable = Validator::of(headers, request.rules().validator).is_some();
                Self::present(headers, fields::content_length(headers), joinable)
            }
            (_, Some(version)) => {
                let length = Some(version.length()).filter(|&length| length != UNKNOWN);
                Self::present(&version.head.load().headers, length, version.is_resumable())
            }
            _ => Self::nothing(),
        })
    }
}

/// A HEAD through the cache. None if it takes too long.
async fn head(engine: &Arc<Engine>, located: &Located) -> Result<Option<Response>, Problem> {
    let get = Arc::into_inner(located.request(None, Purpose::Read, HeaderMap::new()));
    let mut head: Request = get.ok_or_else(|| bad_request("no request"))?;
    head.method = Method::HEAD;
    Ok(tokio::time::timeout(HEAD_TIMEOUT, engine.answer(head, None)).await.ok())
}
