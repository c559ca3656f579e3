//! Objects for the cache's own use: prefetches, pins, hashes and the library's reader.

use std::sync::Arc;

use http::{HeaderMap, StatusCode, header};

use crate::cache::context::Context;
use crate::cache::document;
use crate::cache::request::Request;
use crate::cache::respond::{Outcome, Problem, Reader, Responder, Response, Serving};
use crate::origin::Failure;
use crate::policy::head::Head;
use crate::policy::range::Span;
use crate::policy::{fields, path};
use crate::store::VersionHandle;

/// A version that is fit to be used now, with the means to fetch what it lacks.
pub struct OpenObject {
    pub(super) responder: Arc<Responder>,
    pub(super) request: Arc<Request>,
    pub(super) serving: Serving,
    /// The URL's own version, whose bytes may be read from a twin.
    pub(super) own: VersionHandle,
}

impl OpenObject {
    pub fn version(&self) -> &VersionHandle {
        &self.serving.version
    }

    /// Why the origin did not confirm the version, if it was asked and failed.
    pub fn origin_failure(&self) -> Option<Failure> {
        let failed = self.serving.status.outcome != Outcome::Hit && self.serving.head.is_none();
        self.serving.access.clone().err().filter(|_| failed)
    }

    /// The head that goes with the bytes, if it is not their version's.
    pub fn own_head(&self) -> Option<Head> {
        self.serving.head.as_deref().cloned()
    }

    /// Has the URL's own version hold the bytes, if they are a twin's.
    pub async fn unshare(&mut self, context: &Context) -> Result<(), Failure> {
        if self.serving.head.is_some() {
            let (from, to) = (self.version().clone(), self.own.clone());
            context.on_disk(move |store| document::copy(store, &from, &to)).await?;
            self.serving = Serving::new(self.own.clone(), self.serving.status, Ok(()));
        }
        Ok(())
    }

    pub fn reader(&self, span: Span) -> Reader {
        let mut reader =
            self.responder.reader(&self.request, self.version(), span, self.serving.access.clone());
        reader.look_ahead();
        reader
    }
}

/// Why there is no version to use.
pub enum Unavailable {
    /// The origin sent the bytes, but they may not be stored.
    Uncacheable(Box<Response>),
    Redirect(StatusCode, Box<HeaderMap>),
    Problem(Problem),
}

impl From<Unavailable> for Problem {
    fn from(unavailable: Unavailable) -> Self {
        match unavailable {
            Unavailable::Problem(problem) => problem,
            Unavailable::Redirect(_, headers) => {
                let location =
                    path::redacted(fields::text(&headers, header::LOCATION).unwrap_or_default());
                Self::new(
                    StatusCode::CONFLICT,
                    format!("the origin redirects this to {location}; ask for that instead"),
                )
            }
            Unavailable::Uncacheable(_) => Self::new(
                StatusCode::CONFLICT,
                "the origin's answer may not be stored: it says no-store or private, or has neither a lifetime nor a validator",
            ),
        }
    }
}

impl Unavailable {
    pub fn answered(status: StatusCode, headers: &HeaderMap) -> Self {
        if status.is_redirection() && headers.contains_key(header::LOCATION) {
            return Self::Redirect(status, Box::new(headers.clone()));
        }
        let detail = format!("the origin answered {status}");
        Self::Problem(Problem::new(
            match status.as_u16() {
                404 | 410 => StatusCode::NOT_FOUND,
                416 => status,
                _ if crate::policy::storable::is_transient_error(status) => StatusCode::BAD_GATEWAY,
                _ => StatusCode::CONFLICT,
            },
            detail,
        ))
    }
}
