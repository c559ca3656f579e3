//! `ls` and `show`.

use std::fmt::Write;

use clap::Args;
use serde::Serialize;

use super::client::Client;
use super::exit::Exit;
use super::output::{Output, Table, counted, show_duration, show_time};
use super::terminal::printable;
use crate::admin::jobs::PinList;
use crate::admin::objects::{Details, ListQuery, Listing, Named, ObjectInfo, Summary};
use crate::config::show_size;
use crate::store::SortBy;
use crate::upkeep::PinInfo;

const RANGES_SHOWN: usize = 8;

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
    #[serde(skip_serializing_if = "Vec::is_empty")]
    collections: Vec<PinInfo>,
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
    let (mut unfinished_pins, mut collections) = (Vec::new(), Vec::new());
    if ls.pinned && query.pattern.is_none() && listing.next.is_none() {
        let pins = client.get::<PinList>("/v1/pins", &()).await?.pins;
        (collections, unfinished_pins) = pins.into_iter().partition(|pin| pin.objects.is_some());
        unfinished_pins.retain(|pin| !pin.available || pin.error.is_some());
    }
    output.show(&Page { listing, unfinished_pins, collections }, |page| {
        let has_only_collections = page.listing.objects.is_empty() && !page.collections.is_empty();
        let objects =
            if has_only_collections { String::new() } else { render_listing(&page.listing) };
        let text = objects
            + &render_collections(&page.collections)
            + &render_unfinished(&page.unfinished_pins);
        text.trim_start_matches('\n').into()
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

fn pin_state(pin: &PinInfo) -> String {
    match (&pin.error, pin.percent) {
        (_, Some(percent)) => format!("fetching, {}%", percent.floor()),
        (Some(error), _) => error.clone(),
        _ if pin.fetching => "fetching".into(),
        _ if pin.available => "whole".into(),
        _ => "not whole yet; a running server fetches the rest".into(),
    }
}

fn render_collections(pins: &[PinInfo]) -> String {
    let mut table = Table::new(&[">SIZE", ">OBJECTS", "COLLECTION", "STATE"]);
    for pin in pins {
        table.row([
            show_size(pin.bytes),
            pin.objects.unwrap_or(0).to_string(),
            pin.object.clone(),
            pin_state(pin),
        ]);
    }
    if pins.is_empty() { String::new() } else { format!("\n{}", table.render()) }
}

fn render_unfinished(pins: &[PinInfo]) -> String {
    let mut table = Table::new(&["UNFINISHED PIN", "CAUSE"]);
    for pin in pins {
        table.row([pin.object.clone(), pin_state(pin)]);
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

fn render_ranges(version: &Details) -> String {
    let shown = version.ranges.iter().take(RANGES_SHOWN);
    let mut ranges: Vec<_> = shown.map(|range| format!("{}-{}", range.first, range.last)).collect();
    if version.ranges.len() > RANGES_SHOWN {
        ranges.push(format!("and {} more", version.ranges.len() - RANGES_SHOWN));
    }
    ranges.join(", ")
}

fn render_version(version: &Details) -> String {
    let summary = &version.summary;
    let mut facts = Table::new(&["", ""]);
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
    fact("Ranges", render_ranges(version));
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
    for (algorithm, value) in &version.checksums {
        fact(algorithm, value.clone());
    }
    for (algorithm, value) in &version.origin_checksums {
        if !version.checksums.contains_key(algorithm) {
            fact(algorithm, format!("{value} (the origin's, not yet checked)"));
        }
    }
    for field in &version.vary {
        let value = field.value.as_deref().unwrap_or("(absent)");
        fact("Variant", format!("{}: {value}", field.name));
    }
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
