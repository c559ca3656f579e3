//! A miss or a revalidation: one request to the origin, and what the store makes of the reply.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http::{HeaderMap, Method, StatusCode, header};

use crate::cache::context::Context;
use crate::cache::fill::{Fills, RangeBody, RangeSupport};
use crate::cache::identity::is_same_version;
use crate::cache::relay::Forwarded;
use crate::cache::request::{Purpose, Request};
use crate::origin::{Failure, OriginRequest, Reply};
use crate::policy::head::{Arrival, Head};
use crate::policy::range::{ContentRange, Extent, Ranges, Spec, may_refuse_ranges};
use crate::policy::storable::{self, Unstorable, is_gone, is_transient_error};
use crate::policy::validator::{Validator, describes_stored, revalidation_headers};
use crate::policy::vary::Selector;
use crate::policy::{digest, fields};
use crate::store::{Description, Entry, Integrity, Role, UNKNOWN, Version, VersionHandle};

/// Milliseconds for which an uncacheable answer is expected again.
const UNCACHEABLE_MEMORY: u64 = 10_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// The client's own range and conditions, as the answer will probably just be passed on.
    AsSent,
    /// The client's first range, widened to block edges.
    Widened,
    Whole,
}

pub struct Upstream {
    pub context: Arc<Context>,
    pub fills: Arc<Fills>,
    pub request: Arc<Request>,
    pub entry: Arc<Entry>,
    pub generation: u64,
    /// The version to revalidate.
    pub stored: Option<VersionHandle>,
    pub form: Form,
}

pub enum Fetched {
    Stored {
        version: VersionHandle,
        status: StatusCode,
        /// Headers, such as Set-Cookie, that only the client who caused this reply may see.
        own_headers: HeaderMap,
        /// Whether those who waited for this reply may use it too.
        shareable: bool,
    },
    Unstored {
        reply: Box<Reply>,
        asked: Forwarded,
    },
}

impl Upstream {
    fn first_range(&self, block: u64) -> Option<Spec> {
        let Ranges(specs) = &self.request.head.ranges;
        match self.form {
            Form::AsSent => specs.first().copied().filter(|_| specs.len() == 1),
            Form::Widened => specs.first().map(|spec| spec.widen(block)),
            Form::Whole => None,
        }
    }

    fn call(&self, range: Option<Spec>, stored: Option<&VersionHandle>) -> OriginRequest {
        if self.form == Form::AsSent {
            return self.request.as_sent(&self.context);
        }
        let mut call = self.request.for_range(&self.context, range);
        match stored {
            Some(stored) => call.headers.extend(revalidation_headers(
                &stored.head.load().headers,
                self.request.rules().validator,
            )),
            // With nothing stored, a client that has the object should not make the cache download it.
            None => {
                for name in [header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE, header::IF_RANGE] {
                    let lines = self
                        .request
                        .head
                        .headers
                        .get_all(&name)
                        .iter()
                        .filter(|_| name != header::IF_RANGE || range.is_some());
                    for line in lines {
                        call.headers.append(&name, line.clone());
                    }
                }
            }
        }
        call
    }

    fn arrival(&self, reply: &Reply) -> Arrival {
        let (asked_at, received_at) = (reply.asked_at, reply.received_at);
        Arrival {
            asked_at,
            received_at,
            hop_lifetime: reply.redirects.lifetime,
            with_cookie: self.request.head.has_cookie,
        }
    }

    fn may_store(&self, head: &Head, reply: &Reply) -> bool {
        let request_head = &self.request.head;
        // A redirect given to a known user may be all that guards a target which calls itself public.
        let by_own_redirect = reply.redirects.private
            || (reply.redirects.resolved_url.is_some() && request_head.authorised);
        let allowed = match storable::check(request_head, head, self.request.rules()) {
            // What is asked for by name is of use offline, if at no other time.
            Err(Unstorable::NeverReusable) => {
                matches!(self.request.purpose, Purpose::Pin | Purpose::Read)
            }
            checked => checked.is_ok(),
        };
        allowed && (request_head.credential.is_some() || !by_own_redirect)
    }

    pub async fn run(&self) -> Result<Fetched, Failure> {
        let (request, tailored) = (&self.request, self.form != Form::AsSent);
        let mut range = self.first_range(self.context.store.layout.payload());
        let mut stored = self.stored.clone();
        let mut support = RangeSupport::Unknown;
        request.origin.traffic.revalidations.add(stored.is_some().into());
        loop {
            let reply = request.origin.fetch(&self.call(range, stored.as_ref())).await?;
            let extent = match reply.status {
                StatusCode::OK | StatusCode::PARTIAL_CONTENT => {
                    Extent::of(reply.status, &reply.headers, range)
                }
                StatusCode::NO_CONTENT => Extent::Whole { length: Some(0) },
                _ => Extent::Whole { length: fields::content_length(&reply.headers) },
            };
            if let Some(spec) = range.filter(|_| tailored)
                && (extent == Extent::Unusable || refuses(&reply, spec))
            {
                range = None;
                support = RangeSupport::Refused;
                continue;
            }
            if let Some(old) = stored.take() {
                if is_same(request, &old, &reply, &extent) {
                    return self.renew(old, reply, extent);
                }
                if reply.status == StatusCode::NOT_MODIFIED {
                    // It confirms some other version, of which the cache has nothing.
                    self.context.store.remove(&old);
                    continue;
                }
                if reply.status.is_success()
                    || reply.status.is_redirection()
                    || is_gone(reply.status)
                {
                    self.context.store.remove(&old);
                }
            }
            if range.is_some()
                && matches!(extent, Extent::Whole { .. })
                && !request.head.headers.contains_key(header::IF_RANGE)
            {
                support = RangeSupport::Ignored;
            }
            return self.admit(
                reply,
                extent,
                if tailored { Forwarded::Tailored(range) } else { Forwarded::AsSent },
                support,
            );
        }
    }

    /// One confirmation renews the whole object.
    fn renew(
        &self,
        version: VersionHandle,
        reply: Reply,
        extent: Extent,
    ) -> Result<Fetched, Failure> {
        let head =
            version.head.load().updated(&reply.headers, self.arrival(&reply), self.request.rules());
        let mut own_headers = own_headers(&reply.headers, &head);
        let shareable = self.may_store(&head, &reply) && version.selector().covers(&head.headers);
        if shareable {
            self.context.store.update_head(&version, head);
        } else {
            // Other requests may still hold the version, so these headers stay out of it.
            self.context.store.remove(&version);
            own_headers.insert(header::AGE, (head.initial_age / 1000).into());
            own_headers.extend(head.headers);
        }
        let status = reply.status;
        if status != StatusCode::NOT_MODIFIED
            && !self.request.is_head()
            && !version.has(&extent.span())
        {
            self.fills.adopt(
                &self.request,
                &version,
                RangeBody::new(reply, &extent),
                RangeSupport::Unknown,
            );
        }
        Ok(Fetched::Stored { version, status, own_headers, shareable })
    }

    fn admit(
        &self,
        reply: Reply,
        extent: Extent,
        asked: Forwarded,
        support: RangeSupport,
    ) -> Result<Fetched, Failure> {
        let (request, entry, status) = (&self.request, &self.entry, reply.status);
        let head = Head::new(status, &reply.headers, self.arrival(&reply), request.rules());
        let validator = Validator::of(&reply.headers, request.rules().validator)
            .filter(|_| head.status == StatusCode::OK);
        let length = extent.length().unwrap_or(UNKNOWN);
        let placeable = match extent {
            // A HEAD brings no bytes, so it is of use only if they can be joined to it later.
            _ if request.method == Method::HEAD => validator.is_some() && length != UNKNOWN,
            Extent::Whole { .. } => true,
            Extent::Part { .. } => length != UNKNOWN,
            Extent::Unusable => false,
        };
        // A passing error does not take the place of an object, whatever lifetime it claims.
        let displaces = self.stored.is_some() && is_transient_error(status);
        let fits = length == UNKNOWN || length <= self.context.store.layout.max_length();
        let selector =
            Selector::new(&request.head, &head.headers).filter(|_| self.may_store(&head, &reply));
        let Some(selector) = selector.clone().filter(|_| placeable && fits && !displaces) else {
            if selector.is_none() && status.is_success() && !request.head.is_personal() {
                entry.uncacheable_until.store(reply.received_at + UNCACHEABLE_MEMORY, Relaxed);
                self.context.store.keep_hot(entry);
            }
            return Ok(Fetched::Unstored { reply: Box::new(reply), asked });
        };
        entry.uncacheable_until.store(0, Relaxed);
        let own_headers = own_headers(&reply.headers, &head);
        let replaces =
            |old: &Version| old.selector().matches(&request.head, &old.head.load().headers);
        // A request that did not wait its turn may bring the very version that is stored.
        let twin = entry.find(|old| {
            old.role() == Role::Current
                && *old.selector() == selector
                && validator.is_some()
                && length != UNKNOWN
                && is_same_version(old, &reply, Some(length))
        });
        if let Some(twin) = twin {
            return self.renew(twin, reply, extent);
        }
        let integrity = Integrity {
            stated: digest::stated(&reply.headers, extent.is_all()),
            ..Integrity::default()
        };
        let description = Description { selector, validator, head, length, integrity };
        let version = self
            .context
            .store
            .admit(entry, self.generation, description, replaces)
            .map_err(Failure::local)?;
        if !request.is_head() && length > 0 {
            self.fills.adopt(request, &version, RangeBody::new(reply, &extent), support);
        }
        Ok(Fetched::Stored { version, status, own_headers, shareable: true })
    }
}

/// Whether an error is about ranges as such, and not about this range lying past the end.
fn refuses(reply: &Reply, asked: Spec) -> bool {
    let length = ContentRange::of(&reply.headers).and_then(|range| range.length);
    may_refuse_ranges(reply.status) && length.is_none_or(|length| asked.resolve(length).is_some())
}

/// Whether a reply confirms the stored version.
fn is_same(request: &Request, stored: &VersionHandle, reply: &Reply, extent: &Extent) -> bool {
    let (head, choice) = (stored.head.load(), request.rules().validator);
    match reply.status {
        StatusCode::NOT_MODIFIED => describes_stored(&head.headers, &reply.headers, choice),
        // §4.3.5, but only where there is a validator to go by.
        StatusCode::OK if request.is_head() => {
            [header::ETAG, header::LAST_MODIFIED]
                .iter()
                .any(|name| head.headers.contains_key(name) && reply.headers.contains_key(name))
                && head.status == StatusCode::OK
                && describes_stored(&head.headers, &reply.headers, choice)
                && extent.length().is_none_or(|length| length == stored.length())
        }
        StatusCode::OK | StatusCode::PARTIAL_CONTENT => {
            extent.length().is_some() && is_same_version(stored, reply, extent.length())
        }
        _ => false,
    }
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
