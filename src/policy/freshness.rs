//! Whether a stored response may be used without asking the origin (§4.2, RFC 5861, RFC 8246).

use std::time::Duration;

use http::StatusCode;

use super::head::Head;
use super::request::RequestHead;
use crate::config::Rules;

const MAX_GUESS: u64 = 24 * 3600 * 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reuse {
    /// Fresh, or stale within what the request accepts.
    Now,
    WhileRevalidating,
    Stale,
    /// Fresh, but not enough for this request.
    Refused,
}

/// How the origin failed to revalidate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outage {
    Unreachable,
    ServerError,
}

/// One stored response as one request sees it at one time. Times are in milliseconds.
pub struct Freshness<'a> {
    head: &'a Head,
    request: &'a RequestHead,
    pub age: u64,
    pub lifetime: u64,
}

impl<'a> Freshness<'a> {
    /// `spread` is fixed per object and evenly distributed.
    pub fn new(
        head: &'a Head,
        request: &'a RequestHead,
        rules: &Rules,
        spread: u8,
        now: u64,
    ) -> Self {
        // The namespace's own lifetimes run from the last contact with the origin.
        let from_arrival = |lifetime: Duration| head.initial_age + lifetime.as_millis() as u64;
        let forced = rules.force_max_age.filter(|_| takes_namespace_lifetime(head.status));
        let mut lifetime =
            forced.map_or_else(|| own_lifetime(head, request, rules, spread), from_arrival);
        if !rules.revalidate_grace.is_zero() && !involves_cookie(head, request) {
            lifetime = lifetime.max(from_arrival(rules.revalidate_grace));
        }
        Self { head, request, age: head.age(now), lifetime }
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

    fn is_stale_within(&self, seconds: Option<u64>) -> bool {
        seconds.is_some_and(|seconds| self.age < self.lifetime + seconds * 1000)
    }

    fn forbids_stale(&self) -> bool {
        self.head.directives.forbids_stale()
            // What was never known to be common to all clients must not reach one unchecked.
            || (self.head.arrival.with_cookie && self.request.credential.is_none() && self.lifetime == 0)
    }

    /// §5.2.1
    fn satisfies_request(&self) -> bool {
        let asked = &self.request.directives;
        // A reload does not revalidate what is immutable, but a forced one does (RFC 8246 §2).
        let immutable = self.head.directives.immutable && self.is_fresh();
        !asked.no_cache
            && asked
                .max_age
                .is_none_or(|seconds| immutable || (seconds > 0 && self.age / 1000 <= seconds))
            && asked.min_fresh.is_none_or(|seconds| self.age + seconds * 1000 <= self.lifetime)
    }

    pub fn reuse(&self) -> Reuse {
        let asked = &self.request.directives;
        let stated = &self.head.directives;
        match (self.is_fresh(), self.satisfies_request()) {
            (true, true) => Reuse::Now,
            (true, false) => Reuse::Refused,
            (false, true) if !self.forbids_stale() && self.is_stale_within(asked.max_stale) => {
                Reuse::Now
            }
            (false, true)
                if asked.max_age.is_none() && self.invites_stale(stated.stale_while_revalidate) =>
            {
                Reuse::WhileRevalidating
            }
            (false, _) => Reuse::Stale,
        }
    }

    /// An origin that sends `s-maxage` with a `stale-*` directive means both.
    fn invites_stale(&self, seconds: Option<u64>) -> bool {
        let stated = &self.head.directives;
        !(stated.no_cache || stated.must_revalidate || stated.proxy_revalidate)
            && self.is_stale_within(seconds)
    }

    /// Whether the stored response stands in when revalidation fails (§4.2.4, RFC 5861 §4).
    pub fn survives(&self, outage: Outage) -> bool {
        let asked = &self.request.directives;
        let stated = &self.head.directives;
        if self.invites_stale(asked.stale_if_error) {
            return true;
        }
        match stated.stale_if_error {
            _ if asked.no_cache => false,
            // A stated window is also a limit.
            Some(_) => self.is_fresh() || self.invites_stale(stated.stale_if_error),
            None => outage == Outage::Unreachable && (self.is_fresh() || !self.forbids_stale()),
        }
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

fn involves_cookie(head: &Head, request: &RequestHead) -> bool {
    (head.arrival.with_cookie || request.has_cookie) && request.credential.is_none()
}

fn own_lifetime(head: &Head, request: &RequestHead, rules: &Rules, spread: u8) -> u64 {
    let lifetime = match head.stated_lifetime {
        _ if head.directives.no_cache => 0,
        Some(seconds) => seconds * 1000,
        None if involves_cookie(head, request) || !allows_heuristic_lifetime(head) => 0,
        None => {
            let default = rules.default_max_age.filter(|_| takes_namespace_lifetime(head.status));
            let guess = || (head.unchanged_for.unwrap_or(0) * 100).min(MAX_GUESS);
            let whole = default.map_or_else(guess, |lifetime| lifetime.as_millis() as u64);
            // Up to a tenth off, so that objects fetched together do not expire together.
            whole - whole * u64::from(spread) / 2550
        }
    };
    head.arrival.hop_lifetime.map_or(lifetime, |seconds| match seconds {
        0 => 0,
        _ => lifetime.min(head.initial_age + seconds * 1000),
    })
}
