//! What the store makes of the origin's reply: it renews a version, makes one, or is only passed on.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, StatusCode, header};

use super::twins;
use super::upstream::Upstream;
use crate::cache::fill::{RangeBody, RangeSupport, will_land};
use crate::cache::identity::{is_same_version, may_join};
use crate::cache::relay::Forwarded;
use crate::cache::request::Purpose;
use crate::clock;
use crate::config::ValidatorChoice;
use crate::origin::{Failure, Reply};
use crate::policy::freshness::Freshness;
use crate::policy::head::{Arrival, Head};
use crate::policy::playlist::{self, Playlist};
use crate::policy::range::Extent;
use crate::policy::storable::{self, Unstorable, is_gone, is_transient_error};
use crate::policy::target::Target;
use crate::policy::validator::{Validator, describes_stored, tells_files_apart};
use crate::policy::vary::Selector;
use crate::policy::{audience, content, digest};
use crate::store::{Description, Integrity, Role, UNKNOWN, Version, VersionHandle};

/// Milliseconds for which an uncacheable answer is expected again.
const UNCACHEABLE_MEMORY: u64 = 10_000;
/// The store hands out a version of a generation that is not its entry's, but does not keep it.
const NO_GENERATION: u64 = u64::MAX;

/// A reply, and how it came about.
pub struct Answered {
    pub reply: Reply,
    pub extent: Extent,
    pub asked: Forwarded,
    pub support: RangeSupport,
    /// When the first hop was asked.
    pub began: u64,
    /// Its content is stored already, perhaps under another URL.
    pub has_twin: bool,
}

pub enum Fetched {
    Stored {
        version: VersionHandle,
        status: StatusCode,
        /// Headers, such as Set-Cookie, that only the client who caused this reply may see.
        own_headers: HeaderMap,
        /// Whether the version's head is that of this reply, so that those who waited can judge by it.
        shareable: bool,
        /// A small body, whole, which the client need not read back.
        content: Option<Bytes>,
    },
    Unstored {
        reply: Box<Reply>,
        asked: Forwarded,
    },
}

impl Answered {
    fn unstored(self) -> Fetched {
        Fetched::Unstored { reply: Box::new(self.reply), asked: self.asked }
    }

    /// Whether a request that was made after this one has been answered first. A time in the future
    /// only shows that the clock was set back.
    fn is_overtaken_by(&self, version: &Version) -> bool {
        (self.began + 1..=clock::now()).contains(&version.head.load().arrival.asked_at)
    }
}

impl Upstream {
    /// Whether the reply to a revalidation confirms the stored version.
    pub(super) fn is_confirmed(&self, stored: &Version, answered: &Answered) -> bool {
        let Answered { reply, extent, .. } = answered;
        let (head, choice) = (stored.head.load(), self.request.rules().validator);
        let has_etag = choice == ValidatorChoice::Etag
            && head.headers.contains_key(header::ETAG)
            && self.trusts_etag(stored);
        let crosses_targets = has_etag
            && (head.arrival.target.is_unknown()
                || tells_files_apart(&head.headers, stored.length()));
        let has_date =
            head.headers.contains_key(header::LAST_MODIFIED) && self.trusts_dates(stored);
        let is_described =
            head.arrival.target.shares_validators_with(&reply.redirects.target, crosses_targets)
                && describes_stored(&head.headers, &reply.headers, choice);
        match reply.status {
            StatusCode::NOT_MODIFIED => is_described && (has_etag || self.trusts_dates(stored)),
            // §4.3.5, but only where there is a validator to go by.
            StatusCode::OK if self.request.is_head() => {
                let repeats = |name| reply.headers.contains_key(name);
                is_described
                    && ((has_etag && repeats(header::ETAG))
                        || (has_date && repeats(header::LAST_MODIFIED)))
                    && head.status == StatusCode::OK
                    && extent.length().is_none_or(|length| length == stored.length())
            }
            _ => self.carries(stored, answered),
        }
    }

    fn carries(&self, version: &Version, Answered { reply, extent, .. }: &Answered) -> bool {
        matches!(reply.status, StatusCode::OK | StatusCode::PARTIAL_CONTENT)
            && extent.length().is_some()
            && is_same_version(version, reply, extent.length())
            && match version.validator() {
                Some(Validator::Etag(_)) => self.trusts_etag(version),
                _ => content::digest_of(&reply.headers).is_some() || self.trusts_dates(version),
            }
            && may_join(version, &self.request, reply)
            && (self.request.is_head() || !version.head.load().arrival.by_head)
    }

    /// One confirmation renews the whole object.
    pub(super) fn renew(&self, version: VersionHandle, answered: Answered) -> Fetched {
        let (rules, old) = (self.request.rules(), version.head.load_full());
        let mut arrival = self.arrival(&answered);
        arrival.keep_grants_of(&old.arrival);
        (arrival.by_head, arrival.may_be_live) = (old.arrival.by_head, old.arrival.may_be_live);
        let head = old.updated(&answered.reply.headers, arrival, rules);
        let mut own_headers = own_headers(&answered.reply.headers, &head);
        let is_storable =
            self.may_store(&head, &answered.reply) && version.selector().covers(&head.headers);
        // What all may have does not become one client's because that client was given it too.
        let narrows =
            audience::is_personal(&head, version.selector(), rules) && !self.is_personal(&version);
        // An origin may let anyone ask for the head of what it guards.
        let widens = self.request.is_head() && !self.had_body_before(&version);
        // A pin's version is also confirmed for requests whose variant it is not.
        let is_news = version.selector().matches(&self.request.head, &old.headers)
            && !answered.is_overtaken_by(&version);
        let shareable = is_storable && !narrows && !widens && is_news;
        if shareable {
            self.context.store.update_head(&version, head);
        } else {
            if !is_storable && self.speaks_for(&version) && is_news {
                self.context.store.remove(&version);
            }
            own_headers.insert(header::AGE, (head.initial_age / 1000).into());
            own_headers.extend(head.headers);
        }
        let Answered { reply, extent, support, has_twin, .. } = answered;
        let status = reply.status;
        let has_body = status != StatusCode::NOT_MODIFIED && !self.request.is_head() && !has_twin;
        if has_body && (version.length() == UNKNOWN || !version.has(&extent.span())) {
            self.fills.adopt(&self.request, &version, RangeBody::new(reply, &extent), support);
        }
        Fetched::Stored { version, status, own_headers, shareable, content: None }
    }

    pub(super) async fn admit(&self, mut answered: Answered) -> Result<Fetched, Failure> {
        let (request, entry, rules) = (&self.request, &self.entry, self.request.rules());
        let may_be_live =
            self.is_playlist(&answered.reply) && !Box::pin(is_finished(&mut answered)).await;
        let Answered { reply, extent, .. } = &answered;
        let head = Head::new(
            reply.status,
            &reply.headers,
            Arrival { may_be_live, ..self.arrival(&answered) },
            rules,
        );
        let validator = Validator::received(&reply.headers, rules.validator, reply.received_at)
            .filter(|_| head.status == StatusCode::OK);
        let selector =
            Selector::new(&request.head, &head.headers).filter(|_| self.may_store(&head, reply));
        // A request that did not wait its turn may bring the very version that is stored.
        let same = entry.find(|old| self.is_rival(old) && self.carries(old, &answered));
        if let Some(same) = same.filter(|_| selector.is_some()) {
            self.remove_if_outdated(&answered);
            return Ok(self.renew(same, answered));
        }
        let is_fragment =
            validator.is_none() && matches!(extent, Extent::Part { .. }) && !extent.is_all();
        if !is_fragment {
            self.remove_if_outdated(&answered);
        }
        let Some(mut selector) = selector else {
            if reply.status.is_success() && request.head.identity.is_none() && !request.is_head() {
                entry.uncacheable_until.store(reply.received_at + UNCACHEABLE_MEMORY, Relaxed);
                self.context.store.keep_hot(entry);
            }
            return Ok(answered.unstored());
        };
        if !self.is_worth_a_version(&answered, validator.is_some(), is_fragment) {
            return Ok(answered.unstored());
        }
        entry.uncacheable_until.store(0, Relaxed);
        let is_personal = audience::is_personal(&head, &selector, rules);
        selector.owner = request.head.identity.clone().filter(|_| is_personal);
        let replaces = |old: &Version| {
            old.selector().matches(&request.head, &old.head.load().headers)
                && (self.speaks_for(old) || !(is_personal || self.is_personal(old)))
        };
        let is_late = entry.find(|old| replaces(old) && answered.is_overtaken_by(old)).is_some();
        let generation = if is_late { NO_GENERATION } else { self.generation };
        let own_headers = own_headers(&reply.headers, &head);
        let mut integrity = Integrity::default();
        // A redirect states the digest of what it leads to (RFC 6249 §6).
        if reply.status.is_success() {
            integrity.stated = digest::stated(&reply.headers, extent.is_all());
        }
        let (status, length) = (reply.status, extent.length().unwrap_or(UNKNOWN));
        let description = Description { selector, validator, head, length, integrity };
        let version = self
            .context
            .store
            .admit(entry, generation, description, replaces)
            .map_err(Failure::local)?;
        let mut content = None;
        if !request.is_head() && length > 0 && !answered.has_twin {
            if let Some(digest) = content::digest_of(&answered.reply.headers) {
                Box::pin(twins::record(&self.context, digest, version.id)).await;
            }
            let Answered { reply, extent, support, .. } = answered;
            let response = RangeBody::new(reply, &extent);
            content = self.fills.take_first(request, &version, response, support).await;
        }
        Ok(Fetched::Stored { version, status, own_headers, shareable: !is_late, content })
    }

    fn is_playlist(&self, reply: &Reply) -> bool {
        reply.status.is_success()
            && (playlist::has_playlist_name(self.request.target.path())
                || playlist::has_playlist_type(&reply.headers))
    }

    fn arrival(&self, Answered { reply, began, .. }: &Answered) -> Arrival {
        let (request, chain) = (&self.request.head, &reply.redirects);
        // Unless it states a lifetime, a redirect may have been given for a header of any name.
        let may_be_earned = request.unknown_headers.is_some() && chain.target != Target::Direct;
        Arrival {
            asked_at: *began,
            received_at: reply.received_at,
            with_cookie: request.has_cookie_or_key,
            authorised: request.authorised,
            granted_to: request.identity.iter().cloned().collect(),
            granted_at: request.identity.iter().map(|_| *began).collect(),
            presigned: request.presigned,
            from_run: request.from_run,
            from_private: request.from_run
                && self.request.namespace().is_url_mode()
                && !reply.from_public,
            may_be_live: false,
            with_ignored_query: self.request.has_ignored_query(),
            target: chain.target.clone(),
            cross_origin: chain.cross_origin,
            hop_lifetime: chain.lifetime.or(may_be_earned.then_some(0)),
            hop_forbids_stale: chain.forbids_stale,
            hop_is_temporary: chain.is_temporary,
            unknown_headers: request.unknown_headers,
            by_head: self.request.is_head(),
            overwritten: false,
        }
    }

    fn may_store(&self, head: &Head, reply: &Reply) -> bool {
        let request = &self.request;
        let allowed = match storable::check(&request.head, head, request.rules()) {
            // What is asked for by name is of use offline, if at no other time.
            Err(Unstorable::NeverReusable) => {
                matches!(request.purpose, Purpose::Pin | Purpose::Read)
            }
            checked => checked.is_ok(),
        };
        // Without credentials, nothing tells the client that a private redirect was for from others.
        let is_known = request.head.identity.is_some() || request.head.credential.is_some();
        // The parameters that make no other object may be the very reason for a refusal.
        let may_be_for_query =
            head.status.is_client_error() && !request.namespace().ignore_query.is_empty();
        // A command's redirect must not displace what URL mode found at its end.
        let is_passing = request.head.from_run && head.status.is_redirection();
        // Nobody could be given a pin that each client must have confirmed.
        let is_useless = head.directives.private && !is_known && request.purpose != Purpose::Client;
        allowed
            && !is_passing
            && !is_useless
            && (is_known || !reply.redirects.private)
            && !may_be_for_query
    }

    /// Whether a storable reply can be placed, and is worth more than what it would replace.
    fn is_worth_a_version(
        &self,
        answered: &Answered,
        has_validator: bool,
        is_fragment: bool,
    ) -> bool {
        let Answered { reply, extent, .. } = answered;
        let is_client = self.request.purpose == Purpose::Client;
        let rivals = || self.entry.all().into_iter().filter(|old| self.is_rival(old));
        if extent.length().is_some_and(|length| length > self.context.store.layout.max_length()) {
            return false;
        }
        match extent {
            // A passing error does not take the place of an object, whatever lifetime it claims.
            _ if self.stored.is_some() && is_transient_error(reply.status) => false,
            _ if reply.status.is_client_error() && rivals().any(|old| !self.speaks_for(&old)) => {
                false
            }
            // A HEAD brings no bytes, so it is of use only if they can be joined to it later.
            _ if self.request.is_head() => {
                has_validator
                    && extent.length().is_some()
                    && rivals().all(|old| self.head_shows_change(&old, reply))
            }
            Extent::Unusable | Extent::Part { length: None, .. } => false,
            // Nothing can be joined to it, so it must serve this client by itself.
            Extent::Part { span, length: Some(length) } if is_fragment && is_client => {
                let wanted = self.request.head.ranges.resolve(*length);
                matches!(&wanted[..], [wanted] if span.start <= wanted.start && wanted.end <= span.end)
                    && !self.request.head.conditional
                    && !rivals().any(|old| self.is_fresh(&old) || is_being_filled(&old))
            }
            Extent::Part { .. } | Extent::Whole { .. } => true,
        }
    }

    /// Removes the version under revalidation, if the reply shows that nobody would get it any more.
    fn remove_if_outdated(&self, answered: &Answered) {
        let (Some(old), reply) = (&self.stored, &answered.reply) else { return };
        if matches!(reply.status.as_u16(), 401 | 403 | 404) {
            self.revoke_grant(old);
        }
        let may_be_for_query =
            self.request.has_ignored_query() || old.head.load().arrival.with_ignored_query;
        let is_outdated = match reply.status {
            status if self.request.is_head() => {
                status == StatusCode::OK && self.head_shows_change(old, reply)
            }
            status if status.is_success() => !self.carries(old, answered),
            StatusCode::NOT_MODIFIED => false,
            status => {
                (status.is_redirection() || is_gone(status))
                    && !may_be_for_query
                    && self.request.head.identity.is_none()
            }
        };
        if is_outdated
            && self.is_rival(old)
            && self.speaks_for(old)
            && !answered.is_overtaken_by(old)
        {
            self.context.store.remove(old);
        }
    }

    /// A presigned link expires without anyone's access having been withdrawn.
    fn revoke_grant(&self, version: &VersionHandle) {
        let request = &self.request.head;
        if let Some(identity) = &request.identity
            && !request.presigned
            && audience::is_granted(&version.head.load(), request)
        {
            let mut head = (**version.head.load()).clone();
            head.arrival.revoke(identity);
            self.context.store.update_head(version, head);
        }
    }

    /// Only a validator or a target can show that: the length in answer to a HEAD is often wrong.
    fn head_shows_change(&self, old: &Version, reply: &Reply) -> bool {
        let head = old.head.load();
        head.status != StatusCode::OK
            || !head.arrival.target.shares_validators_with(&reply.redirects.target, true)
            || !describes_stored(&head.headers, &reply.headers, self.request.rules().validator)
    }

    /// Whether a version is of the variant that this request asks for.
    fn is_rival(&self, version: &Version) -> bool {
        version.role() == Role::Current
            && version.selector().matches(&self.request.head, &version.head.load().headers)
    }

    fn is_fresh(&self, version: &Version) -> bool {
        let (head, request) = (version.head.load(), &self.request);
        Freshness::new(&head, &request.head, request.rules(), self.entry.spread(), clock::now())
            .is_fresh()
    }

    fn is_personal(&self, version: &Version) -> bool {
        audience::is_personal(&version.head.load(), version.selector(), self.request.rules())
    }

    fn speaks_for(&self, version: &Version) -> bool {
        let request = &self.request;
        audience::speaks_for(
            &request.head,
            &version.head.load(),
            version.selector(),
            request.rules(),
        )
    }

    /// Whether nothing suggests that the origin would deny this request the version's body.
    fn had_body_before(&self, version: &Version) -> bool {
        let (head, request) = (version.head.load(), &self.request.head);
        let is_unearned =
            head.arrival.unknown_headers.is_none_or(|sent| request.unknown_headers == Some(sent));
        head.arrival.by_head
            || audience::is_granted(&head, request)
            || (is_unearned && !self.is_personal(version))
    }

    fn trusts_etag(&self, version: &Version) -> bool {
        let (request, head) = (&self.request, version.head.load());
        let (selector, rules) = (version.selector(), request.rules());
        audience::trusts_etag(&request.head, &head, selector, rules, version.length())
    }

    pub(super) fn trusts_dates(&self, version: &Version) -> bool {
        let request = &self.request;
        audience::trusts_dates(
            &request.head,
            &version.head.load(),
            version.selector(),
            request.rules(),
        )
    }
}

/// Whether a reply is a whole playlist to which nothing will be added.
async fn is_finished(Answered { reply, extent, .. }: &mut Answered) -> bool {
    const PATIENCE: Duration = Duration::from_secs(1);
    let whole = reply
        .body
        .peek_within(playlist::MAX_BYTES as u64, PATIENCE)
        .await
        .filter(|_| extent.is_all());
    whole.is_some_and(|bytes| {
        Playlist::parse(&crate::policy::text::readable(&bytes))
            .is_some_and(|playlist| !playlist.is_live())
    })
}

fn is_being_filled(version: &VersionHandle) -> bool {
    let next = version.first_missing(&(0..version.length()));
    next.is_some_and(|next| will_land(version, std::slice::from_ref(&(next..next + 1)), true))
}

fn own_headers(received: &HeaderMap, head: &Head) -> HeaderMap {
    let withheld = |name: &header::HeaderName| {
        !head.headers.contains_key(name)
            && (name.as_str().starts_with("set-cookie") || head.directives.withheld.contains(name))
    };
    received
        .iter()
        .filter(|(name, _)| withheld(name))
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect()
}
