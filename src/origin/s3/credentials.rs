//! AWS credentials, renewed in good time.

use std::fmt;
use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, Instant};

use aws_lc_rs::{digest, hmac};
use bytes::Bytes;
use parking_lot::Mutex;
use reqsign_aws_core::Credential;
use reqsign_core::crypto::CryptoProvider;
use reqsign_core::time::Timestamp;
use reqsign_core::{
    CommandExecute, CommandOutput, Context, Error, HttpSend, OsEnv, SigningCredential,
};

use super::sources;
use crate::config::{Bucket, aws};
use crate::origin::Failure;
use crate::origin::transport::{Hop, Transport};

/// Credentials are renewed this long before they expire.
const MARGIN: Duration = Duration::from_secs(300);
/// Those with no expiry are read again this often, as a file may have been rewritten.
const REREAD: Duration = Duration::from_secs(60);
/// The least time between two renewals of credentials that still work.
const RETRY: Duration = Duration::from_secs(2);

/// Those that expire sooner are not used while others can be had, as a request takes time to arrive.
const LEAST_LIFE: Duration = Duration::from_secs(30);
const PROCESS_TIMEOUT: Duration = Duration::from_secs(60);

/// What the credentials crate needs of its surroundings.
#[derive(Clone)]
struct Services(Arc<Transport>);

impl fmt::Debug for Services {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Services")
    }
}

fn sized<const N: usize>(bytes: impl AsRef<[u8]>) -> reqsign_core::Result<[u8; N]> {
    bytes.as_ref().try_into().map_err(|_| Error::unexpected("a hash has the wrong length"))
}

impl CryptoProvider for Services {
    fn sha1(&self, input: &[u8]) -> reqsign_core::Result<[u8; 20]> {
        sized(digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, input))
    }

    fn sha256(&self, input: &[u8]) -> reqsign_core::Result<[u8; 32]> {
        sized(digest::digest(&digest::SHA256, input))
    }

    fn hmac_sha1(&self, key: &[u8], input: &[u8]) -> reqsign_core::Result<[u8; 20]> {
        sized(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, key), input))
    }

    fn hmac_sha256(&self, key: &[u8], input: &[u8]) -> reqsign_core::Result<[u8; 32]> {
        sized(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), input))
    }
}

impl CommandExecute for Services {
    async fn command_execute(
        &self,
        program: &str,
        args: &[&str],
    ) -> reqsign_core::Result<CommandOutput> {
        let mut command = tokio::process::Command::new(program);
        let output = command.args(args).stdin(Stdio::null()).kill_on_drop(true).output();
        let output = tokio::time::timeout(PROCESS_TIMEOUT, output)
            .await
            .unwrap_or_else(|late| Err(late.into()));
        let output =
            output.map_err(|error| Error::unexpected(format!("cannot run {program}: {error}")))?;
        // What it prints may be secret, and errors reach clients.
        Ok(CommandOutput {
            status: output.status.code().unwrap_or(-1),
            stdout: output.stdout,
            stderr: Vec::new(),
        })
    }
}

impl HttpSend for Services {
    async fn http_send(
        &self,
        request: http::Request<Bytes>,
    ) -> reqsign_core::Result<http::Response<Bytes>> {
        let (mut head, body) = request.into_parts();
        // The crate heeds these variables for a web identity, but not for a profile's role.
        let endpoint = ["AWS_ENDPOINT_URL_STS", "AWS_ENDPOINT_URL"]
            .into_iter()
            .find_map(|name| std::env::var(name).ok());
        if let Some(endpoint) = endpoint.filter(|_| {
            head.uri
                .host()
                .is_some_and(|host| host.starts_with("sts.") && host.contains(".amazonaws."))
        }) {
            let rest = head.uri.path_and_query().map_or("/", |rest| rest.as_str());
            head.uri =
                format!("{}{rest}", endpoint.trim_end_matches('/')).parse().unwrap_or(head.uri);
        }
        let hop = Hop { method: head.method, url: head.uri, headers: head.headers, guarded: false };
        let fetched = async {
            let reply = self.0.send(&hop, Some(crate::origin::upload_of(body))).await?;
            let mut response = http::Response::new(Bytes::new());
            *response.status_mut() = reply.status;
            *response.body_mut() = reply.body.small().await?;
            Ok(response)
        };
        fetched.await.map_err(|failure: Failure| Error::unexpected(failure.to_string()))
    }
}

/// The outcome of the last load, and when it ended. None means that requests go unsigned.
type Loaded = (Result<Option<Credential>, Failure>, Instant);

fn lasts(credential: &Credential, time: Duration) -> bool {
    credential.is_valid_at(Timestamp::now().saturating_add(time))
}

pub struct Credentials {
    context: Context,
    bucket: Bucket,
    current: Mutex<Option<Loaded>>,
    loading: Arc<tokio::sync::Mutex<()>>,
}

impl Credentials {
    pub fn new(transport: &Arc<Transport>, bucket: &Bucket) -> Arc<Self> {
        let services = Services(transport.clone());
        let context = Context::new()
            .with_env(OsEnv)
            .with_crypto(services.clone())
            .with_file_read(aws::Files)
            .with_command_execute(services.clone())
            .with_http_send(services);
        Arc::new(Self {
            context,
            bucket: bucket.clone(),
            current: Mutex::default(),
            loading: Arc::default(),
        })
    }

    /// Waits only when there are none that work. Ageing ones are renewed in the background.
    pub async fn get(self: &Arc<Self>) -> Result<Option<Credential>, Failure> {
        let asked = Instant::now();
        let current = self.current.lock().clone();
        if let Some((Ok(known), at)) = current
            && known.as_ref().is_none_or(|known| {
                lasts(known, if at.elapsed() < RETRY { RETRY } else { LEAST_LIFE })
            })
        {
            let is_due = match known.as_ref().filter(|known| known.expires_in.is_some()) {
                Some(known) => !lasts(known, MARGIN) && at.elapsed() >= RETRY,
                None => at.elapsed() >= REREAD,
            };
            if is_due && let Ok(turn) = self.loading.clone().try_lock_owned() {
                let this = self.clone();
                tokio::spawn(async move {
                    // A failure is logged, and kept for those who ask next.
                    let _ = this.renew().await;
                    drop(turn);
                });
            }
            return Ok(known);
        }
        let _turn = self.loading.lock().await;
        // Those who waited for one load share its outcome, even a failure.
        let meanwhile = self.current.lock().clone().filter(|(_, at)| *at >= asked);
        match meanwhile {
            Some((outcome, _)) => outcome,
            None => self.renew().await,
        }
    }

    pub fn forget(&self) {
        *self.current.lock() = None;
    }

    /// Keeps credentials that still work if no others can be had.
    async fn renew(&self) -> Result<Option<Credential>, Failure> {
        let loaded = self.load().await;
        let mut current = self.current.lock();
        let old = current.take().and_then(|(outcome, _)| outcome.ok()?);
        let outcome = loaded.or_else(|failure| {
            tracing::warn!(%failure, "cannot load AWS credentials");
            old.filter(|old| lasts(old, Duration::ZERO)).map(Some).ok_or(failure)
        });
        *current = Some((outcome.clone(), Instant::now()));
        outcome
    }

    async fn load(&self) -> Result<Option<Credential>, Failure> {
        sources::load(&self.context, &self.bucket).await.map_err(|error| Failure::Unreachable {
            host: "the source of AWS credentials".into(),
            cause: error.to_string(),
        })
    }
}
