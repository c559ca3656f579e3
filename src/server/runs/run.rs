//! One command or shell: what it asks of the server, and what the server keeps for it.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hyper_util::client::proxy::matcher::Matcher;
use lru::LruCache;
use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde::{Deserialize, Serialize};
use tokio::sync::RwLock;
use tokio_util::sync::CancellationToken;

use super::USER;
use super::authority::Authority;
use crate::cache::{Engine, FromRun, Problem};
use crate::metrics::Tally;
use crate::origin::{Failure, Origin, tls};
use crate::upkeep::Recorder;

const MOST_HINTS: usize = 20;
const LAST_HANDSHAKE_WAIT: Duration = Duration::from_secs(2);
const REDIRECTS_KNOWN: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// The values of the usual variables.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Proxies {
    pub http: String,
    pub https: String,
    pub no: String,
}

impl Proxies {
    /// If they name a proxy of this kind.
    pub(super) fn own_password(&self) -> Option<&str> {
        let login = self.https.strip_prefix("http://")?.split_once("@127.0.0.1:")?.0;
        login.strip_prefix(USER)?.strip_prefix(':')
    }
}

/// What the command would have had by itself.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Surroundings {
    /// The certificates that it trusts, each in PEM form.
    pub roots: Vec<String>,
    /// Without any, the server's apply.
    pub proxies: Option<Proxies>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Wish {
    pub surroundings: Surroundings,
    /// A hash of the command line.
    pub command: u64,
    pub pin: Option<String>,
    pub offline: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Grant {
    pub port: u16,
    pub password: String,
    /// The CA's certificate, in PEM form.
    pub authority: String,
    pub s3_endpoint: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Summary {
    pub cached_bytes: u64,
    pub fetched_bytes: u64,
    pub hints: Vec<String>,
    pub pin_error: Option<String>,
    pub server_stops: bool,
}

pub struct Run {
    pub origin: Arc<Origin>,
    pub authority: Arc<Authority>,
    pub proxies: Option<Proxies>,
    pub command: u64,
    pub mark: FromRun,
    pub pin: Option<String>,
    pub recorder: Option<Arc<Recorder>>,
    /// The servers whose certificates it would accept.
    pub verified: Mutex<HashSet<String>>,
    /// The servers for which it has accepted the cache's certificate.
    pub accepted: Mutex<HashSet<String>>,
    /// What redirects have said of the content at their targets.
    pub digests: Mutex<LruCache<String, Bytes>>,
    pub ended: CancellationToken,
    /// Read during each handshake with it, until any refusal is on record.
    pub handshakes: RwLock<()>,
    hints: Mutex<Vec<String>>,
}

impl Run {
    pub fn new(
        engine: &Engine,
        authority: &Arc<Authority>,
        wish: Wish,
        recorder: Option<Arc<Recorder>>,
    ) -> Result<Self, Problem> {
        let Wish { surroundings: Surroundings { roots, proxies }, command, pin, offline } = wish;
        let offline = offline || engine.config.offline;
        // A bundle without the CA could still be empty, and a verifier needs one root.
        let roots = roots.iter().map(String::as_str).chain([authority.pem()]);
        let roots =
            roots.filter_map(|pem| CertificateDer::from_pem_slice(pem.as_bytes()).ok()).collect();
        let trust = tls::client_config_of(roots, engine.config.ca_file.as_deref())
            .map_err(Failure::local)?;
        let matcher = proxies.as_ref().map(|Proxies { http, https, no }| {
            Matcher::builder().http(http.clone()).https(https.clone()).no(no.clone()).build()
        });
        Ok(Self {
            origin: Arc::new(engine.runs_origin.for_one_run(trust, matcher, offline)),
            authority: authority.clone(),
            proxies,
            command,
            mark: FromRun { tally: Arc::<Tally>::default(), offline },
            pin,
            recorder,
            verified: Mutex::default(),
            accepted: Mutex::default(),
            digests: Mutex::new(LruCache::new(REDIRECTS_KNOWN)),
            ended: CancellationToken::new(),
            handshakes: RwLock::default(),
            hints: Mutex::default(),
        })
    }

    /// Says something once, in the log and when the command ends.
    pub fn hint(&self, text: String) {
        let mut hints = self.hints.lock();
        if hints.len() < MOST_HINTS && !hints.contains(&text) {
            tracing::warn!(hint = text, "under run");
            hints.push(text);
        }
    }

    pub async fn finish(&self) -> Summary {
        // A command that refuses the certificate can end before its alert has been read.
        drop(tokio::time::timeout(LAST_HANDSHAKE_WAIT, self.handshakes.write()).await);
        let pin_error = match &self.recorder {
            Some(recorder) => recorder.save().await.err().map(|problem| problem.detail),
            None => None,
        };
        for url in self.recorder.iter().flat_map(|recorder| recorder.skipped()) {
            self.hint(format!(
                "{url} is not pinned, as it cannot be cached and was not read to its end"
            ));
        }
        Summary {
            cached_bytes: self.mark.tally.cached_bytes.get(),
            fetched_bytes: self.mark.tally.fetched_bytes.get(),
            hints: self.hints.lock().clone(),
            pin_error,
            server_stops: false,
        }
    }
}
