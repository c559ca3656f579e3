//! What a plain HTTP client may ask of a bucket with the proxy's keys. Whatever would change a
//! request's meaning is carried out or refused.

use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use crate::origin::Failure;

#[rustfmt::skip]
const SUB_RESOURCES: [&str; 12] = [
    "acl", "attributes", "legal-hold", "partNumber", "renameObject", "restore", "retention",
    "select", "tagging", "torrent", "uploadId", "uploads",
];
/// These could reach other objects, or open this one to others.
#[rustfmt::skip]
const REFUSED_HEADERS: [&str; 6] = [
    "x-amz-copy-source", "x-amz-rename-source", "x-amz-grant-", "x-amz-bypass-governance",
    "x-amz-object-lock-", "x-amz-decoded-content-length",
];

fn refusal(status: StatusCode, what: &str) -> Failure {
    Failure::Refused {
        status,
        detail: format!("{what} is not for this listener; use an S3 client with --s3-listen"),
    }
}

/// The parameters that go on. S3 pays no heed to unknown ones in a read, such as a cache buster.
pub fn query(method: &Method, query: &str) -> Result<String, Failure> {
    let mut kept = Vec::new();
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let name = pair.split('=').next().unwrap_or(pair);
        match (name, method.is_safe()) {
            ("versionId", true) | ("uploads" | "uploadId" | "partNumber", false) => kept.push(pair),
            ("x-id", _) => {}
            (_, false) => {
                let detail = "only objects can be written through the proxy; leave out the query";
                return Err(Failure::Refused {
                    status: StatusCode::FORBIDDEN,
                    detail: detail.into(),
                });
            }
            (name, true) if SUB_RESOURCES.contains(&name) => {
                return Err(refusal(StatusCode::NOT_IMPLEMENTED, &format!("?{name}")));
            }
            (name, true) if name.starts_with("response-") => {
                return Err(refusal(
                    StatusCode::NOT_IMPLEMENTED,
                    "overriding a response's headers",
                ));
            }
            _ => {}
        }
    }
    Ok(kept.join("&"))
}

/// The proxy's own headers, which are marked as sensitive, may say anything.
pub fn check_headers(headers: &HeaderMap) -> Result<(), Failure> {
    let is_refused = |(name, value): &(&HeaderName, &HeaderValue)| {
        let opens =
            *name == "x-amz-acl" && *value != "private" && *value != "bucket-owner-full-control";
        !value.is_sensitive()
            && (opens || REFUSED_HEADERS.iter().any(|start| name.as_str().starts_with(start)))
    };
    match headers.iter().find(is_refused) {
        Some((name, _)) => Err(refusal(StatusCode::FORBIDDEN, name.as_str())),
        None => Ok(()),
    }
}

/// Whether S3 makes something of a client's header. Those of the client's own signature mean nothing there.
pub fn is_passed_on(name: &HeaderName) -> bool {
    match name.as_str() {
        "x-amz-date" | "x-amz-security-token" | "x-amz-content-sha256" => false,
        "range" | "accept-encoding" | "cache-control" | "expires" | "user-agent" | "via" => true,
        name => ["content-", "if-", "x-amz-"].iter().any(|start| name.starts_with(start)),
    }
}
