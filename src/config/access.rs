//! Who may use a namespace.

use std::time::Duration;

use super::ConfigError;
use super::layers::Layers;
use super::secret::Secret;
use super::settings as key;
use super::values::Timeout;

/// Only those with a public key, so that a key can never be passed off as a shared secret.
const ALGORITHMS: [&str; 9] =
    ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "EdDSA"];

#[derive(Clone, Debug)]
pub struct Access {
    /// Anyone may read, whatever else is set.
    pub public: bool,
    /// Each holds one token on a line.
    pub tokens: Vec<Secret>,
    pub issuer: Option<String>,
    pub jwks_url: Option<String>,
    pub audiences: Vec<String>,
    pub algorithms: Vec<&'static str>,
    pub jwks_max_age: Duration,
}

impl Access {
    pub(super) fn new(layers: &Layers, is_federation: bool) -> Result<Self, ConfigError> {
        let algorithm = |text: &str, _: &_| {
            let found = ALGORITHMS.into_iter().find(|name| name.eq_ignore_ascii_case(text));
            found.ok_or_else(|| format!("{text:?} is not one of: {}", ALGORITHMS.join(", ")))
        };
        let algorithms = layers.each(&key::JWT_ALGORITHMS, algorithm)?;
        let access = Self {
            public: layers.get(&key::PUBLIC)?,
            tokens: layers.each(&key::ACCESS_TOKENS, token)?,
            issuer: layers.each(&key::JWT_ISSUER, |text, _| trusted_url(text))?.pop(),
            jwks_url: layers.each(&key::JWKS_URL, |text, _| trusted_url(text))?.pop(),
            audiences: layers.list(&key::JWT_AUDIENCE)?,
            algorithms: if algorithms.is_empty() { vec!["RS256", "ES256"] } else { algorithms },
            jwks_max_age: layers.get::<Timeout>(&key::JWKS_MAX_AGE)?.0,
        };
        let without_issuer = [&key::JWKS_URL, &key::JWT_AUDIENCE, &key::JWT_ALGORITHMS]
            .into_iter()
            .find(|setting| layers.is_set(setting));
        match (&access.issuer, without_issuer) {
            _ if is_federation && (access.has_rule() || access.public) => {
                let given = [&key::ACCESS_TOKENS, &key::JWT_ISSUER]
                    .into_iter()
                    .find(|setting| layers.is_set(setting));
                Err(layers.error(
                    given.unwrap_or(&key::PUBLIC),
                    "a federation's director says who may read what; remove this",
                ))
            }
            (Some(_), _) if access.audiences.is_empty() => Err(layers.error(
                &key::JWT_ISSUER,
                "tokens meant for any other service would be accepted; set jwt_audience too",
            )),
            (None, Some(setting)) if !is_federation => {
                Err(layers.error(setting, "this protects nothing without jwt_issuer; set that too"))
            }
            _ => Ok(access),
        }
    }

    pub fn has_rule(&self) -> bool {
        !self.tokens.is_empty() || self.issuer.is_some()
    }
}

fn token(text: &str, base: &std::path::Path) -> Result<Secret, String> {
    let secret = Secret::parse(text, base)?;
    if secret.reveal()?.trim().is_empty() {
        return Err("the token is empty; make one with `openssl rand -hex 24`".into());
    }
    Ok(secret)
}

/// Whoever can change what this URL serves can mint tokens.
fn trusted_url(text: &str) -> Result<String, String> {
    match text.parse::<http::Uri>() {
        Ok(url) if is_confidential(&url) => Ok(text.to_owned()),
        _ => Err("write an https:// URL; plain http is accepted only on loopback".into()),
    }
}

/// Whether what passes to and from a URL is safe from the network.
pub fn is_confidential(url: &http::Uri) -> bool {
    let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
    let on_loopback = host == "localhost"
        || host.parse::<std::net::IpAddr>().is_ok_and(|address| address.is_loopback());
    url.scheme_str() == Some("https") || (url.scheme_str() == Some("http") && on_loopback)
}
