//! `rangecache uploads`: the writes that have yet to reach their origin.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use clap::Subcommand;
use http::Method;

use super::client::{Client, Needs, Refusal};
use super::exit::Exit;
use super::output::{Output, Table, progress_bar, show_duration};
use super::terminal::printable;
use crate::admin::objects::Named;
use crate::admin::uploads::{OneOrAll, UploadList};
use crate::clock;
use crate::config::{parse_duration, show_size};
use crate::upload::UploadState;

const POLL_EVERY: Duration = Duration::from_millis(100);

#[derive(Subcommand)]
pub enum Command {
    /// List the unsent writes
    #[command(after_help = "Example:\n  rangecache uploads list --json")]
    List,
    /// Wait until all is delivered; exits 1 if only parked uploads remain, or the journal is damaged
    #[command(after_help = "Example:\n  rangecache uploads wait --timeout 10m && poweroff")]
    Wait {
        /// Only this one
        object: Option<String>,
        /// Give up after this long
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        timeout: Option<Duration>,
    },
    /// Try waiting and parked uploads again now
    #[command(after_help = "Example:\n  rangecache uploads retry /reports/q3.pdf")]
    Retry {
        /// Only this one
        object: Option<String>,
    },
    /// Send an upload whatever the origin holds, which is then lost
    #[command(after_help = "Example:\n  rangecache uploads overwrite /reports/q3.pdf")]
    Overwrite { object: String },
    /// Copy an upload's content out
    #[command(after_help = "Example:\n  rangecache uploads export /reports/q3.pdf mine.pdf")]
    Export {
        object: String,
        /// File to create; without it, standard output
        file: Option<PathBuf>,
    },
    /// Give up an upload, which is then lost
    #[command(after_help = "Example:\n  rangecache uploads discard /reports/q3.pdf")]
    Discard { object: String },
}

impl Command {
    pub fn needs(&self) -> Needs {
        if matches!(self, Self::List | Self::Export { .. }) {
            Needs::Directory
        } else {
            Needs::Server
        }
    }
}

pub async fn run(client: &Client, command: Command, output: Output) -> Result<(), Exit> {
    let (list, done): (UploadList, _) = match command {
        Command::List => (client.get("/v1/uploads", &()).await?, None),
        Command::Retry { object } => {
            (client.post("/v1/uploads/retry", &OneOrAll { object }).await?, Some("retrying"))
        }
        Command::Overwrite { object } => {
            (client.post("/v1/uploads/overwrite", &Named { object }).await?, Some("overwriting"))
        }
        Command::Discard { object } => {
            (client.delete("/v1/uploads", &Named { object }).await?, Some("discarded"))
        }
        Command::Wait { object, timeout } => return wait(client, object, timeout, output).await,
        Command::Export { object, file } => {
            return export(client, object, file.as_deref().filter(|file| file.as_os_str() != "-"))
                .await;
        }
    };
    output.show(&list, |list| match done {
        Some(done) if !list.uploads.is_empty() => list
            .uploads
            .iter()
            .map(|upload| format!("{done}  {}\n", printable(&upload.object)))
            .collect(),
        _ => render(list),
    });
    Ok(())
}

fn render(list: &UploadList) -> String {
    let mut table = Table::new(&["STATE", "KIND", ">SIZE", ">AGE", "OBJECT", "REASON"]);
    for upload in &list.uploads {
        let state = match upload.state {
            UploadState::Queued => "queued".into(),
            UploadState::Sending => format!(
                "sending {}%",
                100 * u128::from(upload.sent_bytes) / u128::from(upload.size_bytes.max(1))
            ),
            UploadState::Waiting => format!(
                "retry in {}",
                show_duration(upload.retry_at.unwrap_or(0).saturating_sub(clock::now()) / 1000)
            ),
            UploadState::Parked => "parked".into(),
        };
        let age = show_duration(clock::now().saturating_sub(upload.accepted_at) / 1000);
        table.row([
            state,
            upload.kind.clone(),
            show_size(upload.size_bytes),
            age,
            upload.object.clone(),
            upload.reason.clone().unwrap_or_default(),
        ]);
    }
    let problems = list.problems.iter().map(|problem| format!("{}\n", printable(problem)));
    match (&list.uploads[..], &list.problems[..]) {
        ([], []) => "Nothing is waiting to be sent.\n".into(),
        ([], _) => problems.collect(),
        _ => [table.render()].into_iter().chain(problems).collect(),
    }
}

async fn wait(
    client: &Client,
    object: Option<String>,
    timeout: Option<Duration>,
    output: Output,
) -> Result<(), Exit> {
    let which = OneOrAll { object };
    let began = Instant::now();
    let bar = progress_bar("{bar:30} {binary_bytes} of {binary_total_bytes} {msg}", output);
    loop {
        let list: UploadList = client.get("/v1/uploads", &which).await?;
        let all_parked = list.uploads.iter().all(|upload| upload.state == UploadState::Parked);
        if all_parked || timeout.is_some_and(|timeout| began.elapsed() >= timeout) {
            bar.finish_and_clear();
            output.show(&list, render);
            return match (list.uploads.len(), all_parked) {
                (0, _) => list
                    .problems
                    .first()
                    .map_or(Ok(()), |problem| Err(Exit::Failure(problem.clone()))),
                (count, true) => Err(Exit::Failure(format!(
                    "{count} parked; retry, overwrite, export or discard each"
                ))),
                (count, false) => {
                    Err(Exit::Failure(format!("{count} still unsent when the time ran out")))
                }
            };
        }
        bar.set_length(list.uploads.iter().map(|upload| upload.size_bytes).sum());
        bar.set_position(list.uploads.iter().map(|upload| upload.sent_bytes).sum());
        bar.set_message(format!("({} to go)", list.uploads.len()));
        tokio::time::sleep(POLL_EVERY).await;
    }
}

/// A file is whole and synced when this succeeds, as the next step is often `discard`.
async fn export(client: &Client, object: String, path: Option<&Path>) -> Result<(), Exit> {
    let mut response =
        client.send_query(Method::GET, "/v1/uploads/export", &Named { object }).await?;
    let unwritable = |error: std::io::Error| {
        Exit::Failure(format!(
            "cannot write {}: {error}",
            path.unwrap_or("the output".as_ref()).display()
        ))
    };
    let mut file = path
        .map(|path| std::fs::OpenOptions::new().write(true).create_new(true).mode(0o600).open(path))
        .transpose()
        .map_err(unwritable)?;
    let copy = async {
        while let Some(piece) = response.chunk().await.map_err(Refusal::from)? {
            file.as_mut()
                .map_or_else(|| std::io::stdout().write_all(&piece), |file| file.write_all(&piece))
                .map_err(unwritable)?;
        }
        file.as_ref()
            .map_or_else(|| std::io::stdout().flush(), std::fs::File::sync_all)
            .map_err(unwritable)
    };
    let outcome = copy.await;
    if outcome.is_err()
        && let Some(path) = path
    {
        let _ = std::fs::remove_file(path);
    }
    outcome
}
