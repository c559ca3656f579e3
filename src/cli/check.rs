//! `verify`, `check` and `hash`.

use clap::Args;

use super::client::{Client, Refusal};
use super::connection::Response;
use super::exit::Exit;
use super::output::{Output, Table, counted, progress_bar};
use super::terminal::printable;
use crate::admin::check::{ScanProgress, ScanRequest, Verification};
use crate::admin::hash::{HashRequest, SegmentHash};
use crate::admin::objects::Named;
use crate::config::show_size;
use crate::store::Findings;
use crate::upkeep::ScanKind;

fn verdict(findings: &Findings) -> Result<(), Exit> {
    match (findings.damaged_blocks, findings.checksum_failures) {
        (0, 0) => Ok(()),
        (blocks, versions) => Err(Exit::Failure(format!(
            "found {} and {}; those bytes were dropped and will be fetched again",
            counted(blocks, "damaged block"),
            counted(versions, "wrong checksum")
        ))),
    }
}

pub async fn verify(client: &Client, object: String, output: Output) -> Result<(), Exit> {
    let result: Verification = client.post("/v1/verify", &Named { object }).await?;
    output.show(&result, |result| {
        format!(
            "{}: {}, {} read\n",
            printable(&result.object),
            if result.ok { "ok" } else { "damaged" },
            show_size(result.findings.bytes_read)
        )
    });
    verdict(&result.findings)
}

#[derive(Args)]
pub struct Check {
    /// Read every block and checksum, and not just the metadata
    #[arg(long)]
    data: bool,
}

pub async fn check(client: &Client, check: Check, output: Output) -> Result<(), Exit> {
    let kind = if check.data { ScanKind::Data } else { ScanKind::Metadata };
    let events = client.send_json("/v1/scans", &ScanRequest { kind }).await?;
    let findings = follow_scan(events, output).await?;
    output.show(&findings, render_findings);
    verdict(&findings)
}

/// Shows a scan's server-sent events as a progress bar, and returns what it found.
async fn follow_scan(mut events: Response, output: Output) -> Result<Findings, Exit> {
    let bar = progress_bar("{bar:30} {percent:>3}% {msg}", output);
    bar.set_length(1000);
    let mut unread = Vec::new();
    let mut last = None::<ScanProgress>;
    let mut done = false;
    while let Some(chunk) = events.chunk().await.map_err(Refusal::from)? {
        unread.extend(chunk);
        while let Some(end) = unread.iter().position(|&byte| byte == b'\n') {
            let line: Vec<_> = unread.drain(..=end).collect();
            done |= line == b"event: done\n";
            if let Some(progress) = line
                .strip_prefix(b"data:")
                .and_then(|data| serde_json::from_slice::<ScanProgress>(data).ok())
            {
                bar.set_position((progress.percent * 10.0) as u64);
                bar.set_message(format!(
                    "{} versions, {} read",
                    progress.findings.versions,
                    show_size(progress.findings.bytes_read)
                ));
                last = Some(progress);
            }
        }
    }
    bar.finish_and_clear();
    match last {
        Some(last) if done => Ok(last.findings),
        last => {
            let cause = last.and_then(|last| last.error).unwrap_or("the server stopped".into());
            Err(Exit::Failure(format!("the scan did not finish: {cause}")))
        }
    }
}

fn render_findings(findings: &Findings) -> String {
    let mut table = Table::new(&["", ">"]);
    for (name, value) in [
        ("Versions checked", findings.versions.to_string()),
        ("Data read", show_size(findings.bytes_read)),
        ("Orphan files deleted", findings.orphan_files.to_string()),
        ("Orphan records deleted", findings.orphan_records.to_string()),
        ("Uncounted space freed", show_size(findings.drift_bytes)),
        ("Damaged blocks", findings.damaged_blocks.to_string()),
        ("Wrong checksums", findings.checksum_failures.to_string()),
    ] {
        table.row([name.into(), value]);
    }
    table.render()
}

#[derive(Args)]
pub struct Hash {
    /// A proxy path or an origin URL
    object: String,
    /// The bytes to hash, inclusive as in HTTP
    #[arg(long, value_name = "FIRST-LAST")]
    range: String,
    /// Label that keeps remembered results apart, in lower case
    #[arg(long)]
    language: Option<String>,
    /// Label that keeps remembered results apart
    #[arg(long)]
    extension: Option<String>,
}

pub async fn hash(
    client: &Client,
    Hash { object, range, language, extension }: Hash,
    output: Output,
) -> Result<(), Exit> {
    let range = super::jobs::in_bytes(&range);
    let result: SegmentHash =
        client.post("/v1/hash", &HashRequest { object, range, language, extension }).await?;
    output.show(&result, |result| printable(&result.hash) + "\n");
    Ok(())
}
