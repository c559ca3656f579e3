//! Which URL a response came from. A validator speaks for that one alone (RFC 9110 §8.8.1).

use http::Uri;
use serde::{Deserialize, Serialize};

use super::path;
use super::request::fingerprint;

/// Parameters that grant access to a file and do not choose it, in lower case.
#[rustfmt::skip]
const SIGNATURE: &[&str] = &[
    // S3, CloudFront and Google Cloud Storage, beside those that begin with a vendor's prefix.
    "awsaccesskeyid", "googleaccessid", "ossaccesskeyid", "key-pair-id", "keyname", "policy",
    "signature", "expires", "security-token",
    // Akamai, Cloudflare, Swift, OneDrive and Alibaba.
    "__token__", "__gda__", "hdnts", "hdnea", "verify", "temp_url_sig", "temp_url_expires",
    "tempauth", "auth_key",
    // Common in links that servers sign in their own ways.
    "sig", "sign", "hmac", "nonce", "exp", "expire", "expiry", "expires_at", "validfrom", "validto",
];
/// These mostly grant access too, but may say whose file is meant.
const TOKENS: &[&str] = &["token", "access_token", "authz", "auth", "authorization", "jwt"];
const SCRIPT_ENDINGS: &[&str] = &["php", "asp", "aspx", "ashx", "cgi", "jsp", "do", "pl", "py"];
const VENDOR_PREFIXES: &[&str] = &["x-amz-", "x-goog-", "x-oss-", "x-xet-"];
/// These could mean anything in a URL that has no `sig`.
#[rustfmt::skip]
const AZURE_SAS: &[&str] = &[
    "sv", "ss", "srt", "sp", "se", "st", "spr", "sip", "sr", "si", "sdd", "ses", "skoid", "sktid",
    "skt", "ske", "sks", "skv", "saoid", "suoid", "scid",
];

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    /// The record does not say.
    #[default]
    Unknown,
    /// The URL that was asked for.
    Direct,
    /// A digest of the URL that redirects led to, without its signature. A slash and a second digest
    /// follow for tokens that may have chosen the file.
    Redirected(String),
}

impl Target {
    /// For a request to `first` that has got to `url`. `ignored` names further parameters to leave out.
    pub fn of(first: &Uri, url: &Uri, ignored: &[String], with_credentials: bool) -> Self {
        if first == url {
            return Self::Direct;
        }
        let (rest, tokens) = unsigned(&path::without_parameters(&url.to_string(), ignored));
        let rest = fingerprint(rest.as_bytes());
        if tokens.is_empty() || (names_a_file(url.path()) && !with_credentials) {
            return Self::Redirected(rest);
        }
        Self::Redirected(format!("{rest}/{}", fingerprint(tokens.as_bytes())))
    }

    pub fn is_unknown(&self) -> bool {
        *self == Self::Unknown
    }

    /// Whether a stored response's validator means anything at `other`. Where its own target is
    /// unknown, or differs in a token, an entity tag is believed and a date is not.
    pub fn shares_validators_with(&self, other: &Self, has_etag: bool) -> bool {
        match (self, other) {
            (Self::Unknown, _) => has_etag || *other == Self::Direct,
            (Self::Redirected(own), Self::Redirected(other)) if has_etag => {
                own.split('/').next() == other.split('/').next()
            }
            _ => self == other,
        }
    }
}

/// Whether a URL has parameters that are known to grant access, and so may expire.
pub fn is_signed(url: &str) -> bool {
    url.contains('?') && unsigned(url).0 != url
}

/// A presigned URL of S3, Google Cloud Storage, Azure or CloudFront, less what only grants access.
pub fn without_signature(url: &str) -> Option<String> {
    let (path, query) = url.split_once('?').filter(|(_, query)| mentions_signature(query))?;
    let names = query.split('&').map(|pair| pair.split('=').next().unwrap_or(pair));
    let has = |wanted: &str| names.clone().any(|name| name.eq_ignore_ascii_case(wanted));
    let is_sas = has("sig") && has("sv");
    let is_presigned = is_sas
        || has("x-amz-signature")
        || has("x-goog-signature")
        || (has("signature")
            && ["awsaccesskeyid", "googleaccessid", "key-pair-id"].into_iter().any(has));
    let signs = |name: String| {
        matches!(
            &*name,
            "signature"
                | "sig"
                | "expires"
                | "policy"
                | "awsaccesskeyid"
                | "googleaccessid"
                | "key-pair-id"
        ) || (is_sas && AZURE_SAS.contains(&&*name))
            || VENDOR_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
    };
    let kept =
        is_presigned.then(|| query.split('&').filter(|pair| !signs(parameter_name(pair))))?;
    let kept = kept.collect::<Vec<_>>().join("&");
    Some(if kept.is_empty() { path.to_owned() } else { format!("{path}?{kept}") })
}

/// Spares most queries a search for each scheme's names.
fn mentions_signature(query: &str) -> bool {
    query.as_bytes().windows(3).any(|letters| letters.eq_ignore_ascii_case(b"sig"))
}

fn parameter_name(pair: &str) -> String {
    pair.split('=').next().unwrap_or(pair).to_ascii_lowercase()
}

fn names_a_file(path: &str) -> bool {
    let name = path.rsplit('/').next().unwrap_or_default();
    match name.rsplit_once('.') {
        Some((_, ending)) => !SCRIPT_ENDINGS.contains(&&*ending.to_ascii_lowercase()),
        // A digest or a UUID.
        None => name.len() >= 32,
    }
}

/// The URL without its signature and its tokens, and those tokens.
fn unsigned(url: &str) -> (String, String) {
    let (path, query) = url.split_once('?').unwrap_or((url, ""));
    let name = parameter_name;
    let has = |wanted: &str| query.split('&').any(|pair| name(pair) == wanted);
    let (is_sas, has_expiry) = (has("sig"), has("expires"));
    let signs = |name: &str| {
        SIGNATURE.contains(&name)
            || VENDOR_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
            || (is_sas && AZURE_SAS.contains(&name))
            // nginx's secure_link.
            || (has_expiry && name == "md5")
    };
    let rest = query.split('&').filter(|pair| !signs(&name(pair)));
    let (tokens, kept): (Vec<_>, Vec<_>) = rest.partition(|pair| TOKENS.contains(&&*name(pair)));
    (format!("{path}?{}", kept.join("&")), tokens.join("&"))
}
