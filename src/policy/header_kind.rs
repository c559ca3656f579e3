//! What a request header may mean to an origin, going by its name.

use http::HeaderName;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HeaderKind {
    /// It says nothing of who asks.
    Ordinary,
    /// It chooses bytes in a way that only the origin can carry out.
    Selecting,
    /// A key with which the origin decrypts the object.
    DecryptionKey,
    Credential,
    /// It could be a credential by another name.
    Unknown,
}

#[rustfmt::skip]
const ORDINARY_PREFIXES: &[&str] = &[
    "accept", "if-", "want-", "sec-ch-", "sec-fetch-", "sec-websocket-", "upgrade", "proxy-",
    "x-b3-", "amz-sdk-",
];
const CREDENTIAL_WORDS: &[&str] = &[
    "art-api",
    "auth",
    "cookie",
    "credential",
    "jwt",
    "key",
    "pass",
    "secret",
    "session",
    "signature",
    "token",
];

const USER_WORDS: &[&str] = &[
    "access", "account", "client", "customer", "email", "login", "member", "sig", "tenant", "user",
];

pub fn may_name_a_user(name: &HeaderName) -> bool {
    USER_WORDS.iter().any(|word| name.as_str().contains(word))
}

impl HeaderKind {
    #[rustfmt::skip]
    pub fn of(name: &HeaderName) -> Self {
        match name.as_str() {
            "host" | "user-agent" | "range" | "connection" | "keep-alive" | "te" | "expect" | "via"
            | "cache-control" | "pragma" | "referer" | "origin" | "dnt" | "priority" | "date"
            | "forwarded" | "http2-settings" | "icy-metadata" | "x-real-ip" | "x-requested-with"
            | "x-request-id" | "x-amzn-trace-id" | "traceparent" | "tracestate" | "baggage"
            | "x-playback-session-id" | "idempotency-key" | "x-ms-version" | "x-ms-date"
            | "x-ms-client-request-id" | "x-forwarded-for" | "x-forwarded-host"
            | "x-forwarded-port" | "x-forwarded-proto" | "sec-gpc" | "sec-purpose" => Self::Ordinary,
            name if ORDINARY_PREFIXES.iter().any(|prefix| name.starts_with(prefix)) => Self::Ordinary,
            "content-length" | "content-type" | "content-encoding" | "content-language"
            | "content-range" | "content-md5" | "content-digest" => Self::Ordinary,
            "a-im" | "x-ms-structured-body" => Self::Selecting,
            name if name.split(['-', '.']).any(|word| matches!(word, "range" | "timeseekrange")) => {
                Self::Selecting
            }
            name if name.contains("encryption") => Self::DecryptionKey,
            name if CREDENTIAL_WORDS.iter().any(|word| name.contains(word)) => Self::Credential,
            _ => Self::Unknown,
        }
    }
}
