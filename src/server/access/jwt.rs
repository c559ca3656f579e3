//! Checking a JWT against an issuer's keys, and remembering the result for as long as it holds.

use std::sync::{Arc, Weak};

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, Validation};
use quick_cache::sync::Cache;
use serde::Deserialize;

use super::issuer::{Issuer, KeySet};
use super::refusal::Refusal;
use super::token::{Digest, digest};
use crate::clock;
use crate::config::Access;
use crate::policy::scope;

const MAX_TOKEN_BYTES: usize = 16 << 10;
const REMEMBERED: usize = 4096;
/// Seconds by which an issuer's clock may be ahead. Expiry gets no such allowance.
const SKEW: u64 = 60;
/// What the WLCG and SciTokens profiles call a token that is meant for any service.
const ANY_AUDIENCE: [&str; 2] = ["https://wlcg.cern.ch/jwt/v1/any", "ANY"];

#[derive(Clone, Deserialize)]
struct Claims {
    iss: String,
    exp: f64,
    #[serde(default)]
    scope: Arc<str>,
    #[serde(rename = "wlcg.ver")]
    profile_version: Option<String>,
}

impl Claims {
    fn check_profile(&self) -> Result<(), Refusal> {
        if self
            .profile_version
            .as_ref()
            .is_some_and(|version| version.split('.').next() != Some("1"))
        {
            return Err(Refusal::Invalid("its wlcg.ver is not a version 1"));
        }
        if scope::lacks_a_path(&self.scope) {
            return Err(Refusal::Invalid("one of its storage scopes has no path"));
        }
        Ok(())
    }
}

/// The issuer that a token claims, to choose whose keys to check it against.
pub fn claimed_issuer(token: &str) -> Result<String, Refusal> {
    let claims = (token.len() <= MAX_TOKEN_BYTES)
        .then(|| jsonwebtoken::dangerous::insecure_decode_claims::<Claims>(token).ok());
    claims
        .flatten()
        .map(|claims| claims.iss)
        .ok_or(Refusal::Invalid("it is not a JWT with an issuer and an expiry"))
}

pub struct Verifier {
    /// A result dies with the key set that gave it, so a key that is withdrawn takes its tokens along.
    verified: Cache<Digest, (Claims, Weak<KeySet>)>,
}

impl Verifier {
    pub fn new() -> Self {
        Self { verified: Cache::new(REMEMBERED) }
    }

    /// The scopes of a valid token.
    pub async fn scopes(
        &self,
        token: &str,
        issuer: &Arc<Issuer>,
        rules: &Access,
    ) -> Result<Arc<str>, Refusal> {
        let name = digest(token);
        let current = issuer.current();
        let claims = match (self.verified.get(&name), &current) {
            (Some((claims, keys)), Some(current))
                if std::ptr::eq(keys.as_ptr(), Arc::as_ptr(current)) =>
            {
                claims
            }
            _ => {
                let (claims, keys) = Box::pin(verify(token, issuer, current, rules)).await?;
                claims.check_profile()?;
                self.verified.insert(name, (claims.clone(), Arc::downgrade(&keys)));
                claims
            }
        };
        if (clock::now() as f64) < claims.exp * 1000.0 {
            Ok(claims.scope)
        } else {
            Err(Refusal::Invalid("it has expired"))
        }
    }
}

fn validation(algorithm: Algorithm, issuer: &Issuer, rules: &Access) -> Validation {
    let mut validation = Validation::new(algorithm);
    validation.leeway = SKEW;
    validation.validate_nbf = true;
    validation.validate_aud = !rules.audiences.is_empty();
    validation.set_issuer(&[&issuer.url]);
    if validation.validate_aud {
        validation.set_required_spec_claims(&["exp", "iss", "aud"]);
        validation.set_audience(
            &rules.audiences.iter().map(String::as_str).chain(ANY_AUDIENCE).collect::<Vec<_>>(),
        );
    }
    validation
}

async fn verify(
    token: &str,
    issuer: &Arc<Issuer>,
    current: Option<Arc<KeySet>>,
    rules: &Access,
) -> Result<(Claims, Arc<KeySet>), Refusal> {
    if claimed_issuer(token)? != issuer.url {
        return Err(Refusal::Invalid("its issuer is not trusted here"));
    }
    let accepted = |algorithm: Algorithm| {
        rules.algorithms.iter().any(|name| name.parse().ok() == Some(algorithm))
    };
    let header = jsonwebtoken::decode_header(token)
        .ok()
        .filter(|header| accepted(header.alg))
        .ok_or(Refusal::Invalid("its algorithm is not accepted"))?;
    let named =
        |jwk: &jsonwebtoken::jwk::Jwk| header.kid.is_none() || jwk.common.key_id == header.kid;
    let keys = match current.filter(|set| set.keys.iter().any(|(jwk, _)| named(jwk))) {
        Some(keys) => keys,
        None => issuer.renewed().await.ok_or(Refusal::Unavailable(
            "the issuer's keys cannot be fetched, and those known are too old",
        ))?,
    };
    let validation = validation(header.alg, issuer, rules);
    let mut fault = "no key of its issuer has signed it";
    for (_, key) in keys.keys.iter().filter(|(jwk, _)| named(jwk)) {
        match jsonwebtoken::decode::<Claims>(token, key, &validation)
            .map_err(jsonwebtoken::errors::Error::into_kind)
        {
            Ok(decoded) => return Ok((decoded.claims, keys.clone())),
            Err(ErrorKind::ExpiredSignature) => fault = "it has expired",
            Err(ErrorKind::ImmatureSignature) => fault = "it is not valid yet",
            Err(ErrorKind::InvalidAudience | ErrorKind::MissingRequiredClaim(_)) => {
                fault = "it is meant for another audience"
            }
            Err(_) => {}
        }
    }
    Err(Refusal::Invalid(fault))
}
