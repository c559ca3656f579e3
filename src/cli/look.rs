//! `stats`, `ls`, `show`, `du` and `ui`.

use std::fmt::Write;

use clap::Args;
use serde::Serialize;

use super::client::Client;
use super::fleet::{self, Columns, sum};
use super::output::{Output, Table, counted, show_duration, show_time};
use super::{Exit, printable};
use crate::admin::fill::PinList;
use crate::admin::objects::{Details, ListQuery, Listing, Named, ObjectInfo, Summary};
use crate::admin::stats::{DiskUsage, Flights, Stats};
use crate::config::show_size;
use crate::store::SortBy;
use crate::upkeep::PinInfo;

/// One node that hangs must not hold up the figures of a fleet.
const STATS_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(15);
const RANGES_SHOWN: usize = 8;

fn percent(ratio: f64) -> String {
    format!("{:.1}%", 100.0 * ratio)
}

fn fleet_cells(all: &[&Stats]) -> Vec<String> {
    let (served, degraded) = (
        sum(all, |stats| stats.traffic.served_bytes),
        all.iter().any(|stats| !stats.health.reasons.is_empty()),
    );
    vec![
        if degraded {
            "degraded"
        } else if all.is_empty() {
            "failed"
        } else {
            "ok"
        }
        .into(),
        sum(all, |stats| stats.objects).to_string(),
        show_size(sum(all, |stats| stats.used_bytes)),
        show_size(sum(all, |stats| stats.size_bytes)),
        sum(all, |stats| stats.traffic.requests).to_string(),
        percent(sum(all, |stats| stats.traffic.cached_bytes) as f64 / served.max(1) as f64),
        show_size(sum(all, |stats| stats.traffic.saved_bytes)),
    ]
}

pub async fn stats(clients: &[Client], output: Output) -> Result<(), Exit> {
    let ask = async |client: &Client| {
        Ok::<_, super::client::Refusal>(
            Client::send(client.request(http::Method::GET, "/v1/stats").timeout(STATS_TIMEOUT))
                .await?
                .json::<Stats>()
                .await?,
        )
    };
    let [client] = clients else {
        let headings =
            &["STATUS", ">OBJECTS", ">USED", ">SIZE", ">REQUESTS", ">BYTE HITS", ">SAVED"];
        return fleet::run(clients, ask, Columns { headings, cells: fleet_cells }, output).await;
    };
    let stats = ask(client).await?;
    // These need the token, which stats do not.
    let flights = client.get("/v1/flights", &()).await.unwrap_or(Flights { flights: Vec::new() });
    output
        .show(&stats, |stats| render_stats(stats, client.is_stopped()) + &render_flights(&flights));
    Ok(())
}

fn render_stats(stats: &Stats, stopped: bool) -> String {
    let (traffic, mut facts) = (&stats.traffic, Table::new(&["", ""]));
    let running = if stopped {
        "server stopped".into()
    } else {
        format!("up {}", show_duration(stats.uptime_seconds))
    };
    facts.row([
        "Status".into(),
        format!(
            "{}, {running}{}",
            stats.health.status,
            if stats.loading { ", still loading" } else { "" }
        ),
    ]);
    stats.health.reasons.iter().for_each(|reason| facts.row([String::new(), reason.clone()]));
    facts.row([
        "Stored".into(),
        format!(
            "{}, {} of {}",
            counted(stats.objects, "object"),
            show_size(stats.used_bytes),
            show_size(stats.size_bytes)
        ),
    ]);
    facts.row([
        "Pinned".into(),
        format!("{}, {}", counted(stats.pins, "object"), show_size(stats.pinned_bytes)),
    ]);
    if stats.uploads.queued > 0 {
        let uploads = &stats.uploads;
        facts.row([
            "Unsent".into(),
            format!(
                "{}, {}, {} parked",
                counted(uploads.queued, "object"),
                show_size(uploads.dirty_bytes),
                uploads.parked
            ),
        ]);
    }
    if !stopped {
        let kinds = format!(
            "{} hit, {} revalidated, {} partial, {} missed",
            traffic.hits, traffic.revalidated, traffic.partial_hits, traffic.misses
        );
        facts.row(["Requests".into(), format!("{} ({kinds})", traffic.requests)]);
        facts.row([
            "Hit ratio".into(),
            format!(
                "{} of requests, {} of bytes",
                percent(traffic.request_hit_ratio),
                percent(traffic.byte_hit_ratio)
            ),
        ]);
        let [served, fetched, saved] =
            [traffic.served_bytes, traffic.origin_bytes, traffic.saved_bytes].map(show_size);
        facts.row(["Traffic".into(), format!("{served} served, {fetched} fetched, {saved} saved")]);
    }
    let mut directories = Table::new(&["DIRECTORY", ">USED", ">SIZE", ">DISK FREE", "STATE"]);
    for directory in &stats.directories {
        let [used, size, free] =
            [directory.used_bytes, directory.size_bytes, directory.free_bytes].map(show_size);
        directories.row([directory.path.clone(), used, size, free, directory.state.clone()]);
    }
    let mut namespaces =
        Table::new(&["NAMESPACE", ">OBJECTS", ">USED", ">REQUESTS", ">BYTE HITS", ">SAVED"]);
    for namespace in &stats.namespaces {
        let (usage, traffic) = (&namespace.usage, &namespace.traffic);
        namespaces.row([
            usage.prefix.clone(),
            usage.objects.to_string(),
            show_size(usage.used_bytes),
            traffic.requests.to_string(),
            percent(traffic.byte_hit_ratio),
            show_size(traffic.saved_bytes),
        ]);
    }
    [facts.render(), directories.render(), namespaces.render()].join("\n")
}

fn render_flights(Flights { flights }: &Flights) -> String {
    let mut table = Table::new(&[">RECEIVED", ">RATE", ">LEFT", ">READERS", "FETCHING"]);
    for flight in flights {
        let left = flight
            .seconds_left
            .filter(|_| !flight.resting)
            .map_or("-".into(), |seconds| show_duration(seconds as u64));
        table.row([
            show_size(flight.received_bytes),
            format!("{}/s", show_size(flight.bytes_per_second)),
            left,
            flight.readers.to_string(),
            flight.object.clone(),
        ]);
    }
    if flights.is_empty() { String::new() } else { format!("\n{}", table.render()) }
}

#[derive(Args)]
pub struct Ls {
    /// Text that the name holds, or a pattern with * and ? for all of it
    pattern: Option<String>,
    /// Order of the list
    #[arg(long, value_enum, default_value_t)]
    sort: SortBy,
    /// Reverse the order
    #[arg(long)]
    reverse: bool,
    /// Only pinned objects
    #[arg(long)]
    pinned: bool,
    /// Objects on a page
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..=1000))]
    limit: u32,
    /// Go on from where an earlier page ended
    #[arg(long, value_name = "NEXT")]
    after: Option<String>,
    /// Every page
    #[arg(long, conflicts_with = "limit")]
    all: bool,
}

#[derive(Serialize)]
struct Page {
    #[serde(flatten)]
    listing: Listing,
    /// These may have no version to list yet.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    unfinished_pins: Vec<PinInfo>,
}

pub async fn ls(client: &Client, ls: Ls, output: Output) -> Result<(), Exit> {
    let limit = Some(if ls.all { 1000 } else { ls.limit });
    let mut query = ListQuery {
        pattern: ls.pattern,
        pinned: Some(ls.pinned),
        sort: Some(ls.sort),
        reverse: Some(ls.reverse),
        limit,
        after: ls.after,
    };
    let mut listing: Listing = client.get("/v1/objects", &query).await?;
    while ls.all && listing.next.is_some() {
        query.after = listing.next;
        let page: Listing = client.get("/v1/objects", &query).await?;
        listing.objects.extend(page.objects);
        listing.next = page.next;
    }
    let mut unfinished_pins = Vec::new();
    if ls.pinned && query.pattern.is_none() && listing.next.is_none() {
        unfinished_pins = client.get::<PinList>("/v1/pins", &()).await?.pins;
        unfinished_pins.retain(|pin| !pin.available || pin.error.is_some());
    }
    output.show(&Page { listing, unfinished_pins }, |page| {
        render_listing(&page.listing) + &render_unfinished(&page.unfinished_pins)
    });
    Ok(())
}

fn render_listing(listing: &Listing) -> String {
    let mut table = Table::new(&[">SIZE", ">CACHED", "MAP", "STATE", "LAST USED", "OBJECT"]);
    for object in &listing.objects {
        table.row([
            size(object),
            completeness(object),
            bar(&object.map, 5),
            state(object),
            show_time(object.last_used_at),
            object.object.clone(),
        ]);
    }
    match &listing.next {
        _ if listing.objects.is_empty() => "No objects.\n".into(),
        Some(next) => format!(
            "{}{} of {}. For more, add --all or --after {next}\n",
            table.render(),
            listing.objects.len(),
            listing.total
        ),
        None => table.render(),
    }
}

fn render_unfinished(pins: &[PinInfo]) -> String {
    let mut table = Table::new(&["UNFINISHED PIN", "CAUSE"]);
    for pin in pins {
        table.row([pin.object.clone(), pin.error.clone().unwrap_or("not fetched yet".into())]);
    }
    if pins.is_empty() { String::new() } else { format!("\n{}", table.render()) }
}

fn size(object: &Summary) -> String {
    object.size_bytes.map_or("?".into(), show_size)
}

/// Rounded down, so that only a whole object shows 100%.
fn completeness(object: &Summary) -> String {
    format!("{}%", (object.percent * 10.0).floor() / 10.0)
}

fn state(object: &Summary) -> String {
    let freshness = if object.superseded {
        "superseded"
    } else if object.ttl_seconds > 0 {
        "fresh"
    } else {
        "stale"
    };
    let status = (object.status != 200).then(|| object.status.to_string());
    [
        status.as_deref(),
        Some(freshness),
        object.pinned.then_some("pinned"),
        object.marked.then_some("marked"),
    ]
    .into_iter()
    .flatten()
    .collect::<Vec<_>>()
    .join(",")
}

/// Full where all of `step` cells are cached, shaded where some are.
fn bar(map: &str, step: usize) -> String {
    let cell = |digits: &[u8]| match digits {
        _ if digits.iter().all(|&digit| digit == b'9') => '█',
        _ if digits.iter().all(|&digit| digit == b'0') => '·',
        _ => '▒',
    };
    map.as_bytes().chunks(step).map(cell).collect()
}

pub async fn show(client: &Client, object: String, output: Output) -> Result<(), Exit> {
    let info: ObjectInfo = client.get("/v1/object", &Named { object }).await?;
    output.show(&info, |info| {
        let heading = format!("{}\nfrom {}\n", printable(&info.object), printable(&info.url));
        info.versions.iter().fold(heading, |text, version| text + "\n" + &render_version(version))
    });
    Ok(())
}

fn render_version(version: &Details) -> String {
    let (summary, mut facts) = (&version.summary, Table::new(&["", ""]));
    let mut fact = |name: &str, value: String| facts.row([name.to_owned(), value]);
    fact(
        "Cached",
        format!(
            "[{}] {}, {} of {}",
            bar(&summary.map, 2),
            completeness(summary),
            show_size(summary.cached_bytes),
            size(summary)
        ),
    );
    let mut ranges: Vec<_> = version
        .ranges
        .iter()
        .take(RANGES_SHOWN)
        .map(|range| format!("{}-{}", range.first, range.last))
        .collect();
    ranges.extend(
        (version.ranges.len() > RANGES_SHOWN)
            .then(|| format!("and {} more", version.ranges.len() - RANGES_SHOWN)),
    );
    fact("Ranges", ranges.join(", "));
    let ttl = show_duration(summary.ttl_seconds.unsigned_abs());
    let life = if summary.ttl_seconds > 0 {
        format!("expires in {ttl}")
    } else {
        format!("expired {ttl} ago")
    };
    fact(
        "State",
        format!("{}; age {}, {life}", state(summary), show_duration(version.age_seconds)),
    );
    fact("Last used", show_time(summary.last_used_at));
    fact("Version", summary.version.clone());
    let place = match version.chunks.len() {
        0 => "the index".into(),
        count => counted(count as u64, "chunk file"),
    };
    fact("On disk", format!("{} in {place}", show_size(summary.disk_bytes)));
    version.checksums.iter().for_each(|(algorithm, value)| fact(algorithm, value.clone()));
    let unchecked = version
        .origin_checksums
        .iter()
        .filter(|(algorithm, _)| !version.checksums.contains_key(*algorithm));
    unchecked.for_each(|(algorithm, value)| {
        fact(algorithm, format!("{value} (the origin's, not yet checked)"))
    });
    version.vary.iter().for_each(|field| {
        fact("Variant", format!("{}: {}", field.name, field.value.as_deref().unwrap_or("(absent)")))
    });
    let mut text = facts.render();
    for header in &version.headers {
        let _ = writeln!(
            text,
            "  {}: {}",
            header.name,
            printable(header.value.as_deref().unwrap_or_default())
        );
    }
    text
}

pub async fn du(client: &Client, output: Output) -> Result<(), Exit> {
    output.show(&client.get::<DiskUsage>("/v1/du", &()).await?, |usage| {
        let mut table = Table::new(&[">ON DISK", ">COUNTED", "DIRECTORY"]);
        for directory in &usage.directories {
            table.row([
                show_size(directory.disk_bytes),
                show_size(directory.counted_bytes),
                directory.path.clone(),
            ]);
        }
        table.render()
    });
    Ok(())
}

pub async fn ui(client: &Client, output: Output) -> Result<(), Exit> {
    let address: serde_json::Value = client.get("/v1/dashboard", &()).await?;
    output.show(&address, |address| printable(address["url"].as_str().unwrap_or_default()) + "\n");
    Ok(())
}
