//! What the caching rules need to know of a request.

use http::{HeaderMap, HeaderName, header};
use sha2::{Digest, Sha256};

use super::directives::Directives;
use super::header_kind::{HeaderKind, may_name_a_user};
use super::range::{Ranges, TooManyRanges};
use super::{conditional, fields, sigv4};
use crate::config::Rules;

#[derive(Clone, Debug, Default)]
pub struct RequestHead {
    pub headers: HeaderMap,
    pub directives: Directives,
    pub ranges: Ranges,
    pub conditional: bool,
    pub wants_digest: bool,
    pub authorised: bool,
    pub has_cookie_or_key: bool,
    /// A digest of the headers that could be credentials by another name.
    pub unknown_headers: Option<u64>,
    /// Only the origin can tell which bytes it asks for.
    pub passes_through: bool,
    /// A digest of its credentials, where the namespace keeps responses apart for each.
    pub credential: Option<String>,
    /// A digest of its credentials, where the namespace does not.
    pub identity: Option<String>,
    /// Its URL holds a signature, which counts among its credentials.
    pub presigned: bool,
    /// It must reach the origin just as it is.
    pub verbatim: bool,
    /// It comes from a command of the cache's owner, under `run` or `env`.
    pub from_run: bool,
    pub offline: bool,
    /// The SHA-256 that the redirect to this URL named.
    pub content_digest: Option<bytes::Bytes>,
}

impl RequestHead {
    pub fn new(headers: HeaderMap, rules: &Rules) -> Result<Self, TooManyRanges> {
        let mut request = Self::default();
        // One pass over the few names is cheaper than a look-up for each rule.
        for name in headers.keys() {
            match *name {
                header::RANGE => {
                    let text = fields::text(&headers, name).unwrap_or_default();
                    request.ranges = Ranges::parse(text)?;
                    request.passes_through |= text
                        .split_once('=')
                        .is_some_and(|(unit, _)| !unit.trim().eq_ignore_ascii_case("bytes"));
                }
                header::CACHE_CONTROL | header::PRAGMA => {
                    request.directives = Directives::of_request(&headers)
                }
                header::AUTHORIZATION => {
                    request.authorised = true;
                    // Azure's signature covers the range and the conditions.
                    request.passes_through |= fields::text(&headers, name)
                        .is_some_and(|text| text.starts_with("SharedKey"));
                }
                _ if name.as_str().starts_with("want-") => request.wants_digest = true,
                _ => match HeaderKind::of(name) {
                    HeaderKind::Ordinary => {
                        request.conditional |= conditional::HEADERS.contains(name)
                    }
                    HeaderKind::Selecting | HeaderKind::DecryptionKey => {
                        request.passes_through = true
                    }
                    HeaderKind::Credential => request.has_cookie_or_key = true,
                    HeaderKind::Unknown => {
                        let so_far = request.unknown_headers.unwrap_or(0);
                        request.unknown_headers = Some(so_far ^ digest_of_field(&headers, name));
                    }
                },
            }
        }
        if request.authorised || request.has_cookie_or_key {
            let slot =
                if rules.cache_private { &mut request.credential } else { &mut request.identity };
            *slot = Some(digest_of_credentials(&headers));
        }
        request.headers = headers;
        Ok(request)
    }

    /// A signature in the Authorization header covers Host, Range and more, so nothing may change.
    pub fn is_signed(&self) -> bool {
        self.authorised && sigv4::is_signed(&self.headers)
    }

    pub fn is_verbatim(&self) -> bool {
        self.verbatim || self.is_signed()
    }

    pub fn add_presigned_url(&mut self, url: &str, rules: &Rules) {
        let slot = if rules.cache_private { &mut self.credential } else { &mut self.identity };
        *slot =
            Some(fingerprint(format!("{} {url}", slot.as_deref().unwrap_or_default()).as_bytes()));
        (self.presigned, self.authorised) = (true, true);
    }

    /// Whether the answer will most likely be passed on and not stored.
    pub fn expects_own_answer(&self, rules: &Rules) -> bool {
        self.is_personal() && !self.presigned && !rules.share_authorised
    }

    /// Whether the answer will most likely be for this client alone.
    pub fn is_personal(&self) -> bool {
        self.authorised && self.credential.is_none()
    }
}

/// Its values count only if its name may say who asks. Others, such as request ids, differ every time.
fn digest_of_field(headers: &HeaderMap, name: &HeaderName) -> u64 {
    let mut hash = Sha256::new_with_prefix(name);
    for line in headers.get_all(name).iter().filter(|_| may_name_a_user(name)) {
        hash.update(b"\n");
        hash.update(line);
    }
    let digest = hash.finalize();
    u64::from_le_bytes(std::array::from_fn(|index| digest[index]))
}

fn digest_of_credentials(headers: &HeaderMap) -> String {
    let lines = |name: &HeaderName| {
        headers.get_all(name).iter().map(|line| line.as_bytes()).collect::<Vec<_>>().join(&b'\n')
    };
    let standard = [header::AUTHORIZATION, header::COOKIE];
    let is_key = |name: &&HeaderName| {
        HeaderKind::of(name) == HeaderKind::Credential && !standard.contains(name)
    };
    let mut keys: Vec<_> = headers
        .keys()
        .filter(is_key)
        .map(|name| [name.as_str().as_bytes(), b":", &lines(name)].concat())
        .collect();
    keys.sort();
    fingerprint(&standard.iter().map(lines).chain(keys).collect::<Vec<_>>().join(&0))
}

/// Stands in for a secret wherever only equality matters.
pub fn fingerprint(secret: &[u8]) -> String {
    hex::encode(Sha256::digest(secret))
}
