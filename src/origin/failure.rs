//! Why bytes could not be had, and whose fault that is.

use std::error::Error;
use std::time::Duration;

use http::StatusCode;

/// The messages reach clients and logs, so they name hosts but never paths, queries or headers.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Failure {
    #[error("cannot reach {host}: {cause}")]
    Unreachable { host: String, cause: String },
    #[error("the transfer from {host} broke: {cause}")]
    Broken { host: String, cause: String },
    #[error("{host} made no progress for {}", humantime::format_duration(*after))]
    Timeout { host: String, after: Duration },
    #[error("all {limit} connections to {host} are in use; try again, or raise origin_connections")]
    Busy { host: String, limit: usize },
    #[error("{0} is a private, loopback or link-local destination; permit it with --allow-host")]
    Forbidden(String),
    #[error("the origin's answer cannot be used: {0}")]
    BadAnswer(String),
    #[error("the origin answered {status} when asked for missing bytes")]
    Status { status: StatusCode, retry_after: Option<Duration> },
    /// The origin's refusal, put in this proxy's words.
    #[error("{detail}")]
    Refused { status: StatusCode, detail: String },
    #[error("the origin reported after the body that the transfer failed: {0}")]
    FailedInTrailer(String),
    #[error("the object changed at the origin while it was being read")]
    Changed,
    #[error("this is not in the cache, and the cache is offline")]
    Offline,
    #[error("this is not in the cache, or not fresh, and the request says only-if-cached")]
    NotCached,
    #[error("{0}")]
    Local(String),
}

impl Failure {
    /// The origin gave no answer at all, so what is stored may stand in for it.
    pub fn is_outage(&self) -> bool {
        matches!(
            self,
            Self::Unreachable { .. }
                | Self::Broken { .. }
                | Self::Timeout { .. }
                | Self::Busy { .. }
        )
    }

    pub fn local(error: impl ToString) -> Self {
        Self::Local(error.to_string())
    }
}

pub fn causes<'a>(
    error: &'a (dyn Error + 'static),
) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&error| error.source())
}

/// The innermost cause, which is the one that says something.
pub fn root_cause(error: &(dyn Error + 'static)) -> String {
    causes(error).last().unwrap_or(error).to_string()
}
