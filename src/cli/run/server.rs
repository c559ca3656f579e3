//! A run's place with the cache's server, which is started if there is none.
//!
//! That server is a process of its own, as other runs may join it and outlast this one.

use std::ffi::OsString;
use std::process::Stdio;
use std::time::{Duration, Instant};

use http::StatusCode;
use tokio::process::{Child, Command};

use crate::cli::client::{Client, Needs, Refusal};
use crate::cli::connection::Response;
use crate::cli::exit::Exit;
use crate::cli::serve::IN_USE;
use crate::config::Config;
use crate::server::runs::{Grant, Summary, Wish};
use crate::store::Store;

const POLL_EVERY: Duration = Duration::from_millis(10);
/// For a server to start or to stop, or for another command to let go of the directory.
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Session {
    pub client: Client,
    pub grant: Grant,
    /// The run lasts while this is open.
    lease: Response,
    server: Option<Child>,
}

fn start_server(arguments: &[OsString]) -> Result<Child, Exit> {
    let start = || {
        Command::new(std::env::current_exe()?)
            .arg("serve-runs")
            .args(arguments)
            .env_remove("RANGECACHE_OFFLINE")
            .env_remove("NOTIFY_SOCKET")
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            // Out of the reach of a Ctrl-C that is meant for one command.
            .process_group(0)
            .spawn()
    };
    start().map_err(|error| Exit::Failure(format!("cannot start a server: {error}")))
}

/// Gives the server back while it runs, and None if another had the directory.
async fn check_on(mut server: Child) -> Result<Option<Child>, Exit> {
    let Some(status) = server.try_wait().map_err(Exit::failure)? else { return Ok(Some(server)) };
    if status.success() || status.code() == Some(IN_USE.into()) {
        return Ok(None);
    }
    let said = server.wait_with_output().await.map_err(Exit::failure)?.stderr;
    let said = String::from_utf8_lossy(&said);
    let cause = said.lines().find_map(|line| line.strip_prefix("error: "));
    Err(Exit::Failure(
        cause.map_or_else(|| format!("the server ended with {status}"), str::to_owned),
    ))
}

async fn ask(client: &Client, wish: &Wish) -> Result<(Grant, Response), Refusal> {
    let (mut lease, mut line) = (client.send_json("/local/run", wish).await?, Vec::new());
    while !line.ends_with(b"\n")
        && let Some(piece) = lease.chunk().await?
    {
        line.extend(piece);
    }
    let grant = serde_json::from_slice(&line)
        .map_err(|error| Refusal { status: None, detail: error.to_string() })?;
    Ok((grant, lease))
}

impl Session {
    pub async fn begin(
        config: &Config,
        arguments: Vec<OsString>,
        wish: &Wish,
    ) -> Result<Self, Exit> {
        let (began, mut server) = (Instant::now(), None::<Child>);
        while began.elapsed() < PATIENCE {
            if let Ok(client) = Client::local(config, Needs::Server).await {
                match ask(&client, wish).await {
                    Ok((grant, lease)) => {
                        // Nobody will read its log.
                        server.iter_mut().for_each(|server| server.stderr = None);
                        return Ok(Self { client, grant, lease, server });
                    }
                    // It is stopping.
                    Err(Refusal { status: None | Some(StatusCode::GONE), .. }) => {}
                    Err(refusal) => {
                        await_stop(
                            config,
                            server.is_some()
                                && client.post::<bool>("/local/idle", &()).await.unwrap_or(true),
                        )
                        .await;
                        return Err(refusal.into());
                    }
                }
            }
            server = match server {
                Some(server) => check_on(server).await?,
                None => Some(start_server(&arguments)?),
            };
            tokio::time::sleep(POLL_EVERY).await;
        }
        Err(Exit::Failure(format!(
            "{} is in use by a process that does not answer on its socket; stop that, or choose another --cache-dir",
            config.cache_dir.display()
        )))
    }

    pub fn started_server(&self) -> bool {
        self.server.is_some()
    }

    pub async fn end(self, config: &Config) -> Result<Summary, Refusal> {
        let summary: Summary = self.client.post("/local/run/end", &self.grant.password).await?;
        drop(self.lease);
        await_stop(config, summary.server_stops).await;
        Ok(summary)
    }
}

/// Leaves the directory free for whatever is run next.
async fn await_stop(config: &Config, is_stopping: bool) {
    let began = Instant::now();
    while is_stopping && began.elapsed() < PATIENCE && Store::is_in_use(&config.cache_dir) {
        // One that answers is the next run's.
        if began.elapsed() > Duration::from_millis(200)
            && Client::local(config, Needs::Server).await.is_ok()
        {
            return;
        }
        tokio::time::sleep(POLL_EVERY).await;
    }
}
