//! Whether a request may be given a stored response. Every path that serves one asks `reuse`.

use super::audience::{can_be_confirmed, granted_at, is_granted, is_meant_for_one, is_personal};
use super::fields;
use super::freshness::{Freshness, hop_lifetime, may_be_earned};
use super::head::Head;
use super::request::RequestHead;
use super::target::Target;
use super::vary::Selector;
use crate::config::Rules;

/// A stored response, with what it was fetched with.
#[derive(Clone, Copy)]
pub struct Stored<'a> {
    pub head: &'a Head,
    pub selector: &'a Selector,
    /// Fixed per object and evenly distributed.
    pub spread: u8,
}

/// Why the question comes up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Occasion {
    /// The request has just come.
    Lookup,
    /// The origin gave or confirmed the response for another request, while this one waited.
    Collapsed,
    Unreachable,
    ServerError,
    Offline,
    /// The origin cannot be had, and a pin keeps the response.
    Pinned,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reuse {
    Fresh,
    /// Stale within what the request accepts, or as new as an answer of its own would be.
    Accepted,
    WhileRevalidating,
    /// It takes the place of an origin that cannot be had.
    StandIn,
    /// It needs a revalidation, which one request may make for many.
    Stale,
    /// Fresh, but not enough for this request.
    Refused,
    /// The origin must see this client's own request. If it confirms the response, the bytes are shared.
    CheckClient,
    /// It is no answer to this request, fresh or not.
    Unsuitable,
}

impl Reuse {
    pub fn serves(self) -> bool {
        matches!(self, Self::Fresh | Self::Accepted | Self::WhileRevalidating | Self::StandIn)
    }
}

pub fn reuse(
    stored: Stored,
    request: &RequestHead,
    rules: &Rules,
    occasion: Occasion,
    now: u64,
) -> Reuse {
    let head = stored.head;
    let without_origin = matches!(occasion, Occasion::Offline | Occasion::Pinned);
    let suits =
        suits(stored, request) || (occasion == Occasion::Pinned && is_plain_and_common(stored));
    // A command follows redirects by itself, and its links and cookies depend on where they lead.
    let hides_redirect =
        request.from_run && !without_origin && matches!(head.arrival.target, Target::Redirected(_));
    if head.arrival.overwritten || hides_redirect {
        return Reuse::Unsuitable;
    }
    if !suits {
        let is_shared =
            (rules.share_authorised || request.presigned) && can_be_confirmed(head, rules);
        return if is_shared && stored.selector.matches(request, &head.headers) {
            Reuse::CheckClient
        } else {
            Reuse::Unsuitable
        };
    }
    let had_other_headers =
        is_meant_for_one(head) && may_be_earned(head, request) && !without_origin;
    if had_other_headers || (head.arrival.from_private && !request.from_run) {
        return Reuse::CheckClient;
    }
    let mut freshness = Freshness::new(head, request, rules, stored.spread, now);
    let mut is_own_link = false;
    if is_personal(head, stored.selector, rules) {
        // A record without a target does not say whose it is, but the pin's own request was given it.
        let pinned_long_ago = occasion == Occasion::Pinned && head.arrival.target.is_unknown();
        match granted_at(head, request) {
            _ if pinned_long_ago => return Reuse::StandIn,
            Some(_) if without_origin => return Reuse::StandIn,
            Some(at) if grant_stands(request, rules, at, now) => return Reuse::Fresh,
            // The very same link or cookie is as good as any URL, from the time that it was last put to the origin.
            Some(at) if request.presigned || lasts_for_its_owner(head) => {
                freshness.age += head.arrival.asked_at.saturating_sub(at)
            }
            _ => return Reuse::CheckClient,
        }
        is_own_link = true;
    }
    let case = Case { head, request, rules, freshness };
    match occasion {
        Occasion::Lookup | Occasion::Collapsed
            if !is_own_link && may_be_led_elsewhere(head, request, rules) =>
        {
            Reuse::CheckClient
        }
        Occasion::Lookup => case.on_lookup(),
        Occasion::Collapsed => case.after_waiting(),
        Occasion::Unreachable | Occasion::ServerError if !case.survives(occasion) => Reuse::Stale,
        Occasion::Unreachable | Occasion::ServerError | Occasion::Offline | Occasion::Pinned => {
            Reuse::StandIn
        }
    }
}

fn lasts_for_its_owner(head: &Head) -> bool {
    is_meant_for_one(head)
        && !head.arrival.authorised
        && !head.directives.private
        && head.stated_lifetime > Some(0)
}

fn grant_stands(request: &RequestHead, rules: &Rules, granted_at: u64, now: u64) -> bool {
    let wants_check = request.directives.no_cache || request.directives.max_age == Some(0);
    let grace = granted_at..granted_at.saturating_add(rules.revalidate_grace.as_millis() as u64);
    rules.share_authorised && !wants_check && grace.contains(&now)
}

fn suits(Stored { head, selector, .. }: Stored, request: &RequestHead) -> bool {
    // The origin may show a known user more than it showed the stranger who filled the cache.
    let shows_less = request.is_personal()
        && !head.directives.shares_authorised()
        && !head.arrival.cross_origin
        && !head.arrival.authorised;
    let refused_a_stranger = request.identity.is_some() && head.status.is_client_error();
    !shows_less && !refused_a_stranger && selector.matches(request, &head.headers)
}

/// Anyone could have had it and anyone can read it, so it is better than no answer, whatever it varies on.
fn is_plain_and_common(Stored { head, selector, .. }: Stored) -> bool {
    (!head.arrival.had_credentials() || head.arrival.target.is_unknown())
        && selector.credential.is_none()
        && fields::content_coding(&head.headers).is_empty()
}

/// Where a redirect led a stranger says little of where it leads a known user.
fn may_be_led_elsewhere(head: &Head, request: &RequestHead, rules: &Rules) -> bool {
    let has_lifetime = head.arrival.hop_lifetime.is_some() || rules.force_max_age.is_some();
    matches!(head.arrival.target, Target::Redirected(_))
        && request.identity.is_some()
        && (request.authorised || !has_lifetime)
}

/// A response that all clients may share, as one request sees it at one time.
struct Case<'a> {
    head: &'a Head,
    request: &'a RequestHead,
    rules: &'a Rules,
    freshness: Freshness,
}

impl Case<'_> {
    fn on_lookup(&self) -> Reuse {
        let (asked, stated) = (&self.request.directives, &self.head.directives);
        match (self.freshness.is_fresh(), self.satisfies_request()) {
            (true, true) => Reuse::Fresh,
            (true, false) => Reuse::Refused,
            (false, true) if !self.forbids_stale() && self.request_accepts(asked.max_stale) => {
                Reuse::Accepted
            }
            (false, true)
                if asked.max_age.is_none()
                    && self.origin_invites(stated.stale_while_revalidate) =>
            {
                Reuse::WhileRevalidating
            }
            (false, _) if self.freshness.lifetime == 0 && self.checks_each_client() => {
                Reuse::CheckClient
            }
            (false, _) => Reuse::Stale,
        }
    }

    fn after_waiting(&self) -> Reuse {
        if self.freshness.is_fresh() {
            Reuse::Fresh
        } else if self.checks_each_client() || self.was_earned() {
            Reuse::CheckClient
        } else {
            Reuse::Accepted
        }
    }

    /// §4.2.4, RFC 5861 §4
    fn survives(&self, outage: Occasion) -> bool {
        let (asked, stated) = (&self.request.directives, &self.head.directives);
        let is_fresh = self.freshness.is_fresh();
        let by_setting = self.rules.stale_if_error.map(|window| window.as_secs());
        if !self.demands_revalidation()
            && self.request_accepts(asked.stale_if_error.max(by_setting))
        {
            return true;
        }
        match stated.stale_if_error {
            _ if asked.no_cache => false,
            // A stated window is also a limit.
            Some(_) => is_fresh || self.origin_invites(stated.stale_if_error),
            None => outage == Occasion::Unreachable && (is_fresh || !self.forbids_stale()),
        }
    }

    /// §5.2.1
    fn satisfies_request(&self) -> bool {
        let (asked, Freshness { age, lifetime }) = (&self.request.directives, self.freshness);
        // A reload does not revalidate what is immutable, but a forced one does (RFC 8246 §2).
        let immutable = self.head.directives.immutable
            && self.freshness.is_fresh()
            && !self.head.arrival.hop_is_temporary;
        !asked.no_cache
            && asked
                .max_age
                .is_none_or(|seconds| immutable || (seconds > 0 && age / 1000 <= seconds))
            && asked.min_fresh.is_none_or(|seconds| age + seconds * 1000 <= lifetime)
    }

    /// The response, or a redirect on the way to it, said so.
    fn demands_revalidation(&self) -> bool {
        let (stated, arrival) = (&self.head.directives, &self.head.arrival);
        stated.no_cache
            || stated.must_revalidate
            || stated.proxy_revalidate
            || arrival.hop_forbids_stale
            || arrival.hop_lifetime == Some(0)
    }

    fn checks_each_client(&self) -> bool {
        self.demands_revalidation()
            || self.head.stated_lifetime == Some(0)
            || self.request.identity.is_some()
    }

    fn forbids_stale(&self) -> bool {
        self.demands_revalidation() || self.head.directives.forbids_stale()
    }

    /// Whether the request that fetched it had anything that the origin may insist on.
    fn was_earned(&self) -> bool {
        let arrival = &self.head.arrival;
        arrival.had_credentials()
            || arrival.with_ignored_query
            || may_be_earned(self.head, self.request)
    }

    /// A request cannot prolong its access to what another's credentials fetched.
    fn request_accepts(&self, seconds: Option<u64>) -> bool {
        let is_anothers = self.was_earned()
            && self.request.credential.is_none()
            && !is_granted(self.head, self.request);
        !is_anothers && self.freshness.is_stale_within(seconds)
    }

    /// An origin that sends `s-maxage` with a `stale-*` directive means both. A redirect's target
    /// cannot prolong the redirect.
    fn origin_invites(&self, seconds: Option<u64>) -> bool {
        let hop_lasts = |hop: u64| self.freshness.age < self.head.initial_age + hop;
        !self.demands_revalidation()
            && hop_lifetime(self.head, self.rules).is_none_or(hop_lasts)
            && self.freshness.is_stale_within(seconds)
    }
}
