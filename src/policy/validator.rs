//! What proves that two responses carry the same bytes (RFC 9110 §8.8).

use http::{HeaderMap, header};
use serde::{Deserialize, Serialize};

use super::{date, fields};
use crate::config::ValidatorChoice;

/// Seconds by which a date must lie back on another clock than the origin's (RFC 9110 §8.8.2.2).
const CLOCK_MARGIN: u64 = 60;

/// Up to this size, files that are made together for different users often have one date and length.
const SMALL_FILE: u64 = 256 << 10;

/// What is known of an object whose server names no version, as a list of `NAME=VALUE`. An origin's
/// module adds it where objects are not meant to change. Two lists must agree in the names that both
/// have, and in more than `length` if either has more.
pub const FACTS: &str = "rangecache-facts";

/// A strong validator. It is fixed when a version is first seen: a Last-Modified that was too young
/// then stays weak, as the file may have changed again within that second.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Validator {
    Etag(String),
    Modified {
        at: u64,
        /// A weak ETag cannot prove sameness, but a different one proves a change.
        weak_etag: Option<String>,
    },
    /// The value of [`FACTS`].
    Facts(String),
}

impl Validator {
    pub fn of(headers: &HeaderMap, choice: ValidatorChoice) -> Option<Self> {
        Self::received(headers, choice, 0)
    }

    /// As `of`, with the time of arrival standing in for a missing Date.
    pub fn received(
        headers: &HeaderMap,
        choice: ValidatorChoice,
        received_at: u64,
    ) -> Option<Self> {
        let etag = fields::text(headers, header::ETAG).filter(|_| choice == ValidatorChoice::Etag);
        if let Some(etag) = etag.filter(|etag| !is_weak(etag) && !opaque(etag).is_empty()) {
            return Some(Self::Etag(etag.to_owned()));
        }
        if let Some(facts) = fields::text(headers, FACTS) {
            return Some(Self::Facts(facts.to_owned()));
        }
        let at = date::of_header(headers, header::LAST_MODIFIED)?;
        let sent = date::of_header(headers, header::DATE)
            .unwrap_or((received_at / 1000).saturating_sub(CLOCK_MARGIN));
        (sent > at).then(|| Self::Modified { at, weak_etag: etag.map(str::to_owned) })
    }

    /// None for a malformed entity tag, which an origin may send and yet never match.
    pub fn if_range(&self) -> Option<String> {
        match self {
            Self::Etag(etag) if !is_quoted(etag) => None,
            Self::Facts(_) => None,
            _ => Some(self.text()),
        }
    }

    pub fn text(&self) -> String {
        match self {
            Self::Etag(text) | Self::Facts(text) => text.clone(),
            Self::Modified { at, .. } => date::format(*at),
        }
    }

    pub fn matches(&self, headers: &HeaderMap) -> bool {
        let theirs = fields::text(headers, header::ETAG);
        match self {
            Self::Etag(etag) => theirs == Some(etag),
            Self::Facts(ours) => {
                fields::text(headers, FACTS).is_some_and(|theirs| agree(ours, theirs))
            }
            Self::Modified { at, weak_etag } => {
                date::of_header(headers, header::LAST_MODIFIED) == Some(*at)
                    && weak_etag
                        .as_deref()
                        .zip(theirs)
                        .is_none_or(|(ours, theirs)| opaque(ours) == opaque(theirs))
            }
        }
    }
}

fn agree(ours: &str, theirs: &str) -> bool {
    let facts = |list| fields::split_list(list).filter_map(|fact| fact.split_once('='));
    let beyond_length = |list| facts(list).filter(|(name, _)| *name != "length");
    let is_proved = beyond_length(ours).any(|fact| facts(theirs).any(|other| other == fact));
    facts(ours).all(|(name, value)| facts(theirs).all(|other| other.0 != name || other.1 == value))
        && (is_proved || beyond_length(ours).chain(beyond_length(theirs)).next().is_none())
}

/// RFC 9110 §8.8.3
fn is_quoted(etag: &str) -> bool {
    let inner = etag.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    inner.is_some_and(|inner| !inner.contains(['"', ' ', '\t']))
}

/// Whether a response has an ETag that another file is unlikely to share. Those of nginx and Apache
/// only repeat the date and the length, in hex.
pub fn tells_files_apart(headers: &HeaderMap, length: u64) -> bool {
    let Some(etag) = fields::text(headers, header::ETAG) else { return false };
    let modified = date::of_header(headers, header::LAST_MODIFIED);
    let is_date = |part| {
        let number = u64::from_str_radix(part, 16).unwrap_or(0);
        [number, number / 1000, number / 1_000_000].map(Some).contains(&modified)
    };
    length > SMALL_FILE || !opaque(etag).split('-').any(is_date)
}

pub fn is_weak(etag: &str) -> bool {
    etag.starts_with("W/") || etag.starts_with("w/")
}

/// An entity tag without its weakness mark and quotes, for the weak comparison.
pub fn opaque(etag: &str) -> &str {
    (if is_weak(etag) { &etag[2..] } else { etag }).trim_matches('"')
}

/// The headers that ask whether a stored response is still current (§4.3.1).
pub fn revalidation_headers(stored: &HeaderMap, choice: ValidatorChoice) -> HeaderMap {
    let etag = stored.get(header::ETAG).filter(|_| choice == ValidatorChoice::Etag);
    let conditions = [
        (header::IF_NONE_MATCH, etag),
        (header::IF_MODIFIED_SINCE, stored.get(header::LAST_MODIFIED)),
    ];
    conditions.into_iter().filter_map(|(name, value)| Some((name, value?.clone()))).collect()
}

/// Whether a 304, or the answer to a HEAD, speaks of the stored response (§4.3.4, §4.3.5).
pub fn describes_stored(stored: &HeaderMap, reply: &HeaderMap, choice: ValidatorChoice) -> bool {
    let etags = fields::text(stored, header::ETAG).zip(fields::text(reply, header::ETAG));
    match etags.filter(|_| choice == ValidatorChoice::Etag) {
        Some((ours, theirs)) => opaque(ours) == opaque(theirs),
        None => {
            let dates = date::of_header(stored, header::LAST_MODIFIED)
                .zip(date::of_header(reply, header::LAST_MODIFIED));
            dates.is_none_or(|(ours, theirs)| ours == theirs)
        }
    }
}
