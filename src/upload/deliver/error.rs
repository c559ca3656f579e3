//! Why an upload did not succeed, and whether to try it again.

use http::StatusCode;

use crate::cache::Problem;
use crate::origin::{Failure, Reply};

pub enum UploadError {
    /// It may work later.
    Transient(String),
    /// The origin says that it does not hold the version which the upload replaces.
    Precondition,
    /// An operator has to decide.
    Permanent(String),
}

impl UploadError {
    fn of_status(status: StatusCode, detail: String) -> Self {
        match status.as_u16() {
            412 => Self::Precondition,
            _ if detail.contains("ConditionalRequestConflict") => Self::Precondition,
            _ if ["ExpiredToken", "RequestTime", "check s3_region"]
                .iter()
                .any(|code| detail.contains(code)) =>
            {
                Self::Transient(detail)
            }
            408 | 423 | 425 | 429 | 500 | 502.. => Self::Transient(detail),
            _ => Self::Permanent(format!("refused: {detail}")),
        }
    }

    pub fn of_reply(reply: &Reply) -> Self {
        Self::of_status(reply.status, format!("the origin answered {}", reply.status))
    }
}

impl From<Failure> for UploadError {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Refused { status, detail } => Self::of_status(status, detail),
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
