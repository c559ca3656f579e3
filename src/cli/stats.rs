//! `stats`, `du` and `ui`: the cache as a whole.

use super::client::{Client, Refusal};
use super::connection::within;
use super::exit::Exit;
use super::fleet::{self, Columns, sum};
use super::output::{Output, Table, counted, show_duration};
use super::terminal::printable;
use crate::admin::stats::{DiskUsage, Flights, MemoryStats, Stats, TrafficStats};
use crate::config::show_size;

/// One node that hangs must not hold up the figures of a fleet.
const STATS_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(15);

fn percent(ratio: f64) -> String {
    format!("{:.1}%", 100.0 * ratio)
}

fn fleet_cells(all: &[&Stats]) -> Vec<String> {
    let served = sum(all, |stats| stats.traffic.served_bytes);
    let degraded = all.iter().any(|stats| !stats.health.reasons.is_empty());
    let status = if degraded {
        "degraded"
    } else if all.is_empty() {
        "failed"
    } else {
        "ok"
    };
    vec![
        status.into(),
        sum(all, |stats| stats.objects).to_string(),
        show_size(sum(all, |stats| stats.used_bytes)),
        show_size(sum(all, |stats| stats.size_bytes)),
        sum(all, |stats| stats.traffic.requests).to_string(),
        percent(sum(all, |stats| stats.traffic.cached_bytes) as f64 / served.max(1) as f64),
        show_size(sum(all, |stats| stats.traffic.saved_bytes)),
    ]
}

async fn fetch_stats(client: &Client) -> Result<Stats, Refusal> {
    within(Some(STATS_TIMEOUT), client.get("/v1/stats", &())).await?
}

pub async fn stats(clients: &[Client], output: Output) -> Result<(), Exit> {
    let [client] = clients else {
        let headings =
            &["STATUS", ">OBJECTS", ">USED", ">SIZE", ">REQUESTS", ">BYTE HITS", ">SAVED"];
        return fleet::run(clients, fetch_stats, Columns { headings, cells: fleet_cells }, output)
            .await;
    };
    let stats = fetch_stats(client).await?;
    // These need the token, which stats do not.
    let flights = client.get("/v1/flights", &()).await.unwrap_or(Flights { flights: Vec::new() });
    output
        .show(&stats, |stats| render_stats(stats, client.is_stopped()) + &render_flights(&flights));
    Ok(())
}

fn render_stats(stats: &Stats, stopped: bool) -> String {
    let mut facts = Table::new(&["", ""]);
    add_state(&mut facts, stats, stopped);
    if !stopped {
        let MemoryStats { used_bytes, size_bytes, served_bytes } = stats.memory;
        let [used, size, served] = [used_bytes, size_bytes, served_bytes].map(show_size);
        facts.row(["Memory".into(), format!("{used} of {size}, {served} served from it")]);
        add_traffic(&mut facts, &stats.traffic);
    }
    [facts.render(), render_directories(stats), render_namespaces(stats)].join("\n")
}

fn add_state(facts: &mut Table, stats: &Stats, stopped: bool) {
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
    for reason in &stats.health.reasons {
        facts.row([String::new(), reason.clone()]);
    }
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
        format!("{}, {}", counted(stats.pins, "pin"), show_size(stats.pinned_bytes)),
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
}

fn add_traffic(facts: &mut Table, traffic: &TrafficStats) {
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

fn render_directories(stats: &Stats) -> String {
    let mut directories = Table::new(&["DIRECTORY", ">USED", ">SIZE", ">DISK FREE", "STATE"]);
    for directory in &stats.directories {
        let [used, size, free] =
            [directory.used_bytes, directory.size_bytes, directory.free_bytes].map(show_size);
        directories.row([directory.path.clone(), used, size, free, directory.state.clone()]);
    }
    directories.render()
}

fn render_namespaces(stats: &Stats) -> String {
    let mut namespaces =
        Table::new(&["NAMESPACE", ">OBJECTS", ">USED", ">REQUESTS", ">BYTE HITS", ">SAVED"]);
    for namespace in &stats.namespaces {
        let usage = &namespace.usage;
        let traffic = &namespace.traffic;
        namespaces.row([
            usage.prefix.clone(),
            usage.objects.to_string(),
            show_size(usage.used_bytes),
            traffic.requests.to_string(),
            percent(traffic.byte_hit_ratio),
            show_size(traffic.saved_bytes),
        ]);
    }
    namespaces.render()
}

fn render_flights(Flights { flights }: &Flights) -> String {
    let mut table = Table::new(&[">RECEIVED", ">RATE", ">LEFT", ">READERS", "FETCHING"]);
    let mut by_object = std::collections::BTreeMap::<_, Vec<_>>::new();
    flights.iter().for_each(|flight| by_object.entry(&flight.object).or_default().push(flight));
    for (object, flights) in by_object {
        let moving = flights.iter().filter(|flight| !flight.resting);
        let left = moving.filter_map(|flight| flight.seconds_left).reduce(f64::max);
        table.row([
            show_size(flights.iter().map(|flight| flight.received_bytes).sum()),
            format!("{}/s", show_size(flights.iter().map(|flight| flight.bytes_per_second).sum())),
            left.map_or("-".into(), |seconds| show_duration(seconds as u64)),
            flights.iter().map(|flight| flight.readers).max().unwrap_or(0).to_string(),
            object.clone(),
        ]);
    }
    if flights.is_empty() { String::new() } else { format!("\n{}", table.render()) }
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
