//! Which namespace holds a bucket's key, and whether a client may use it.

use std::sync::Arc;

use http::StatusCode;
use percent_encoding::percent_decode_str;

use super::call::Call;
use super::error::S3Error;
use crate::cache::{Engine, Located, Problem};
use crate::config::{Source, split_url};
use crate::origin::Origin;
use crate::policy::scope::Action;
use crate::policy::{path, sigv4};
use crate::server::access::Grant;
use crate::server::service::Proxy;

/// An `s3://` origin.
pub struct Mount {
    pub origin: Arc<Origin>,
    /// None for every bucket.
    pub bucket: Option<String>,
    /// Empty, or with a final slash.
    pub prefix: String,
}

/// A key that a client may use.
pub struct Object {
    pub located: Located,
    /// False where its proxy path belongs to another namespace, so that it cannot be cached.
    pub is_routed: bool,
    /// The client may make it, but not replace it.
    pub is_create_only: bool,
}

pub struct Buckets {
    engine: Arc<Engine>,
    proxy: Arc<Proxy>,
    /// The most particular first.
    mounts: Vec<Mount>,
}

pub fn spell(key: &str) -> String {
    sigv4::encode(key).replace("%2F", "/")
}

/// A scope on `data` does not cover all keys that begin so, such as `data-2/x`. One on their folder does.
pub fn folder_of(prefix: &str) -> &str {
    &prefix[..prefix.rfind('/').map_or(0, |slash| slash + 1)]
}

impl Mount {
    fn of(origin: &Arc<Origin>) -> Option<Self> {
        let Source::S3(bucket) = &origin.namespace.source else { return None };
        let prefix = bucket.name().and_then(|_| split_url(&bucket.base).1.strip_prefix('/'));
        let prefix =
            prefix.map(|prefix| format!("{}/", percent_decode_str(prefix).decode_utf8_lossy()));
        Some(Self {
            origin: origin.clone(),
            bucket: bucket.name().map(str::to_owned),
            prefix: prefix.unwrap_or_default(),
        })
    }

    /// What comes before the rest of a key in its proxy path.
    pub fn path_start(&self, bucket: &str) -> String {
        let own = &self.origin.namespace.prefix;
        if self.bucket.is_some() { format!("{own}/") } else { format!("{own}/{bucket}/") }
    }

    /// For a key, or the start of one, that begins with this origin's prefix.
    pub fn locate(&self, bucket: &str, key: &str) -> Result<Located, S3Error> {
        let target =
            self.path_start(bucket) + &spell(key.get(self.prefix.len()..).unwrap_or_default());
        let target =
            target.parse().map_err(|_| S3Error::bad("KeyTooLongError", "the key is too long"))?;
        Ok(Located { origin: self.origin.clone(), target, token: None })
    }
}

impl Buckets {
    pub fn new(engine: &Arc<Engine>, proxy: &Arc<Proxy>) -> Self {
        let mut mounts: Vec<_> = engine.origins.iter().filter_map(Mount::of).collect();
        // Of two that show the same keys, a protected one decides.
        mounts.sort_by_key(|mount| {
            std::cmp::Reverse((
                mount.prefix.len(),
                mount.bucket.is_some(),
                mount.origin.namespace.access.has_rule(),
            ))
        });
        Self { engine: engine.clone(), proxy: proxy.clone(), mounts }
    }

    /// Those that are configured by name, with repeats.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.mounts.iter().filter_map(|mount| mount.bucket.as_deref())
    }

    pub fn of_every_bucket(&self) -> Option<&Mount> {
        self.mounts.iter().find(|mount| mount.bucket.is_none())
    }

    /// The origins in a bucket, the most particular first. There is at least one.
    pub fn mounts(&self, bucket: &str) -> Result<Vec<&Mount>, S3Error> {
        let is_in = |mount: &&Mount| mount.bucket.as_ref().is_none_or(|own| own == bucket);
        let mounts: Vec<_> = self.mounts.iter().filter(is_in).collect();
        if mounts.is_empty() {
            return Err(S3Error::new(
                StatusCode::NOT_FOUND,
                "NoSuchBucket",
                "no origin of this cache is in that bucket",
            ));
        }
        Ok(mounts)
    }

    pub fn mount_of(&self, bucket: &str, key: &str) -> Result<&Mount, S3Error> {
        let found = self.mounts(bucket)?.into_iter().find(|mount| key.starts_with(&mount.prefix));
        found.ok_or_else(|| {
            S3Error::denied("that key lies outside the prefix that this cache serves")
        })
    }

    pub async fn authorise(
        &self,
        call: &Call,
        located: &Located,
        action: Action,
    ) -> Result<Grant, S3Error> {
        let Some(guard) = self.proxy.guards.of(&located.origin) else { return Ok(Grant::Public) };
        let granted = guard.authorise(call.token.as_deref(), action, located.target.path()).await;
        granted.map_err(|refusal| match Problem::from(refusal) {
            problem if problem.status.is_server_error() => problem.into(),
            problem => S3Error::denied(format!(
                "{}; S3 clients give it as their session token",
                problem.detail
            )),
        })
    }

    pub async fn object(
        &self,
        call: &Call,
        bucket: &str,
        key: &str,
        action: Action,
    ) -> Result<Object, S3Error> {
        let located = self.mount_of(bucket, key)?.locate(bucket, key)?;
        // A server that tidies paths would leave the prefix, or take the key for the bucket.
        let read = path::liberal_reading(&format!("/{}", spell(key))).map(|read| read.into_owned());
        if key.split('/').all(|segment| matches!(segment, "" | ".")) || read.is_none() {
            return Err(S3Error::not_implemented(
                "keys with a .. segment, or of nothing but slashes and dots",
            ));
        }
        let tidied = read
            .filter(|read| read.len() > 1)
            .map(|read| percent_decode_str(&read[1..]).decode_utf8_lossy().into_owned());
        if let Some(other) = tidied.and_then(|tidied| self.mount_of(bucket, &tidied).ok())
            && other.prefix.len() > self.mount_of(bucket, key)?.prefix.len()
        {
            return Err(S3Error::denied(
                "that key spells another namespace's prefix in an unusual way",
            ));
        }
        let grant = self.authorise(call, &located, action).await?;
        let resolved = self.engine.resolve(located.target.clone());
        let is_routed =
            resolved.is_ok_and(|resolved| Arc::ptr_eq(&resolved.origin, &located.origin));
        Ok(Object { located, is_routed, is_create_only: grant == Grant::CreateOnly })
    }
}
