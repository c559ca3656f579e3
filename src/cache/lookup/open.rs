//! Objects for the cache's own use: prefetches, pins, hashes and the library's reader.

use std::sync::Arc;

use http::{HeaderMap, StatusCode, header};

use crate::cache::request::Request;
use crate::cache::respond::{Problem, Reader, Responder, Response, Serving};
use crate::policy::range::Span;
use crate::policy::{fields, path};
use crate::store::VersionHandle;

/// A version that is fit to be used now, with the means to fetch what it lacks.
pub struct OpenObject {
    pub(super) responder: Arc<Responder>,
    pub(super) request: Arc<Request>,
    pub(super) serving: Serving,
}

impl OpenObject {
    pub fn version(&self) -> &VersionHandle {
        &self.serving.version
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
    Problem(Problem),
}

impl From<Unavailable> for Problem {
    fn from(unavailable: Unavailable) -> Self {
        match unavailable {
            Unavailable::Problem(problem) => problem,
            Unavailable::Uncacheable(_) => Self::new(
                StatusCode::CONFLICT,
                "the origin's answer may not be stored: it says no-store or private, or has neither a lifetime nor a validator",
            ),
        }
    }
}

impl Unavailable {
    pub(super) fn answered(status: StatusCode, headers: &HeaderMap) -> Self {
        let detail = match fields::text(headers, header::LOCATION) {
            Some(location) => format!(
                "the origin redirects this to {}; ask for that instead",
                path::redacted(location)
            ),
            None => format!("the origin answered {status}"),
        };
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
