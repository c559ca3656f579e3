//! What the caching rules need to know of a request.

use http::{HeaderMap, header};
use sha2::{Digest, Sha256};

use super::directives::Directives;
use super::range::{Ranges, TooManyRanges};
use super::{conditional, fields};
use crate::config::Rules;

#[derive(Clone, Debug, Default)]
pub struct RequestHead {
    pub headers: HeaderMap,
    pub directives: Directives,
    pub ranges: Ranges,
    pub conditional: bool,
    pub wants_digest: bool,
    pub authorised: bool,
    pub has_cookie: bool,
    /// A digest of Authorization and Cookie, where the namespace keeps responses per credential.
    pub credential: Option<String>,
}

impl RequestHead {
    pub fn new(headers: HeaderMap, rules: &Rules) -> Result<Self, TooManyRanges> {
        let mut request = Self::default();
        // One pass over the few names is cheaper than a look-up for each rule.
        for name in headers.keys() {
            match *name {
                header::RANGE => {
                    request.ranges =
                        Ranges::parse(fields::text(&headers, name).unwrap_or_default())?
                }
                header::CACHE_CONTROL | header::PRAGMA => {
                    request.directives = Directives::of_request(&headers)
                }
                header::AUTHORIZATION => request.authorised = true,
                header::COOKIE => request.has_cookie = true,
                _ if name.as_str().starts_with("want-") => request.wants_digest = true,
                _ => request.conditional |= conditional::HEADERS.contains(name),
            }
        }
        if rules.cache_private && (request.authorised || request.has_cookie) {
            let lines = |name| {
                headers
                    .get_all(name)
                    .iter()
                    .map(|line| line.as_bytes())
                    .collect::<Vec<_>>()
                    .join(&b'\n')
            };
            request.credential =
                Some(fingerprint(&[lines(header::AUTHORIZATION), lines(header::COOKIE)].join(&0)));
        }
        request.headers = headers;
        Ok(request)
    }

    /// A signature in the Authorization header covers Host, Range and more, so nothing may change.
    pub fn is_signed(&self) -> bool {
        self.authorised
            && self
                .headers
                .get(header::AUTHORIZATION)
                .is_some_and(|value| value.as_bytes().starts_with(b"AWS4-"))
    }

    /// Whether the answer will most likely be for this client alone.
    pub fn is_personal(&self) -> bool {
        self.authorised && self.credential.is_none()
    }
}

/// Stands in for a secret wherever only equality matters.
pub fn fingerprint(secret: &[u8]) -> String {
    hex::encode(Sha256::digest(secret))
}
