//! Why an upload did not succeed, and whether to try it again.

use std::time::Duration;

use http::StatusCode;

use crate::cache::Problem;
use crate::origin::{Failure, Reply};

/// What servers say of a limit that will lift, in lower case and without spaces.
const PASSING_LIMITS: [&str; 7] = [
    "quota",
    "ratelimit",
    "limitexceeded",
    "capexceeded",
    "slowdown",
    "toomanyrequests",
    "tryagain",
];

pub enum UploadError {
    /// It may work later.
    Transient(String),
    /// The same, and the origin has said when.
    Deferred(String, Duration),
    /// The same, but the origin may yet carry this try out.
    Unanswered(String),
    /// The origin agreed, and goes on showing something else.
    NotShown(String),
    /// The origin says that it does not hold the version which the upload replaces.
    Precondition,
    /// An operator has to decide.
    Permanent(String),
}

fn names_passing_limit(text: &str) -> bool {
    let squeezed = text.to_ascii_lowercase().replace([' ', '-', '_'], "");
    PASSING_LIMITS.iter().any(|words| squeezed.contains(words))
}

impl UploadError {
    fn of_status(status: StatusCode, detail: String) -> Self {
        let is_passing = ["ExpiredToken", "RequestTime", "check s3_region"]
            .iter()
            .any(|code| detail.contains(code));
        match status.as_u16() {
            412 => Self::Precondition,
            // Two conditional writes met. The next try finds out what came of the other.
            _ if detail.contains("ConditionalRequestConflict") => Self::Transient(detail),
            // A gateway has given up, and the server behind it may not have.
            502 | 504 | 524 => Self::Unanswered(detail),
            408 | 423 | 425 | 429 | 500 | 503.. => Self::Transient(detail),
            _ if is_passing || names_passing_limit(&detail) => Self::Transient(detail),
            _ => Self::Permanent(format!("refused: {detail}")),
        }
    }

    pub async fn of_reply(reply: Reply) -> Self {
        let detail = format!("the origin answered {}", reply.status);
        match (Self::of_status(reply.status, detail.clone()), reply.retry_after()) {
            (Self::Transient(_) | Self::Permanent(_), Some(wait)) => Self::Deferred(detail, wait),
            (refusal @ Self::Permanent(_), None) => {
                let said = reply.body.small().await.unwrap_or_default();
                let is_limit = matches!(reply.status.as_u16(), 400 | 403 | 413)
                    && names_passing_limit(&String::from_utf8_lossy(&said));
                if is_limit {
                    Self::Transient(format!("{detail}, for a limit or quota"))
                } else {
                    refusal
                }
            }
            (error, _) => error,
        }
    }

    pub fn may_pass(&self) -> bool {
        !matches!(self, Self::Precondition | Self::Permanent(_))
    }
}

impl From<Failure> for UploadError {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Refused { status, detail } => Self::of_status(status, detail),
            Failure::Timeout { .. } | Failure::Broken { .. } => {
                Self::Unanswered(failure.to_string())
            }
            other => Self::Transient(other.to_string()),
        }
    }
}

impl From<Problem> for UploadError {
    fn from(problem: Problem) -> Self {
        if problem.status.is_server_error() || problem.status == StatusCode::TOO_MANY_REQUESTS {
            Self::Transient(problem.detail)
        } else {
            Self::Permanent(format!("conflict: {}", problem.detail))
        }
    }
}
