//! One protected namespace's rules: listed tokens, JWTs, or a federation's issuers.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use subtle::{Choice, ConstantTimeEq};

use super::issuer::Issuer;
use super::jwt;
use super::refusal::Refusal;
use super::token::{Digest, digest};
use crate::config::split_url;
use crate::origin::{Directory, Origin, Pelican};
use crate::policy::path;
use crate::policy::scope::{self, Action};

const REREAD_TOKENS: Duration = Duration::from_secs(1);
/// How long a request waits for a federation's first list of namespaces.
const DIRECTORY_WAIT: Duration = Duration::from_secs(3);

/// Why a request may go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Grant {
    Public,
    Token,
    /// The token may make a new object but not replace one.
    CreateOnly,
}

pub struct Guard {
    origin: Arc<Origin>,
    tokens: Mutex<Option<(Instant, Arc<[Digest]>)>>,
    /// Only configured or advertised ones, so a client cannot make this grow or send it anywhere.
    issuers: Mutex<HashMap<String, Arc<Issuer>>>,
    verifier: jwt::Verifier,
}

impl Guard {
    /// None for a namespace that is open to whoever can connect.
    pub fn of(origin: &Arc<Origin>) -> Option<Self> {
        (origin.namespace.access.has_rule() || origin.pelican().is_some()).then(|| Self {
            origin: origin.clone(),
            tokens: Mutex::default(),
            issuers: Mutex::default(),
            verifier: jwt::Verifier::new(),
        })
    }

    /// `path` is a proxy path in this namespace.
    pub async fn authorise(
        &self,
        token: Option<&str>,
        action: Action,
        path: &str,
    ) -> Result<Grant, Refusal> {
        let namespace = &self.origin.namespace;
        if let Some(pelican) = self.origin.pelican() {
            return self
                .authorise_in_federation(
                    pelican,
                    token,
                    action,
                    split_url(&namespace.origin_url(path)).1,
                )
                .await;
        }
        if namespace.access.public && action.only_reads() {
            return Ok(Grant::Public);
        }
        let token = token.ok_or(Refusal::NoToken)?;
        if self.is_listed(token) {
            return Ok(Grant::Token);
        }
        let url = namespace
            .access
            .issuer
            .as_ref()
            .ok_or(Refusal::Invalid("it is not one of this namespace's"))?;
        let scopes = self.verifier.scopes(token, &self.issuer(url), &namespace.access).await?;
        let allows = |action| {
            scope::allows(&scopes, action, path.get(namespace.prefix.len()..).unwrap_or_default())
        };
        match action {
            _ if !allows(action) => Err(Refusal::OutOfScope),
            Action::Create | Action::MakeDirectory if !allows(Action::Modify) => {
                Ok(Grant::CreateOnly)
            }
            _ => Ok(Grant::Token),
        }
    }

    /// Digests are compared, all of them, so that time tells nothing of a token or its length.
    fn is_listed(&self, token: &str) -> bool {
        let mut known = self.tokens.lock();
        known.take_if(|(read, _)| read.elapsed() >= REREAD_TOKENS);
        let read = || {
            let texts = self.origin.namespace.access.tokens.iter().filter_map(|secret| {
                secret
                    .reveal()
                    .inspect_err(|error| tracing::warn!(error, "cannot read access tokens"))
                    .ok()
            });
            let digests = |text: &str| {
                text.lines()
                    .map(str::trim)
                    .filter(|line| !line.is_empty() && !line.starts_with('#'))
                    .map(digest)
                    .collect::<Vec<_>>()
            };
            (Instant::now(), texts.flat_map(|text| digests(&text)).collect())
        };
        let listed = known.get_or_insert_with(read).1.clone();
        drop(known);
        let given = digest(token);
        listed.iter().fold(Choice::from(0), |found, listed| found | listed.ct_eq(&given)).into()
    }

    fn issuer(&self, url: &str) -> Arc<Issuer> {
        let access = &self.origin.namespace.access;
        let jwks_url = || access.jwks_url.clone().filter(|_| access.issuer.is_some());
        self.issuers
            .lock()
            .entry(url.to_owned())
            .or_insert_with(|| Issuer::new(url.to_owned(), jwks_url(), self.origin.clone()))
            .clone()
    }

    async fn authorise_in_federation(
        &self,
        pelican: &Pelican,
        token: Option<&str>,
        action: Action,
        path: &str,
    ) -> Result<Grant, Refusal> {
        let directory = wait_for_directory(pelican).await?;
        let namespace = directory.find(path).ok_or(Refusal::UnknownPath)?;
        // A server may read `/public//secret` as lying in another namespace than it seems to.
        if !path::liberal_reading(path)
            .and_then(|read| directory.find(&read))
            .is_some_and(|other| std::ptr::eq(other, namespace))
        {
            return Err(Refusal::UnknownPath);
        }
        if action.only_reads() && namespace.is_public() {
            return Ok(Grant::Public);
        }
        let token = token.ok_or(Refusal::NoToken)?;
        let url = jwt::claimed_issuer(token)?;
        let advertised: Vec<_> =
            namespace.issuers().iter().filter(|issuer| issuer.url() == url).collect();
        if advertised.is_empty() {
            return Err(Refusal::Invalid("its issuer is not trusted here"));
        }
        let scopes =
            self.verifier.scopes(token, &self.issuer(&url), &self.origin.namespace.access).await?;
        let granted = advertised
            .iter()
            .flat_map(|issuer| issuer.scope_paths(path))
            .any(|relative| scope::allows(&scopes, action, relative));
        // What lies below in another namespace is not this issuer's to remove.
        let oversteps = action == Action::Modify && directory.has_any_below(path);
        if granted && !oversteps { Ok(Grant::Token) } else { Err(Refusal::OutOfScope) }
    }
}

async fn wait_for_directory(pelican: &Pelican) -> Result<Arc<Directory>, Refusal> {
    let began = Instant::now();
    loop {
        if let Some(directory) = pelican.directory.load_full() {
            return Ok(directory);
        }
        if began.elapsed() >= DIRECTORY_WAIT {
            return Err(Refusal::Unavailable("the federation's director has not been reached yet"));
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}
