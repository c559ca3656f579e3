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
    "sig", "sign", "hmac", "token", "access_token", "authz", "auth", "authorization", "jwt",
    "nonce", "exp", "expire", "expiry", "expires_at", "validfrom", "validto",
];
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
    /// A digest of the URL that redirects led to, without its signature.
    Redirected(String),
}

impl Target {
    /// For a request to `first` that has got to `url`. `ignored` names further parameters to leave out.
    pub fn of(first: &Uri, url: &Uri, ignored: &[String]) -> Self {
        if first == url {
            return Self::Direct;
        }
        let url = unsigned(&path::without_parameters(&url.to_string(), ignored));
        Self::Redirected(fingerprint(url.as_bytes()))
    }

    pub fn is_unknown(&self) -> bool {
        *self == Self::Unknown
    }

    /// Whether a stored response's validator means anything at `other`. Where its own target is
    /// unknown, an entity tag is believed behind a redirect, and a date is not.
    pub fn shares_validators_with(&self, other: &Self, has_etag: bool) -> bool {
        match self {
            Self::Unknown => has_etag || *other == Self::Direct,
            known => known == other,
        }
    }
}

fn unsigned(url: &str) -> String {
    let (path, query) = url.split_once('?').unwrap_or((url, ""));
    let name = |pair: &str| pair.split('=').next().unwrap_or(pair).to_ascii_lowercase();
    let has = |wanted: &str| query.split('&').any(|pair| name(pair) == wanted);
    let (is_sas, has_expiry) = (has("sig"), has("expires"));
    let signs = |name: &str| {
        SIGNATURE.contains(&name)
            || VENDOR_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
            || (is_sas && AZURE_SAS.contains(&name))
            // nginx's secure_link.
            || (has_expiry && name == "md5")
    };
    let kept: Vec<_> = query.split('&').filter(|pair| !signs(&name(pair))).collect();
    format!("{path}?{}", kept.join("&"))
}
