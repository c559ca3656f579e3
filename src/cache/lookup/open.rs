//! Objects for the cache's own use: prefetches, pins, hashes and the library's reader.

use std::sync::Arc;

use http::{HeaderMap, StatusCode, header};

use crate::cache::request::Ask;
use crate::cache::respond::{Problem, Reader, Responder, Response, Serving};
use crate::policy::range::Span;
use crate::policy::{fields, path};
use crate::store::Held;

/// A version that is fit to be used now, with the means to fetch what it lacks.
pub struct Obtained {
    pub(super) responder: Arc<Responder>,
    pub(super) ask: Arc<Ask>,
    pub(super) serving: Serving,
}

impl Obtained {
    pub fn version(&self) -> &Held {
        &self.serving.version
    }

    pub fn reader(&self, span: Span) -> Reader {
        let mut reader =
            self.responder.reader(&self.ask, self.version(), span, self.serving.access.clone());
        reader.look_ahead();
        reader
    }
}

/// Why there is no version to use.
pub enum Unobtainable {
    /// The origin sent the bytes, but they may not be stored.
    Uncacheable(Box<Response>),
    Problem(Problem),
}

impl From<Unobtainable> for Problem {
    fn from(unobtainable: Unobtainable) -> Self {
        match unobtainable {
            Unobtainable::Problem(problem) => problem,
            Unobtainable::Uncacheable(_) => Self::new(
                StatusCode::CONFLICT,
                "the origin's answer may not be stored: it says no-store or private, or has neither a lifetime nor a validator",
            ),
        }
    }
}

impl Unobtainable {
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
                _ if crate::policy::storable::is_passing_error(status) => StatusCode::BAD_GATEWAY,
                _ => StatusCode::CONFLICT,
            },
            detail,
        ))
    }
}
