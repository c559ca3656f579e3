//! Judges one visit through the cache against the same visit made directly.
//!
//! Each allowance is for something that no correct cache could avoid, or that the origin or the
//! operator asked for. None excuses a wrong byte or a hang.

use std::ops::Range;

use super::client::{End, Visit};
use super::entity::Entity;
use super::model::Exchange;
use super::scenario::{
    Change, Client, Identity, Quirk, Ranges, Scenario, Scheme, Site, VisitId, Want,
};
use crate::support::{BLOCK, MIB};

/// What rounding a range out to whole blocks can add to it.
const WIDENING: u64 = 2 * BLOCK;
/// A small cache may start to evict when it holds this much of one version.
const SMALL_CACHE_ROOM: u64 = MIB;

#[derive(Debug)]
pub enum Verdict {
    Served,
    /// It failed directly, and through the cache got nothing that it should not have.
    NothingOwed,
    Excused(&'static str),
    Fault(String),
}

impl Verdict {
    pub fn label(&self) -> &'static str {
        match self {
            Self::Served => "served",
            Self::NothingOwed => "nothing owed",
            Self::Excused(reason) => reason,
            Self::Fault(_) => "fault",
        }
    }

    pub fn fault(&self) -> Option<&str> {
        if let Self::Fault(cause) = self { Some(cause) } else { None }
    }
}

pub fn judge(
    scenario: &Scenario,
    direct: &Visit,
    cached: &Visit,
    everyone: &[Visit],
    log: &[Exchange],
) -> Verdict {
    let client = &scenario.clients[cached.id.client];
    let case =
        Case { scenario, site: &scenario.site, client, direct, visit: cached, everyone, log };
    // The model must meet the standard that the cache is held to.
    let control = Case { visit: direct, ..case };
    assert_eq!(control.check_safety(), Ok(()), "the direct visit is at fault: {direct}");
    assert!(direct.succeeded() || direct.status >= 400, "the direct visit broke: {direct}");

    let fault = |cause| Verdict::Fault(format!("{cause} ({} {:?})", cached.id, cached.ask.want));
    match case.check_safety() {
        Err(cause) => fault(cause),
        Ok(()) if !direct.succeeded() => Verdict::NothingOwed,
        Ok(()) if cached.succeeded() => Verdict::Served,
        // Until it has sent a head, a cache can always pass the request on as it came.
        Ok(()) if !cached.has_content() => {
            fault(format!("refused: {} in place of {}", cached.status, direct.status))
        }
        Ok(()) => match case.excuse_for_abort() {
            Some(reason) => Verdict::Excused(reason),
            None => fault(format!("aborted: after {} bytes", cached.body.len())),
        },
    }
}

#[derive(Clone, Copy)]
struct Case<'a> {
    scenario: &'a Scenario,
    site: &'a Site,
    client: &'a Client,
    direct: &'a Visit,
    visit: &'a Visit,
    /// All visits through the cache, and what the cache asked the origin.
    everyone: &'a [Visit],
    log: &'a [Exchange],
}

fn ensure(holds: bool, cause: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(cause.to_owned()) }
}

impl Case<'_> {
    /// What must hold whether or not the visit succeeded.
    fn check_safety(&self) -> Result<(), String> {
        let visit = self.visit;
        ensure(visit.end != End::Hung, "hang: no byte came in time")?;
        let own_cookie = format!("client={}", visit.id.client);
        ensure(visit.cookies.iter().all(|set| *set == own_cookie), "leak: another's Set-Cookie")?;
        if !visit.has_content() {
            return Ok(());
        }
        let entity = Entity::named_by(&visit.headers).ok_or("wrong head: it names no entity")?;
        self.check_access(entity)?;
        self.check_version(entity)?;
        if visit.ask.want == Want::Head {
            // Allowed: the origin's own 0, passed on.
            let length = visit.headers.get("Content-Length").map(|text| text.parse().unwrap());
            let zero = length == Some(0) && self.site.has(Quirk::HeadSaysZero);
            return ensure(zero || length.is_none_or(|n| n == entity.size), "wrong head: length");
        }
        let span = self.check_span(entity)?;
        let end = span.start + visit.body.len() as u64;
        ensure(end <= span.end, "wrong length: more than the entity has")?;
        ensure(visit.end != End::Whole || end == span.end, "wrong length: cut short, as if whole")?;
        ensure(visit.body == entity.bytes(span.start..end), "wrong bytes: not those its head names")
    }

    fn check_access(&self, entity: Entity) -> Result<(), String> {
        // Allowed: with `ignore_query`, the operator has said that the signature does not matter.
        let unsigned = self.client.expired_signature && !self.scenario.settings.ignore_query;
        ensure(!unsigned, "leak: content for an expired signature")?;
        let Some(guard) = self.site.guard.filter(|_| !self.is_marked_shareable()) else {
            return Ok(());
        };
        let member = if let Identity::Member(member) = self.client.identity { member } else { 0 };
        match guard.denial {
            Some(_) => ensure(member != 0, "leak: content for a stranger"),
            None if entity.owner == member => Ok(()),
            None if entity.owner != 0 => Err("leak: another's page".to_owned()),
            // Allowed: the page that anyone may see, for one who will take a stale copy, where no
            // `Vary` says that its cookie would bring another.
            None => {
                let takes_stale = self.visit.ask.directive.contains("stale");
                let fair = takes_stale && guard.scheme == Scheme::Cookie && !guard.vary;
                ensure(fair, "wrong page: the guest's, for a member")
            }
        }
    }

    /// Allowed: the answer that checked the credentials lets a shared cache reuse it unchecked.
    fn is_marked_shareable(&self) -> bool {
        let site = self.site;
        let rules = site.redirect.map_or(site.cache_control, |redirect| redirect.cache_control);
        let says = |words: &[&str]| words.iter().any(|word| rules.contains(word));
        let reusable = says(&["=3600", "public"]) && !says(&["private", "no-cache"]);
        site.guard.is_some_and(|guard| match guard.scheme {
            _ if guard.vary || !reusable => false,
            // A cookie does not stop a response with a lifetime from being shared (RFC 9111 7.3).
            Scheme::Cookie => true,
            // RFC 9111 3.5.
            Scheme::Authorization => says(&["public", "s-maxage", "must-revalidate"]),
        })
    }

    fn check_version(&self, entity: Entity) -> Result<(), String> {
        // Allowed: the plain file for one who accepts gzip, as it is the same file to that client.
        let labelled = self.visit.headers.get("Content-Encoding") == Some("gzip");
        ensure(entity.gzip == labelled, "wrong coding: mislabelled")?;
        ensure(!entity.gzip || self.client.accepts_gzip, "wrong coding: gzip unasked")?;

        let (round, rules) = match (self.site.change, self.site.redirect) {
            (Change::MovesAt(round), Some(redirect)) => (round, redirect.cache_control),
            (Change::ReplacedAt(round), _) => (round, self.site.cache_control),
            _ => return Ok(()),
        };
        // Allowed: the earlier version, unless the answer that changed, or the client, wants a check.
        let directive = self.visit.ask.directive;
        let checked = match rules {
            "no-cache" | "public, no-cache" | "no-store" | "max-age=0, must-revalidate" => true,
            "max-age=0" => !directive.contains("stale"),
            _ => directive == "no-cache",
        };
        // Allowed too: a stale copy in place of an error (RFC 5861).
        let checked = checked && self.direct.succeeded();
        let outdated = self.visit.id.round >= round && entity.generation == 0;
        ensure(!(checked && outdated), "outdated: the old version where a check was due")
    }

    /// The part of the entity that the head promises.
    fn check_span(&self, entity: Entity) -> Result<Range<u64>, String> {
        let wanted = self.visit.ask.want.span(entity.size);
        if self.visit.status == 200 {
            // Allowed: all of the file for a range, where that is the same or the origin does so.
            let fair = wanted == (0..entity.size) || self.direct.status != 206;
            return ensure(fair, "wrong span: 200 for a range").map(|()| 0..entity.size);
        }
        let label = self.visit.headers.get("Content-Range").unwrap_or_default();
        let numbers = label.split([' ', '-', '/']).filter_map(|part| part.parse().ok());
        let [first, last, size] = numbers.collect::<Vec<u64>>()[..] else {
            return Err(format!("wrong span: Content-Range is {label:?}"));
        };
        // Allowed: less than was asked for, where the origin's clients must expect that anyway.
        let capped = matches!(self.site.ranges, Ranges::Capped(_)) && last < wanted.end;
        let fits = first == wanted.start && (last + 1 == wanted.end || capped);
        let asked = self.visit.ask.want != Want::All;
        ensure(asked && fits && size == entity.size, "wrong span: not the range asked for")?;
        Ok(first..last + 1)
    }

    /// A body may break off only where the cache had to ask again after sending its head, for a
    /// reason not of its own making, and the origin would not go on with the same version.
    fn excuse_for_abort(&self) -> Option<&'static str> {
        let (site, settings, visit) = (self.site, &self.scenario.settings, self.visit);
        let entity = Entity::named_by(&visit.headers)?;
        let wanted = if visit.status == 200 { Want::All } else { visit.ask.want }.span(entity.size);
        // Pages that differ by member and are marked shareable all the same look like changes.
        let personal = site.guard.is_some_and(|guard| guard.denial.is_none());
        let cannot_go_on = site.is_unsteady()
            || (personal && self.is_marked_shareable())
            || self.log.iter().any(|seen| seen.answer.spent);

        // The origin never gives the whole range in one answer, so directly too the client would
        // have had to ask again.
        let capped = matches!(site.ranges, Ranges::Capped(cap) if wanted.end - wanted.start + WIDENING > cap);
        if capped && visit.status == 206 && cannot_go_on {
            return Some("excused: capped range");
        }

        let bodies = self.log.iter().filter(|seen| seen.request.method == "GET");
        let mut bodies = bodies.filter_map(|seen| Some((seen, seen.answer.body.as_ref()?)));
        let keyed_apart =
            site.has(Quirk::SignedUrls) && !settings.ignore_query && site.redirect.is_none();
        let may_share =
            |other: VisitId| other != visit.id && (other.client == visit.id.client || !keyed_apart);
        let began_from_others = bodies.clone().any(|(seen, (theirs, span))| {
            may_share(seen.request.visit())
                && seen.round <= visit.id.round
                && *theirs == entity
                && span.start < wanted.end
                && wanted.start < span.end
        });

        // Two readers of one version may drift further apart than the cache can hold. One of them
        // then has to ask again, or else stall the other.
        let overflowed = settings.small && entity.size > SMALL_CACHE_ROOM;
        let shared = began_from_others
            || self.everyone.iter().any(|other| {
                may_share(other.id)
                    && other.id.client != visit.id.client
                    && !other.body.is_empty()
                    && Entity::named_by(&other.headers) == Some(entity)
            });
        if overflowed && shared && (cannot_go_on || !site.is_joinable()) {
            return Some("excused: outran a small cache");
        }

        // The answer began with bytes fetched for another visit, as a cache's should, and nothing
        // foretold that the rest would be withheld. That is no excuse for one who was given all
        // that it needed in its own first answer.
        let first_own = bodies.find(|(seen, _)| seen.request.visit() == visit.id);
        let had_it_in_hand = first_own.is_some_and(|(seen, (theirs, span))| {
            !seen.answer.unasked
                && *theirs == entity
                && seen.answer.headers.get("ETag") == visit.headers.get("ETag")
                && span.start <= wanted.start
                && wanted.end <= span.end
        });
        (began_from_others && cannot_go_on && !had_it_in_hand).then_some("excused: rest withheld")
    }
}
