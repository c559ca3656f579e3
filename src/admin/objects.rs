//! Listing objects, and showing one.

use std::collections::{BTreeMap, HashSet};

use axum::Json;
use axum::extract::{Query, State};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine as _};
use http::{StatusCode, header};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use wildmatch::WildMatch;

use super::state::{Admin, Answer, Shared, bad_request};
use crate::cache::{Engine, Problem, is_hidden};
use crate::clock;
use crate::policy::digest::Checksums;
use crate::policy::freshness::Freshness;
use crate::policy::range::Span;
use crate::policy::{fields, request::RequestHead};
use crate::store::{self, ChunkInfo, Role, SortBy, UNKNOWN, VersionHandle};

const MAX_PAGE: u32 = 1000;
const MAX_PATTERN: usize = 1024;
const MAP_CELLS: u64 = 100;
const MAX_RANGES_SHOWN: usize = 10_000;

#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct ListQuery {
    /// Text that the name holds, or a pattern with `*` and `?` for all of it. Only the first 256
    /// bytes of a name are searched.
    #[param(max_length = 1024)]
    pub pattern: Option<String>,
    /// If true, only what is pinned.
    pub pinned: Option<bool>,
    pub sort: Option<SortBy>,
    pub reverse: Option<bool>,
    #[param(minimum = 1, maximum = 1000, default = 100)]
    pub limit: Option<u32>,
    /// The `next` of the page before.
    pub after: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Summary {
    /// The proxy path, with its query.
    pub object: String,
    pub namespace: String,
    pub version: String,
    pub status: u16,
    pub content_type: Option<String>,
    /// Absent while a body of unstated length is arriving.
    pub size_bytes: Option<u64>,
    pub cached_bytes: u64,
    pub disk_bytes: u64,
    pub percent: f64,
    /// One digit for each hundredth of the object: 0 if none of it is cached, 9 if all, and 1 to 8 between.
    pub map: String,
    /// Seconds until it is stale; negative once it is.
    pub ttl_seconds: i64,
    /// Milliseconds since 1970.
    pub last_used_at: u64,
    pub pinned: bool,
    /// It is pinned only as part of a collection, which is what can be unpinned.
    #[serde(default)]
    pub in_collection: bool,
    /// It goes first when room is needed.
    pub marked: bool,
    /// A pin keeps it until the origin's newer version is whole.
    pub superseded: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Listing {
    pub objects: Vec<Summary>,
    /// How many match, over all pages.
    pub total: u64,
    pub next: Option<String>,
}

/// Inclusive, as in HTTP.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct ByteRange {
    pub first: u64,
    pub last: u64,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Header {
    pub name: String,
    pub value: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Details {
    #[serde(flatten)]
    pub summary: Summary,
    pub headers: Vec<Header>,
    /// The request headers that select this variant.
    pub vary: Vec<Header>,
    pub age_seconds: u64,
    /// What lets missing parts be joined to it.
    pub validator: Option<String>,
    /// Hex, by algorithm, as computed from the bytes.
    pub checksums: BTreeMap<String, String>,
    /// Hex, by algorithm, as the origin gave them.
    pub origin_checksums: BTreeMap<String, String>,
    pub block_bytes: u64,
    pub chunks: Vec<ChunkInfo>,
    /// The first 10,000.
    pub ranges: Vec<ByteRange>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ObjectInfo {
    pub object: String,
    pub url: String,
    /// Newest first.
    pub versions: Vec<Details>,
}

#[derive(Serialize, Deserialize, IntoParams, ToSchema)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Named {
    /// A proxy path or an origin URL.
    #[param(min_length = 1, example = "/film.mp4")]
    #[schema(min_length = 1, example = "/film.mp4")]
    pub object: String,
}

fn map(spans: &[Span], length: u64) -> String {
    let edge = |cell: u64| (u128::from(length) * u128::from(cell) / u128::from(MAP_CELLS)) as u64;
    let digit = |cell: u64| {
        let start = edge(cell);
        let end = edge(cell + 1).max(edge(cell) + 1);
        let near = spans[spans.partition_point(|span| span.end <= start)..]
            .iter()
            .take_while(|span| span.start < end);
        match near.map(|span| span.end.min(end) - span.start.max(start)).sum() {
            cached if cached == end - start || length == 0 => '9',
            0 => '0',
            cached => char::from(b'1' + (u128::from(cached) * 8 / u128::from(end - start)) as u8),
        }
    };
    (0..MAP_CELLS).map(digit).collect()
}

fn summary(admin: &Admin, version: &VersionHandle) -> Summary {
    let engine = &admin.engine;
    let head = version.head.load();
    let entry = &version.entry;
    let spans = version.cached_spans();
    let summary = engine.store.catalog_summary(version.id);
    let length = version.length();
    let cached_bytes = spans.iter().map(|span| span.end - span.start).sum();
    let rules = engine
        .all_origins()
        .map(|origin| &origin.namespace)
        .find(|namespace| namespace.label() == &*entry.namespace);
    let ttl = rules.map_or(0, |namespace| {
        Freshness::new(
            &head,
            &RequestHead::default(),
            &namespace.rules,
            entry.spread(),
            clock::now(),
        )
        .ttl()
    });
    Summary {
        object: entry.name.to_string(),
        namespace: entry.namespace.to_string(),
        version: version.id.to_string(),
        status: head.status.as_u16(),
        content_type: fields::text(&head.headers, header::CONTENT_TYPE).map(str::to_owned),
        size_bytes: (length != UNKNOWN).then_some(length),
        cached_bytes,
        disk_bytes: summary.disk_bytes,
        percent: if length == 0 { 100.0 } else { 100.0 * cached_bytes as f64 / length as f64 },
        map: map(&spans, length),
        ttl_seconds: ttl,
        last_used_at: summary.last_used,
        pinned: summary.pinned,
        in_collection: summary.pinned && admin.upkeep.pins.is_member(version.id),
        marked: summary.marked,
        superseded: version.role() == Role::Superseded,
    }
}

fn details(admin: &Admin, version: &VersionHandle) -> Details {
    let head = version.head.load();
    let integrity = version.integrity();
    let in_hex = |checksums: Checksums| {
        checksums
            .into_iter()
            .map(|(algorithm, value)| (algorithm.name().to_owned(), hex::encode(value)))
            .collect()
    };
    let header = |(name, value): (&http::HeaderName, &http::HeaderValue)| Header {
        name: name.to_string(),
        value: Some(String::from_utf8_lossy(value.as_bytes()).into()),
    };
    Details {
        summary: summary(admin, version),
        headers: head.headers.iter().map(header).collect(),
        vary: version
            .selector()
            .fields
            .iter()
            .cloned()
            .map(|(name, value)| Header { name, value })
            .collect(),
        age_seconds: head.age(clock::now()) / 1000,
        validator: version.validator().map(|validator| validator.text()),
        checksums: in_hex(integrity.computed),
        origin_checksums: in_hex(integrity.stated),
        block_bytes: version.layout.payload(),
        chunks: admin.engine.store.chunks(version),
        ranges: version
            .cached_spans()
            .iter()
            .take(MAX_RANGES_SHOWN)
            .map(|span| ByteRange { first: span.start, last: span.end - 1 })
            .collect(),
    }
}

/// People type a name as they see it, but it is stored as it was sent.
fn name_matcher(pattern: String) -> impl Fn(&str) -> bool {
    let encoded = crate::cache::encode_typed(&pattern);
    let glob = pattern.contains(['*', '?']).then(|| WildMatch::new(&encoded));
    move |name| match &glob {
        Some(glob) => glob.matches(name) || glob.matches(name.get(1..).unwrap_or_default()),
        None => name.contains(&encoded) || (encoded != pattern && name.contains(&pattern)),
    }
}

/// A page of the stored versions
#[utoipa::path(get, path = "/v1/objects", params(ListQuery), responses((status = OK, description = "The page", body = Listing)))]
pub async fn list(State(admin): Shared, Query(query): Query<ListQuery>) -> Answer<Listing> {
    let pattern = query.pattern.unwrap_or_default();
    let limit = query.limit.unwrap_or(100);
    if !(1..=MAX_PAGE).contains(&limit) || pattern.chars().count() > MAX_PATTERN {
        return Err(bad_request(format!(
            "limit must be from 1 to {MAX_PAGE}, and a pattern at most {MAX_PATTERN} characters"
        )));
    }
    let read_mark =
        |text: String| rmp_serde::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(text).ok()?).ok();
    let after = query
        .after
        .map(|text| {
            read_mark(text).ok_or_else(|| bad_request("after must be the next of an earlier page"))
        })
        .transpose()?;
    // A collection is one pin, and stands for its members.
    let hides_members = query.pinned == Some(true) && pattern.is_empty();
    let this = admin.clone();
    let list = move |engine: &Engine| {
        let members = if hides_members { this.upkeep.pins.members() } else { HashSet::new() };
        let is_named = name_matcher(pattern);
        let matches = |name: &str, id| !is_hidden(name) && is_named(name) && !members.contains(&id);
        let sort = query.sort.unwrap_or_default();
        let reverse = query.reverse.unwrap_or(false);
        let (marks, total, more) = engine.store.page(&store::Query {
            matches: &matches,
            pinned_only: query.pinned == Some(true),
            sort,
            reverse,
            after,
            limit: limit as usize,
        });
        let next = marks
            .last()
            .filter(|_| more)
            .and_then(|mark| rmp_serde::to_vec(mark).ok())
            .map(|mark| BASE64_URL_SAFE_NO_PAD.encode(mark));
        let versions = marks
            .iter()
            .map(|mark| engine.store.version(mark.2))
            .collect::<std::io::Result<Vec<_>>>()?;
        Ok(Json(Listing {
            objects: versions.iter().flatten().map(|version| summary(&this, version)).collect(),
            total,
            next,
        }))
    };
    admin.on_disk(list).await
}

impl Admin {
    /// For a pattern that is written as a proxy path or as an origin URL.
    pub(super) fn pattern_matcher(
        &self,
        pattern: &str,
        is_prefix: bool,
    ) -> Result<impl Fn(&str) -> bool + use<>, Problem> {
        if is_prefix || !pattern.contains(['*', '?']) || pattern.len() > MAX_PATTERN {
            return Err(bad_request(format!(
                "a pattern has * or ?, at most {MAX_PATTERN} bytes, and does not go with prefix"
            )));
        }
        let as_path =
            self.engine.origins.iter().find_map(|origin| origin.namespace.proxy_path(pattern));
        let matches = name_matcher(as_path.unwrap_or_else(|| pattern.into()));
        Ok(move |name: &str| !is_hidden(name) && matches(name))
    }

    /// An object's URL and its versions, of which there is at least one.
    pub(super) async fn stored(
        &self,
        object: &str,
    ) -> Result<(String, Vec<VersionHandle>), Problem> {
        let located = self.engine.locate_stored(object).await?;
        let entry = self.engine.entry(&located.origin, located.target.as_str()).await?;
        let versions = entry.all();
        match versions {
            versions if versions.is_empty() => Err(Problem::new(
                StatusCode::NOT_FOUND,
                format!("{} is not in the cache", entry.name),
            )),
            versions => Ok((located.origin.namespace.origin_url(&entry.name), versions)),
        }
    }
}

/// An object's versions in detail
#[utoipa::path(get, path = "/v1/object", params(Named), responses((status = OK, description = "The object", body = ObjectInfo)))]
pub async fn show(State(admin): Shared, Query(named): Query<Named>) -> Answer<ObjectInfo> {
    let (url, versions) = admin.stored(&named.object).await?;
    let object = versions[0].entry.name.to_string();
    Ok(Json(ObjectInfo {
        object,
        url,
        versions: versions.iter().rev().map(|version| details(&admin, version)).collect(),
    }))
}

#[cfg(test)]
mod tests {
    use super::map;

    #[test]
    fn the_map_shows_even_one_cached_or_missing_byte() {
        assert_eq!(
            map(&[0..1999, 50_500..51_000, 99_999..100_000], 100_000),
            format!("98{}5{}1", "0".repeat(48), "0".repeat(48))
        );
        assert_eq!(map(&[0..1, 1..3], 3), "9".repeat(100));
    }
}
