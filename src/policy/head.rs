//! A stored response without its body.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use serde::{Deserialize, Serialize};

use super::directives::{Directives, MAX_SECONDS};
use super::range::ContentRange;
use super::target::Target;
use super::{date, fields};
use crate::config::Rules;

/// The most clients that a response remembers.
const MAX_GRANTS: usize = 8;

/// The circumstances in which a response arrived, or was last confirmed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Arrival {
    pub asked_at: u64,
    pub received_at: u64,
    /// The request had a cookie, or a header such as an API key.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub with_cookie: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub authorised: bool,
    /// Digests of the credentials that the origin gave or confirmed it for, latest first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub granted_to: Vec<String>,
    /// When each of those was last asked about.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub granted_at: Vec<u64>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub presigned: bool,
    /// A command of `run` fetched it, so the origin knew of no cache that others share.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub from_run: bool,
    /// A command of `run` had it from an address that other clients may not be allowed.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub from_private: bool,
    /// It is a playlist that was not seen to be finished.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub may_be_live: bool,
    /// The request had parameters that are no part of the object's name.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub with_ignored_query: bool,
    #[serde(skip_serializing_if = "Target::is_unknown")]
    pub target: Target,
    /// It came from another origin, which saw none of the client's credentials.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub cross_origin: bool,
    /// The shortest lifetime, in seconds, that a redirect on the way stated.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hop_lifetime: Option<u64>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub hop_forbids_stale: bool,
    /// A 302, 303 or 307 on the way stated no lifetime.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub hop_is_temporary: bool,
    /// As `RequestHead::unknown_headers`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unknown_headers: Option<u64>,
    /// Only a HEAD has described it, which says nothing final of the body or of who may have that.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub by_head: bool,
    /// A write through this cache has replaced or deleted it. Only a pin keeps such a response.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub overwritten: bool,
}

impl Arrival {
    pub fn had_credentials(&self) -> bool {
        self.with_cookie || self.authorised
    }

    /// A confirmation for one client takes nothing from those who were given the same before.
    pub fn keep_grants_of(&mut self, earlier: &Self) {
        for (identity, at) in earlier.grants() {
            if self.granted_to.len() < MAX_GRANTS && !self.granted_to.contains(identity) {
                self.granted_to.push(identity.clone());
                self.granted_at.push(at);
            }
        }
    }

    /// Each with its time, which is 0 where the record does not say.
    pub fn grants(&self) -> impl Iterator<Item = (&String, u64)> {
        self.granted_to.iter().zip(self.granted_at.iter().copied().chain(std::iter::repeat(0)))
    }

    pub fn revoke(&mut self, identity: &str) {
        let others = self.grants().filter(|(other, _)| *other != identity);
        (self.granted_to, self.granted_at) = others.map(|(other, at)| (other.clone(), at)).unzip();
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(into = "Stored", try_from = "Stored")]
pub struct Head {
    pub status: StatusCode,
    /// End-to-end headers, less those that describe one transfer.
    pub headers: HeaderMap,
    pub arrival: Arrival,
    /// The corrected initial age of §4.2.3, in milliseconds.
    pub initial_age: u64,
    pub directives: Directives,
    /// Seconds, from s-maxage, max-age or Expires (§4.2.1).
    pub stated_lifetime: Option<u64>,
    /// Seconds from Last-Modified to Date.
    pub unchanged_for: Option<u64>,
}

impl Head {
    pub fn new(status: StatusCode, received: &HeaderMap, arrival: Arrival, rules: &Rules) -> Self {
        let partial = status == StatusCode::PARTIAL_CONTENT;
        let mut headers = received.clone();
        if partial {
            remove_body_digests(&mut headers);
        }
        Self::assemble(if partial { StatusCode::OK } else { status }, headers, arrival, rules)
    }

    /// For bytes that no origin has described yet.
    pub fn blank() -> Self {
        Self::derive(StatusCode::OK, HeaderMap::new(), Arrival::default(), 0, Directives::default())
    }

    /// One that was put together before.
    pub fn stored(
        status: StatusCode,
        headers: HeaderMap,
        arrival: Arrival,
        initial_age: u64,
    ) -> Self {
        let directives = Directives::of_response(&headers);
        Self::derive(status, headers, arrival, initial_age, directives)
    }

    /// This response with the headers of a 304, a HEAD or another part of the same bytes (§3.2).
    pub fn updated(&self, newer: &HeaderMap, arrival: Arrival, rules: &Rules) -> Self {
        let mut newer = newer.clone();
        remove_body_digests(&mut newer);
        // These belong to the stored bytes, which have not changed.
        newer.remove(header::CONTENT_ENCODING);
        if self.headers.contains_key(header::ETAG) {
            newer.remove(header::ETAG);
        }
        let mut headers = self.headers.clone();
        for of_last_arrival in ["date", "cache-status", "via"] {
            headers.remove(of_last_arrival);
        }
        fields::overlay(&mut headers, &newer);
        Self::assemble(self.status, headers, arrival, rules)
    }

    fn assemble(
        status: StatusCode,
        mut headers: HeaderMap,
        arrival: Arrival,
        rules: &Rules,
    ) -> Self {
        let received = arrival.received_at / 1000;
        if !headers.contains_key(header::DATE)
            && let Ok(now) = date::format(received).parse()
        {
            headers.insert(header::DATE, now);
        }
        let apparent_age =
            received.saturating_sub(date::of_header(&headers, header::DATE).unwrap_or(received));
        let stated_age =
            fields::list(&headers, header::AGE).next().and_then(fields::number).unwrap_or(0);
        let delay = arrival.received_at.saturating_sub(arrival.asked_at);
        let initial_age = (apparent_age * 1000).max(stated_age.min(MAX_SECONDS) * 1000 + delay);
        let directives = Directives::of_response(&headers);
        let of_one_transfer = [header::AGE, header::CONTENT_LENGTH, header::TRAILER];
        if ContentRange::of(&headers).is_some() {
            headers.remove(header::CONTENT_RANGE);
        }
        let cookies = [header::SET_COOKIE, HeaderName::from_static("set-cookie2")];
        for name in of_one_transfer
            .iter()
            .chain(&directives.withheld)
            .chain(cookies.iter().filter(|_| !rules.store_set_cookie))
        {
            headers.remove(name);
        }
        Self::derive(status, owned(&headers), arrival, initial_age, directives)
    }

    fn derive(
        status: StatusCode,
        headers: HeaderMap,
        arrival: Arrival,
        initial_age: u64,
        directives: Directives,
    ) -> Self {
        let sent = date::of_header(&headers, header::DATE).unwrap_or(arrival.received_at / 1000);
        let stated_lifetime = stated_lifetime(&headers, &directives, sent);
        let unchanged_for = date::of_header(&headers, header::LAST_MODIFIED)
            .map(|modified| sent.saturating_sub(modified));
        Self { status, headers, arrival, initial_age, directives, stated_lifetime, unchanged_for }
    }

    /// Milliseconds (§4.2.3).
    pub fn age(&self, now: u64) -> u64 {
        self.initial_age + now.saturating_sub(self.arrival.received_at)
    }

    pub fn offers_ranges(&self) -> bool {
        self.headers.get(header::ACCEPT_RANGES).is_some_and(|unit| unit == "bytes")
    }

    /// Roughly the bytes that the headers take.
    pub fn size(&self) -> usize {
        self.headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 6).sum()
    }
}

/// Seconds, for a response sent at `sent` (§4.2.1). A malformed Expires lies in the past (§5.3).
pub fn stated_lifetime(headers: &HeaderMap, directives: &Directives, sent: u64) -> Option<u64> {
    directives.s_maxage.or(directives.max_age).or_else(|| {
        let lines = headers.get_all(header::EXPIRES).into_iter().filter(|_| !directives.targeted);
        let expires =
            lines.map(|line| line.to_str().ok().and_then(date::parse).unwrap_or(0)).min()?;
        Some(expires.saturating_sub(sent))
    })
}

/// These describe one message's body, so they are wrong on any other part of the representation.
pub fn remove_body_digests(headers: &mut HeaderMap) {
    static DIGESTS: [HeaderName; 2] =
        [HeaderName::from_static("content-md5"), HeaderName::from_static("content-digest")];
    for name in &DIGESTS {
        headers.remove(name);
    }
}

/// A copy in one allocation, which does not keep the connection's whole read buffer alive.
fn owned(headers: &HeaderMap) -> HeaderMap {
    let mut text = Vec::with_capacity(headers.values().map(HeaderValue::len).sum());
    headers.values().for_each(|value| text.extend_from_slice(value.as_bytes()));
    let (mut text, mut copy) = (Bytes::from(text), HeaderMap::with_capacity(headers.keys_len()));
    for (name, value) in headers {
        if let Ok(value) = HeaderValue::from_maybe_shared(text.split_to(value.len())) {
            copy.append(name, value);
        }
    }
    copy
}

#[derive(Serialize, Deserialize)]
struct Stored {
    status: u16,
    headers: Vec<(String, Bytes)>,
    arrival: Arrival,
    initial_age: u64,
}

impl From<Head> for Stored {
    fn from(head: Head) -> Self {
        let headers = head
            .headers
            .iter()
            .map(|(name, value)| (name.to_string(), Bytes::copy_from_slice(value.as_bytes())));
        Self {
            status: head.status.as_u16(),
            headers: headers.collect(),
            arrival: head.arrival,
            initial_age: head.initial_age,
        }
    }
}

impl TryFrom<Stored> for Head {
    type Error = http::Error;

    fn try_from(stored: Stored) -> Result<Self, http::Error> {
        let mut headers = HeaderMap::new();
        for (name, value) in stored.headers {
            headers
                .try_append(HeaderName::try_from(name)?, HeaderValue::from_maybe_shared(value)?)?;
        }
        let status = StatusCode::from_u16(stored.status)?;
        Ok(Self::stored(status, headers, stored.arrival, stored.initial_age))
    }
}
