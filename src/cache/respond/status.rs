//! What the cache did for a request, as Cache-Status says it (RFC 9211).

use http::{HeaderValue, StatusCode};

use crate::metrics::Served;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Outcome {
    Hit,
    UriMiss,
    VaryMiss,
    Partial,
    Stale,
    Request,
    Bypass,
    Method,
    /// A write was stored, to be delivered later.
    Queued,
    /// The proxy answered by itself, with an error.
    #[default]
    Refused,
}

impl Outcome {
    pub fn name(self) -> &'static str {
        match self {
            Self::Hit => "hit",
            Self::UriMiss => "uri-miss",
            Self::VaryMiss => "vary-miss",
            Self::Partial => "partial",
            Self::Stale => "stale",
            Self::Request => "request",
            Self::Bypass => "bypass",
            Self::Method => "method",
            Self::Queued => "queued",
            Self::Refused => "refused",
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct CacheStatus {
    pub outcome: Outcome,
    pub origin_status: Option<StatusCode>,
    pub stored: bool,
    pub collapsed: bool,
    /// Seconds past its lifetime, for a response that is served stale.
    pub stale_by: Option<u64>,
}

impl From<Outcome> for CacheStatus {
    fn from(outcome: Outcome) -> Self {
        Self { outcome, ..Self::default() }
    }
}

impl CacheStatus {
    pub fn served(self) -> Served {
        match self.outcome {
            Outcome::Hit => Served::Hit,
            Outcome::Partial => Served::Partial,
            Outcome::Stale | Outcome::Request
                if self.origin_status == Some(StatusCode::NOT_MODIFIED)
                    || self.stale_by.is_some() =>
            {
                Served::Revalidated
            }
            Outcome::UriMiss | Outcome::VaryMiss | Outcome::Stale | Outcome::Request => {
                Served::Miss
            }
            Outcome::Bypass | Outcome::Method | Outcome::Queued | Outcome::Refused => {
                Served::Bypass
            }
        }
    }

    pub(super) fn value(self) -> HeaderValue {
        let mut text = match self.outcome {
            Outcome::Hit if self.stale_by.is_none() => {
                return HeaderValue::from_static("rangecache; hit");
            }
            Outcome::Hit => "rangecache; hit".to_owned(),
            Outcome::Queued | Outcome::Refused => {
                format!("rangecache; detail={}", self.outcome.name())
            }
            forwarded => format!("rangecache; fwd={}", forwarded.name()),
        };
        text.extend(self.origin_status.map(|status| format!("; fwd-status={}", status.as_u16())));
        text.extend(self.stale_by.map(|seconds| format!("; ttl=-{}", seconds.max(1))));
        text.extend(self.stored.then_some("; stored"));
        text.extend(self.collapsed.then_some("; collapsed"));
        HeaderValue::try_from(text).unwrap_or(HeaderValue::from_static("rangecache"))
    }
}
