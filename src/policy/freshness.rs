//! How old a stored response is, and how long it stays fresh (§4.2).

use std::time::Duration;

use http::StatusCode;

use super::head::Head;
use super::request::RequestHead;
use crate::config::Rules;

const MAX_GUESS: u64 = 24 * 3600 * 1000;
/// For a temporary redirect that states none: a burst of seeks shares it, and a move is soon seen.
const TEMPORARY_HOP_LIFETIME: Duration = Duration::from_secs(60);

/// One stored response as one request sees it at one time. Times are in milliseconds.
#[derive(Clone, Copy)]
pub struct Freshness {
    pub age: u64,
    pub lifetime: u64,
}

impl Freshness {
    /// `spread` is fixed per object and evenly distributed.
    pub fn new(head: &Head, request: &RequestHead, rules: &Rules, spread: u8, now: u64) -> Self {
        // The namespace's own lifetimes run from the last contact with the origin.
        let from_arrival = |lifetime: Duration| head.initial_age + lifetime.as_millis() as u64;
        let forced = rules.force_max_age.filter(|_| takes_namespace_lifetime(head.status));
        let mut lifetime =
            forced.map_or_else(|| own_lifetime(head, request, rules, spread), from_arrival);
        if !rules.revalidate_grace.is_zero() && !involves_cookie(head, request) {
            lifetime = lifetime.max(from_arrival(rules.revalidate_grace));
        }
        Self { age: head.age(now), lifetime }
    }

    pub fn is_fresh(&self) -> bool {
        self.age < self.lifetime
    }

    /// Seconds of freshness left, negative once it is stale.
    pub fn ttl(&self) -> i64 {
        (self.lifetime as i64 - self.age as i64) / 1000
    }

    /// Whole seconds past the lifetime; None while fresh.
    pub fn stale_by(&self) -> Option<u64> {
        self.age.checked_sub(self.lifetime).map(|excess| excess / 1000)
    }

    pub(super) fn is_stale_within(&self, seconds: Option<u64>) -> bool {
        seconds.is_some_and(|seconds| self.age < self.lifetime + seconds * 1000)
    }
}

/// §4.2.2 and RFC 9110 §15.1
pub fn allows_heuristic_lifetime(head: &Head) -> bool {
    head.directives.public
        || matches!(
            head.status.as_u16(),
            200 | 203 | 204 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501
        )
}

/// Errors are left out, so that a passing 404 is not kept for the namespace's long lifetime.
pub fn takes_namespace_lifetime(status: StatusCode) -> bool {
    matches!(status.as_u16(), 200 | 203 | 301 | 308)
}

/// What the namespace gives a response that states no lifetime.
pub fn namespace_lifetime(status: StatusCode, rules: &Rules) -> Option<Duration> {
    match status.as_u16() {
        404 | 410 => rules.not_found_max_age,
        _ => rules.default_max_age.filter(|_| takes_namespace_lifetime(status)),
    }
}

fn involves_cookie(head: &Head, request: &RequestHead) -> bool {
    (head.arrival.with_cookie || request.has_cookie_or_key) && request.credential.is_none()
}

fn own_lifetime(head: &Head, request: &RequestHead, rules: &Rules, spread: u8) -> u64 {
    let lifetime = match head.stated_lifetime {
        _ if head.directives.no_cache => 0,
        Some(seconds) => seconds * 1000,
        None if involves_cookie(head, request) || !allows_heuristic_lifetime(head) => 0,
        None if head.arrival.may_be_live => 0,
        None => {
            let default = namespace_lifetime(head.status, rules);
            // A command must see what it would see without the cache, which a guess could spoil.
            let unchanged_for =
                head.unchanged_for.filter(|_| !may_be_earned(head, request) && !request.from_run);
            let guess = || (unchanged_for.unwrap_or(0) * 100).min(MAX_GUESS);
            let whole = default.map_or_else(guess, |lifetime| lifetime.as_millis() as u64);
            // Up to a tenth off, so that objects fetched together do not expire together.
            whole - whole * u64::from(spread) / 2550
        }
    };
    hop_lifetime(head, rules).map_or(lifetime, |hop| match hop {
        0 => 0,
        _ => lifetime.min(head.initial_age + hop),
    })
}

/// Milliseconds from the response's arrival for which the redirects that led to it hold.
pub(super) fn hop_lifetime(head: &Head, rules: &Rules) -> Option<u64> {
    let unstated = rules.default_max_age.unwrap_or(TEMPORARY_HOP_LIFETIME).as_millis() as u64;
    let stated = head.arrival.hop_lifetime.map(|seconds| seconds * 1000);
    stated.into_iter().chain(head.arrival.hop_is_temporary.then_some(unstated)).min()
}

/// Whether the response was fetched with headers that could be credentials, and the request lacks them.
pub(super) fn may_be_earned(head: &Head, request: &RequestHead) -> bool {
    head.arrival.unknown_headers.is_some_and(|theirs| request.unknown_headers != Some(theirs))
}
