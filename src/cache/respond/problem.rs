//! Errors as clients get them (RFC 9457).

use http::{HeaderValue, StatusCode, header};

use super::body::{Body, Response};
use super::status::{CacheStatus, Outcome};
use crate::origin::Failure;

#[derive(Debug, Clone)]
pub struct Problem {
    pub status: StatusCode,
    pub detail: String,
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        Self { status, detail: detail.into() }
    }

    pub fn json(&self) -> String {
        let title = self.status.canonical_reason().unwrap_or("Error");
        let problem = serde_json::json!({"type": "about:blank", "title": title, "status": self.status.as_u16(), "detail": self.detail});
        format!("{problem}\n")
    }

    /// Says what a response says, if that is one of the cache's own errors.
    pub async fn with_detail_of(self, response: &mut Response) -> Self {
        let is_own = response.body().status.origin_status.is_none();
        let json = response.body_mut().peek(4096).await.filter(|_| is_own).unwrap_or_default();
        let own: serde_json::Value = serde_json::from_slice(&json).unwrap_or_default();
        Self { detail: own["detail"].as_str().map_or(self.detail, str::to_owned), ..self }
    }

    /// Without Cache-Status.
    pub fn bare(&self) -> Response {
        let json = self.json();
        let length = json.len();
        let mut response = Response::new(Body::whole(json));
        *response.status_mut() = self.status;
        let headers = response.headers_mut();
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
        headers.insert(header::CONTENT_LENGTH, length.into());
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        match self.status {
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
                headers.insert(header::RETRY_AFTER, 1.into());
            }
            StatusCode::UNAUTHORIZED => {
                headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
            }
            _ => {}
        }
        response
    }

    pub fn response(&self) -> Response {
        self.after(Outcome::Refused)
    }

    pub fn after(&self, outcome: Outcome) -> Response {
        CacheStatus::from(outcome).stamp(self.bare())
    }
}

impl From<Failure> for Problem {
    fn from(failure: Failure) -> Self {
        let status = match failure {
            Failure::Timeout { .. } | Failure::Offline | Failure::NotCached => {
                StatusCode::GATEWAY_TIMEOUT
            }
            Failure::Busy { .. } => StatusCode::TOO_MANY_REQUESTS,
            Failure::Forbidden(_) => StatusCode::FORBIDDEN,
            Failure::Refused { status, .. } => status,
            Failure::Local(_) => StatusCode::INTERNAL_SERVER_ERROR,
            Failure::Unreachable { .. }
            | Failure::Broken { .. }
            | Failure::BadAnswer(_)
            | Failure::FailedInTrailer(_)
            | Failure::Status { .. }
            | Failure::Changed => StatusCode::BAD_GATEWAY,
        };
        Self::new(status, failure.to_string())
    }
}
