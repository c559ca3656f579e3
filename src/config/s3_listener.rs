//! The settings of the S3 listener.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use zeroize::Zeroizing;

use super::layers::Layers;
use super::secret::Secret;
use super::values::Listen;
use super::{ConfigError, Namespace, Source, settings as key};

#[derive(Clone, Debug)]
pub struct S3Listener {
    pub address: SocketAddr,
    /// Its own host names, before which a bucket's name may stand.
    pub domains: Vec<String>,
    /// Each holds one `ID:SECRET` on a line.
    keys: Vec<Secret>,
}

fn lines(text: &str) -> impl Iterator<Item = &str> {
    text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'))
}

fn pair(line: &str) -> Option<(&str, &str)> {
    line.split_once(':').filter(|(id, secret)| !id.is_empty() && !secret.is_empty())
}

fn access_keys(text: &str, base: &Path) -> Result<Secret, String> {
    let secret = Secret::parse(text, base)?;
    let revealed = secret.reveal()?;
    if lines(&revealed).next().is_none() || lines(&revealed).any(|line| pair(line).is_none()) {
        return Err("write a key as ID:SECRET".into());
    }
    Ok(secret)
}

impl S3Listener {
    pub(super) fn new(
        layers: &Layers,
        namespaces: &[Arc<Namespace>],
    ) -> Result<Option<Self>, ConfigError> {
        let keys = layers.each(&key::S3_ACCESS_KEYS, access_keys)?;
        let has_bucket =
            namespaces.iter().any(|namespace| matches!(namespace.source, Source::S3(_)));
        let refuse = |setting, fault| Err(layers.error(setting, fault));
        match layers.optional::<Listen>(&key::S3_LISTEN)?.and_then(|listen| listen.0) {
            None if keys.is_empty() => Ok(None),
            None => {
                refuse(&key::S3_ACCESS_KEYS, "these are for the S3 listener; set s3_listen too")
            }
            Some(_) if !has_bucket => refuse(
                &key::S3_LISTEN,
                "there is no bucket to serve; give an origin such as s3://BUCKET, or s3:// for all",
            ),
            Some(address) if keys.is_empty() && !address.ip().is_loopback() => refuse(
                &key::S3_LISTEN,
                "anyone on the network could use the bucket's credentials; set s3_access_keys, or use loopback",
            ),
            Some(address) => {
                Ok(Some(Self { address, keys, domains: layers.list(&key::S3_DOMAINS)? }))
            }
        }
    }

    pub fn has_keys(&self) -> bool {
        !self.keys.is_empty()
    }

    /// Files are read anew, so that keys can rotate.
    pub fn secret_of(&self, id: &str) -> Option<Zeroizing<String>> {
        self.keys.iter().filter_map(|keys| keys.reveal().ok()).find_map(|text| {
            let (_, secret) = lines(&text).filter_map(pair).find(|(own, _)| *own == id)?;
            Some(Zeroizing::new(secret.to_owned()))
        })
    }
}
