//! A token issuer's public keys, fetched when needed and trusted only for so long.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use jsonwebtoken::DecodingKey;
use jsonwebtoken::jwk::{Jwk, PublicKeyUse};
use serde_json::Value;
use tokio::time::Instant;

use crate::config::is_confidential;
use crate::origin::{Failure, Origin};

const REFRESH_EVERY: Duration = Duration::from_secs(600);
/// Tokens with made-up key ids can cause no more than one fetch in this time.
const LEAST_PAUSE: Duration = Duration::from_millis(500);

pub struct KeySet {
    pub keys: Vec<(Jwk, DecodingKey)>,
    pub fetched: Instant,
}

pub struct Issuer {
    pub url: String,
    jwks_url: Option<String>,
    /// Gives the way out to the network.
    origin: Arc<Origin>,
    keys: ArcSwapOption<KeySet>,
    /// When the last fetch began and ended.
    fetching: Arc<tokio::sync::Mutex<Option<(Instant, Instant)>>>,
}

impl Issuer {
    pub fn new(url: String, jwks_url: Option<String>, origin: Arc<Origin>) -> Arc<Self> {
        Arc::new(Self {
            url,
            jwks_url,
            origin,
            keys: ArcSwapOption::empty(),
            fetching: Arc::default(),
        })
    }

    /// The keys if they are young enough to trust. Ageing ones are renewed in the background.
    pub fn current(self: &Arc<Self>) -> Option<Arc<KeySet>> {
        let max_age = self.origin.namespace.access.jwks_max_age;
        let keys = self.keys.load_full().filter(|keys| keys.fetched.elapsed() < max_age)?;
        let renew_after = REFRESH_EVERY.min(max_age / 2);
        if keys.fetched.elapsed() >= renew_after
            && let Ok(mut last) = self.fetching.clone().try_lock_owned()
            && last.is_none_or(|(_, ended)| ended.elapsed() >= (renew_after / 20).max(LEAST_PAUSE))
        {
            let this = self.clone();
            tokio::spawn(async move { *last = Some(this.fetch().await) });
        }
        Some(keys)
    }

    /// The keys after a fetch that began no earlier than now, so that a key just added is among them.
    pub async fn renewed(self: &Arc<Self>) -> Option<Arc<KeySet>> {
        let asked = Instant::now();
        let mut last = self.fetching.clone().lock_owned().await;
        // A fetch that failed while this request waited is not worth waiting for twice.
        let failed_meanwhile = |began, ended| {
            ended >= asked && self.keys.load().as_ref().is_none_or(|keys| keys.fetched < began)
        };
        if last.is_none_or(|(began, ended)| began < asked && !failed_meanwhile(began, ended)) {
            let this = self.clone();
            let start = last.map_or(asked, |(began, _)| began + LEAST_PAUSE);
            // In its own task, or a client that hangs up would cancel the fetch and escape the pause.
            let fetch = tokio::spawn(async move {
                tokio::time::sleep_until(start).await;
                *last = Some(this.fetch().await);
            });
            let _ = fetch.await;
        } else {
            drop(last);
        }
        self.current()
    }

    async fn fetch(&self) -> (Instant, Instant) {
        let began = Instant::now();
        match self.download().await {
            Ok(keys) => self.keys.store(Some(Arc::new(KeySet { keys, fetched: began }))),
            Err(failure) => {
                tracing::warn!(%failure, issuer = self.url, "cannot fetch an issuer's keys")
            }
        }
        (began, Instant::now())
    }

    async fn download(&self) -> Result<Vec<(Jwk, DecodingKey)>, Failure> {
        let bad = |fault: &str| Failure::BadAnswer(fault.into());
        let json = async |url: &str| {
            url.parse()
                .ok()
                .filter(is_confidential)
                .ok_or_else(|| bad("keys are fetched only over https"))?;
            serde_json::from_slice::<Value>(&self.origin.document(url).await?)
                .map_err(|_| bad("the issuer's document is not JSON"))
        };
        let url = match &self.jwks_url {
            Some(url) => url.clone(),
            None => {
                let metadata = json(&format!(
                    "{}/.well-known/openid-configuration",
                    self.url.trim_end_matches('/')
                ))
                .await?;
                metadata["jwks_uri"]
                    .as_str()
                    .ok_or_else(|| bad("the issuer names no jwks_uri"))?
                    .to_owned()
            }
        };
        let set = json(&url).await?;
        // One key of an unknown kind must not spoil the others.
        let keys = set["keys"]
            .as_array()
            .ok_or_else(|| bad("the issuer's key set has no keys"))?
            .iter()
            .filter_map(|key| {
                let jwk: Jwk = serde_json::from_value(key.clone()).ok()?;
                let key = DecodingKey::from_jwk(&jwk)
                    .ok()
                    .filter(|_| jwk.common.public_key_use != Some(PublicKeyUse::Encryption))?;
                Some((jwk, key))
            });
        Ok(keys.collect())
    }
}
