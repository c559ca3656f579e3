//! `evict` and `purge`.

use clap::Args;

use super::client::{Client, Refusal};
use super::exit::Exit;
use super::fleet::{self, Columns, sum};
use super::output::{Output, counted};
use crate::admin::remove::{EvictRequest, PurgeRequest, Purged};
use crate::config::{parse_size, show_size};
use crate::upkeep::Evicted;

#[derive(Args)]
pub struct Evict {
    /// Proxy paths or origin URLs; one with * is a pattern, as for ls
    #[arg(value_name = "OBJECT", required = true)]
    objects: Vec<String>,
    /// Everything at or below OBJECT, on whole path segments
    #[arg(long)]
    prefix: bool,
    /// Remove nothing now, but have it go first when room is needed
    #[arg(long)]
    mark: bool,
}

pub async fn evict(
    clients: &[Client],
    Evict { objects, prefix, mark }: Evict,
    output: Output,
) -> Result<(), Exit> {
    let request = async |client: &Client| {
        let (mut total, mut refusal) = (Evicted::default(), None);
        for object in &objects {
            let pattern = object.contains('*') && !prefix;
            let wanted = EvictRequest { object: object.clone(), prefix, pattern, mark };
            match client.post::<Evicted>("/v1/evict", &wanted).await {
                Ok(Evicted { objects, bytes, kept }) => {
                    total = Evicted {
                        objects: total.objects + objects,
                        bytes: total.bytes + bytes,
                        kept: total.kept + kept,
                    };
                }
                // One that cannot go does not keep the others.
                Err(Refusal { status, detail }) => {
                    let detail =
                        if objects.len() > 1 { format!("{object}: {detail}") } else { detail };
                    refusal.get_or_insert(Refusal { status, detail });
                }
            }
        }
        refusal.map_or(Ok(total), Err)
    };
    let [client] = clients else {
        let cells = |all: &[&Evicted]| {
            vec![
                sum(all, |one| one.objects).to_string(),
                show_size(sum(all, |one| one.bytes)),
                sum(all, |one| one.kept).to_string(),
            ]
        };
        return fleet::run(
            clients,
            request,
            Columns { headings: &[">OBJECTS", ">BYTES", ">KEPT"], cells },
            output,
        )
        .await;
    };
    let evicted = request(client).await?;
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

pub async fn purge(clients: &[Client], purge: Purge, output: Output) -> Result<(), Exit> {
    let request = async |client: &Client| {
        client.post::<Purged>("/v1/purge", &PurgeRequest { to_bytes: purge.to }).await
    };
    let [client] = clients else {
        let cells = |all: &[&Purged]| {
            vec![
                show_size(sum(all, |one| one.freed_bytes)),
                show_size(sum(all, |one| one.used_bytes)),
            ]
        };
        return fleet::run(
            clients,
            request,
            Columns { headings: &[">FREED", ">USED"], cells },
            output,
        )
        .await;
    };
    let purged = request(client).await?;
    output.show(&purged, |purged| {
        format!(
            "Freed {}; {} is in use\n",
            show_size(purged.freed_bytes),
            show_size(purged.used_bytes)
        )
    });
    Ok(())
}
