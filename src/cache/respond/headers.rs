//! Headers and bodiless answers that every kind of response shares.

use http::{HeaderMap, HeaderValue, StatusCode, header};

use super::body::Response;
use super::problem::Problem;
use crate::policy::conditional::{self, Verdict};
use crate::policy::range::{ContentRange, Span};

pub const BYTES: HeaderValue = HeaderValue::from_static("bytes");

/// For an age in milliseconds.
pub fn age_value(age: u64) -> HeaderValue {
    (age / 1000).min(crate::policy::directives::MAX_SECONDS).into()
}

pub fn precondition_response(verdict: Verdict, headers: &HeaderMap) -> Option<Response> {
    match verdict {
        Verdict::Proceed | Verdict::IgnoreRange => None,
        Verdict::Failed => Some(
            Problem::new(
                StatusCode::PRECONDITION_FAILED,
                "the object is not the version that the request names",
            )
            .bare(),
        ),
        Verdict::NotModified => {
            let mut response = Response::default();
            *response.status_mut() = StatusCode::NOT_MODIFIED;
            *response.headers_mut() = conditional::not_modified_headers(headers);
            Some(response)
        }
    }
}

pub fn unsatisfiable(length: u64) -> Response {
    let detail = format!("no range that was asked for lies within the object's {length} bytes");
    let mut response = Problem::new(StatusCode::RANGE_NOT_SATISFIABLE, detail).bare();
    insert_content_range(
        response.headers_mut(),
        &ContentRange { span: None, length: Some(length) },
    );
    response
}

/// Sets Content-Length to match.
pub fn set_content_range(headers: &mut HeaderMap, span: &Span, length: u64) {
    insert_content_range(headers, &ContentRange { span: Some(span.clone()), length: Some(length) });
    headers.insert(header::CONTENT_LENGTH, (span.end - span.start).into());
}

fn insert_content_range(headers: &mut HeaderMap, range: &ContentRange) {
    if let Ok(value) = HeaderValue::from_str(range.show(&mut String::with_capacity(72))) {
        headers.insert(header::CONTENT_RANGE, value);
    }
}
