//! `evict` and `purge`.

use clap::Args;

use super::Exit;
use super::client::Client;
use super::output::{Output, counted};
use crate::admin::remove::{EvictRequest, PurgeRequest, Purged};
use crate::config::{parse_size, show_size};
use crate::upkeep::Evicted;

#[derive(Args)]
pub struct Evict {
    /// A proxy path or an origin URL
    object: String,
    /// Everything at or below OBJECT, on whole path segments
    #[arg(long)]
    prefix: bool,
    /// Remove nothing now, but have it go first when room is needed
    #[arg(long)]
    mark: bool,
}

pub async fn evict(
    client: &Client,
    Evict { object, prefix, mark }: Evict,
    output: Output,
) -> Result<(), Exit> {
    let evicted: Evicted = client.post("/v1/evict", &EvictRequest { object, prefix, mark }).await?;
    output.show(&evicted, |evicted| {
        let kept = if evicted.kept > 0 {
            format!("; kept {}", counted(evicted.kept, "pinned or unsent object"))
        } else {
            String::new()
        };
        format!(
            "{} {}, {}{kept}\n",
            if mark { "Marked" } else { "Evicted" },
            counted(evicted.objects, "object"),
            show_size(evicted.bytes)
        )
    });
    Ok(())
}

#[derive(Args)]
pub struct Purge {
    /// What may remain; without it, the low watermark
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    to: Option<u64>,
}

pub async fn purge(client: &Client, purge: Purge, output: Output) -> Result<(), Exit> {
    let purged: Purged = client.post("/v1/purge", &PurgeRequest { to_bytes: purge.to }).await?;
    output.show(&purged, |purged| {
        format!(
            "Freed {}; {} is in use\n",
            show_size(purged.freed_bytes),
            show_size(purged.used_bytes)
        )
    });
    Ok(())
}
