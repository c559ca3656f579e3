//! A version's record as format 2 writes it: by position, and without what can be worked out again.

use bytes::Bytes;
use http::{StatusCode, header};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use zeroize::Zeroizing;

use super::headers;
use super::record::{VersionRecord, VersionSummary};
use crate::policy::digest::{Algorithm, Checksums};
use crate::policy::fields;
use crate::policy::head::{Arrival, Head};
use crate::policy::target::Target;
use crate::policy::validator::Validator;
use crate::policy::vary::Selector;
use crate::store::blocks::{Layout, MAX_INLINE};
use crate::store::keys::{FORMAT, Key};
use crate::store::object::{Hasher, Integrity, Role};
use crate::store::random::random;
use crate::store::space::{Recency, Tier};

/// An array of two: the summary and the details. A record of format 1 begins with a map.
pub const FIRST_BYTE: u8 = 0x92;

const TIERS: [Tier; 3] = [Tier::Marked, Tier::Once, Tier::Repeated];

/// Name, namespace, length, layout and last use.
type Summary<'a> = (&'a str, &'a str, u64, Option<(u32, u32, u32)>, Option<(u64, u8)>);

#[derive(Serialize, Deserialize)]
struct Details(
    /// The key, or for a version with no blocks its body, if it has arrived.
    Option<ByteBuf>,
    u16,
    /// When it was received, how long after it was asked for, and its initial age.
    (u64, i64, u64),
    ByteBuf,
    /// Whether the validator is the ETag among the headers.
    bool,
    /// The SHA-256 of its blocks, where no other checksum is known.
    Option<Bytes>,
    Unusual,
);

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Unusual {
    #[serde(skip_serializing_if = "Option::is_none")]
    selector: Option<Selector>,
    #[serde(skip_serializing_if = "Option::is_none")]
    validator: Option<Validator>,
    #[serde(skip_serializing_if = "Option::is_none")]
    arrival: Option<Arrival>,
    #[serde(skip_serializing_if = "Option::is_none")]
    role: Option<Role>,
    #[serde(skip_serializing_if = "Option::is_none")]
    checksums: Option<Integrity>,
}

fn plain_arrival(asked_at: u64, received_at: u64) -> Arrival {
    Arrival { asked_at, received_at, target: Target::Direct, ..Arrival::default() }
}

fn etag_of(head: &Head) -> Option<Validator> {
    fields::text(&head.headers, header::ETAG).map(|etag| Validator::Etag(etag.into()))
}

pub fn encode(record: &VersionRecord) -> std::io::Result<Zeroizing<Vec<u8>>> {
    let VersionRecord { head, checksums, layout, .. } = record;
    let has_blocks = record.length > MAX_INLINE;
    let summary: Summary = (
        &record.name,
        &record.namespace,
        record.length,
        has_blocks.then_some((layout.slot, layout.region_blocks, layout.chunk_blocks)),
        record.used.map(|used| (used.at, used.tier as u8)),
    );
    let Arrival { asked_at, received_at, .. } = head.arrival;
    let is_etag = record.validator.is_some() && record.validator == etag_of(head);
    let has_only_sha256 = checksums.stated.is_empty()
        && checksums.computed.keys().all(|&algorithm| algorithm == Algorithm::Sha256);
    let unusual = Unusual {
        selector: (record.selector != Selector::ANY).then(|| record.selector.clone()),
        validator: record.validator.clone().filter(|_| !is_etag),
        arrival: (head.arrival != plain_arrival(asked_at, received_at))
            .then(|| head.arrival.clone()),
        role: (record.role != Role::Current).then_some(record.role),
        checksums: (!has_only_sha256).then(|| checksums.clone()),
    };
    let secret = if has_blocks { Some(&record.key[..]) } else { record.body.as_deref() };
    let details = Details(
        secret.map(ByteBuf::from),
        head.status.as_u16(),
        (received_at, received_at as i64 - asked_at as i64, head.initial_age),
        ByteBuf::from(headers::pack(&head.headers)),
        is_etag,
        checksums
            .computed
            .get(&Algorithm::Sha256)
            .filter(|_| has_blocks && has_only_sha256)
            .cloned(),
        unusual,
    );
    let encoded = super::record::encode(&(summary, &details));
    drop(details.0.map(|secret| Zeroizing::new(secret.into_vec())));
    encoded
}

/// `layout` stands in for that of a version with no blocks, which never uses it.
pub fn summary(plain: &[u8], layout: Layout) -> Option<VersionSummary<'_>> {
    Some(expand(rmp_serde::from_slice(plain.get(1..)?).ok()?, layout))
}

fn expand((name, namespace, length, own, used): Summary<'_>, layout: Layout) -> VersionSummary<'_> {
    let layout = own.map_or(layout, |(slot, region_blocks, chunk_blocks)| Layout {
        slot,
        region_blocks,
        chunk_blocks,
    });
    let used =
        used.and_then(|(at, tier)| Some(Recency { at, tier: *TIERS.get(usize::from(tier))? }));
    VersionSummary { name, namespace, length, layout, used }
}

pub fn decode(plain: &[u8], layout: Layout) -> Option<VersionRecord> {
    let (summary, details): (Summary, Details) = rmp_serde::from_slice(plain).ok()?;
    let VersionSummary { name, namespace, length, layout, used } = expand(summary, layout);
    let Details(secret, status, (received_at, delay, age), packed, is_etag, sha256, unusual) =
        details;
    let secret = secret.map(|secret| Zeroizing::new(secret.into_vec()));
    let (key, body) = match secret {
        Some(key) if length > MAX_INLINE => (Key::new(key[..].try_into().ok()?), None),
        body => (Key::new(random().ok()?), body.map(|body| Bytes::copy_from_slice(&body))),
    };
    let asked_at = received_at.saturating_add_signed(-delay);
    let arrival = unusual.arrival.unwrap_or_else(|| plain_arrival(asked_at, received_at));
    let head =
        Head::stored(StatusCode::from_u16(status).ok()?, headers::unpack(&packed)?, arrival, age);
    let computed = || match &body {
        Some(body) => Hasher::digest(Algorithm::Sha256, body),
        None if length == 0 => Hasher::digest(Algorithm::Sha256, &[]),
        None => sha256.into_iter().map(|sha256| (Algorithm::Sha256, sha256)).collect::<Checksums>(),
    };
    Some(VersionRecord {
        format: FORMAT,
        name: name.into(),
        namespace: namespace.into(),
        length,
        layout,
        key,
        selector: unusual.selector.unwrap_or(Selector::ANY),
        validator: if is_etag { etag_of(&head) } else { unusual.validator },
        role: unusual.role.unwrap_or_default(),
        checksums: unusual
            .checksums
            .unwrap_or_else(|| Integrity { computed: computed(), ..Integrity::default() }),
        head,
        body,
        used,
    })
}
