//! Errors as S3's clients expect them.

use http::{StatusCode, header};
use http_body_util::BodyExt;

use super::xml::{self, element};
use crate::cache::{CacheStatus, Outcome, Problem, Response};
use crate::origin::Failure;
use crate::policy::fields;

#[derive(Clone, Debug)]
pub struct S3Error {
    pub status: StatusCode,
    code: String,
    message: String,
}

impl S3Error {
    pub fn new(status: StatusCode, code: &str, message: impl Into<String>) -> Self {
        Self { status, code: code.into(), message: message.into() }
    }

    pub fn bad(code: &str, message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, code, message)
    }

    pub fn denied(message: impl Into<String>) -> Self {
        Self::new(StatusCode::FORBIDDEN, "AccessDenied", message)
    }

    pub fn not_implemented(what: &str) -> Self {
        Self::new(
            StatusCode::NOT_IMPLEMENTED,
            "NotImplemented",
            format!("this cache does not do {what}"),
        )
    }

    fn xml(&self) -> Response {
        let fields = element("Code", &self.code) + &element("Message", &self.message);
        let mut response = xml::response(format!("<Error>{fields}</Error>"));
        *response.status_mut() = self.status;
        response
    }

    pub fn response(&self) -> Response {
        CacheStatus::from(Outcome::Refused).stamp(self.xml())
    }

    /// Puts an error of the cache's own in S3's form. Other responses stay as they are.
    pub async fn translate(response: Response) -> Response {
        let kind = fields::text(response.headers(), header::CONTENT_TYPE).unwrap_or_default();
        if response.status().as_u16() < 400 || kind.ends_with("/xml") || kind.contains("/xml;") {
            return response;
        }
        let is_problem = kind == "application/problem+json";
        let (mut head, body) = response.into_parts();
        let status = body.status;
        let mut detail = head.status.to_string();
        if is_problem && let Ok(json) = body.collect().await {
            let problem: serde_json::Value =
                serde_json::from_slice(&json.to_bytes()).unwrap_or_default();
            detail = problem["detail"].as_str().unwrap_or_default().into();
        }
        let mut translated = Self::from(Problem::new(head.status, detail)).xml();
        for name in [header::CONTENT_RANGE, header::RETRY_AFTER] {
            translated.headers_mut().extend(head.headers.remove(&name).map(|value| (name, value)));
        }
        status.stamp(translated)
    }
}

impl From<Problem> for S3Error {
    fn from(Problem { status, detail }: Problem) -> Self {
        let named = detail.strip_prefix("S3 answered ").and_then(|rest| rest.split(';').next());
        if let Some(code) = named.filter(|code| !code.contains(' ')) {
            return Self::new(status, code, &detail);
        }
        let code = match status.as_u16() {
            401 | 403 => return Self::denied(detail),
            // s3fs knows a changed file by these words.
            412 => {
                let message = "At least one of the pre-conditions you specified did not hold";
                return Self::new(status, "PreconditionFailed", message);
            }
            429 => return Self::new(StatusCode::SERVICE_UNAVAILABLE, "SlowDown", detail),
            400 if detail.contains("checksum") => "BadDigest",
            404 => "NoSuchKey",
            405 => "MethodNotAllowed",
            409 => "OperationAborted",
            416 => "InvalidRange",
            500 => "InternalError",
            501 => "NotImplemented",
            507 => "InsufficientStorage",
            502.. => "ServiceUnavailable",
            _ => "InvalidRequest",
        };
        Self::new(status, code, detail)
    }
}

impl From<Failure> for S3Error {
    fn from(failure: Failure) -> Self {
        Problem::from(failure).into()
    }
}

impl From<S3Error> for Problem {
    fn from(error: S3Error) -> Self {
        Self::new(error.status, error.message)
    }
}
