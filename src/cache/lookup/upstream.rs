//! A miss or a revalidation: what the origin is asked, and how again if it will not have that.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{StatusCode, header};

use super::admit::{Answered, Fetched};
use super::twins;
use crate::cache::asking::AskingGuard;
use crate::cache::context::Context;
use crate::cache::fill::{Fills, RangeSupport};
use crate::cache::relay::Forwarded;
use crate::cache::request::Request;
use crate::clock;
use crate::origin::{Failure, OriginRequest, Reply};
use crate::policy::range::{ContentRange, Extent, Spec, may_refuse_ranges};
use crate::policy::validator::revalidation_headers;
use crate::policy::{content, fields};
use crate::store::{Entry, VersionHandle};

/// Reading past this many bytes costs about as much as another request.
const CHEAP_TO_SKIP: u64 = 1 << 20;
/// How long a second request is waited for, while the answer to the first is in hand.
const SECOND_REQUEST_WAIT: Duration = Duration::from_secs(2);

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
    pub _asking: AskingGuard,
    pub generation: u64,
    /// The version to revalidate.
    pub stored: Option<VersionHandle>,
    pub form: Form,
}

impl Upstream {
    pub async fn run(&self) -> Result<Fetched, Failure> {
        let origin = &self.request.origin;
        let (mut range, mut stored) = (self.first_range(), self.stored.as_ref());
        origin.traffic.revalidations.add(stored.is_some().into());
        let mut is_probe = self.expects_twin().await;
        if is_probe {
            range = Some(Spec::Bounded { first: 0, last: 0 });
        }
        let mut has_made_way = false;
        loop {
            let began = clock::now();
            let mut reply = origin.fetch(&self.call(range, stored)).await?;
            if matches!(reply.status.as_u16(), 429 | 503)
                && !std::mem::replace(&mut has_made_way, true)
                && Box::pin(self.fills.make_way(&self.request)).await
            {
                continue;
            }
            let has_twin = self
                .has_twin(content::digest_of(&reply.headers), self.extent(&reply, range).length())
                .await;
            let is_for_probe =
                reply.status == StatusCode::PARTIAL_CONTENT || may_refuse_ranges(reply.status);
            if std::mem::take(&mut is_probe) && is_for_probe && !has_twin {
                range = self.first_range();
                continue;
            }
            if let Some(narrower) = self.range_without_overshoot(range, &reply)
                && let Some(part) = Box::pin(self.try_for_part(narrower, stored)).await
            {
                (reply, range) = (part, Some(narrower));
            }
            let extent = self.extent(&reply, range);
            if let Some(next) = self.range_to_try_next(range, &reply, &extent) {
                range = next;
                continue;
            }
            let asked = match self.form {
                Form::AsSent => Forwarded::AsSent,
                Form::Widened | Form::Whole => Forwarded::Tailored(range),
            };
            let support = self.evidence(range, &reply, &extent);
            let answered = Answered { reply, extent, asked, support, began, has_twin };
            match stored.take() {
                Some(old) if self.is_confirmed(old, &answered) => {
                    return Ok(self.renew(old.clone(), answered));
                }
                // It confirms some other version, of which the cache has nothing.
                Some(_) if answered.reply.status == StatusCode::NOT_MODIFIED => {}
                _ => return self.admit(answered).await,
            }
        }
    }

    /// Whether the content is probably here already. Then the origin is asked for one byte, which shows
    /// that this client may have the rest.
    async fn expects_twin(&self) -> bool {
        let request = &self.request;
        let revalidates = self
            .stored
            .as_ref()
            .is_some_and(|stored| stored.head.load().headers.contains_key(header::ETAG));
        if self.form != Form::Widened || request.is_head() || revalidates {
            return false;
        }
        let as_last_seen = || content::digest_of(&self.entry.find(|_| true)?.head.load().headers);
        let expected = content::named_by_url(request.target.as_str())
            .or(request.head.content_digest.clone())
            .or_else(as_last_seen);
        let Some(digest) = expected else { return false };
        Box::pin(twins::find(&self.context, request, digest)).await.is_some()
    }

    async fn has_twin(&self, digest: Option<Bytes>, length: Option<u64>) -> bool {
        let Some(digest) = digest.filter(|_| !self.request.is_head()) else { return false };
        let twin = Box::pin(twins::find(&self.context, &self.request, digest)).await;
        twin.is_some_and(|twin| Some(twin.length()) == length)
    }

    fn own_range(&self) -> Option<Spec> {
        self.request.head.ranges.0.first().copied()
    }

    fn first_range(&self) -> Option<Spec> {
        match self.form {
            Form::AsSent => self.own_range().filter(|_| self.request.head.ranges.0.len() == 1),
            Form::Widened => {
                self.own_range().map(|own| own.widen(self.context.store.layout.payload()))
            }
            Form::Whole => None,
        }
    }

    fn call(&self, range: Option<Spec>, stored: Option<&VersionHandle>) -> OriginRequest {
        let request = &self.request;
        if self.form == Form::AsSent {
            return request.as_sent(&self.context);
        }
        let mut call = request.for_range(&self.context, range);
        let mut own_conditions = Vec::from_iter(range.map(|_| header::IF_RANGE));
        match stored {
            // A 304 would use up a link that works once, and leave the gaps unfilled.
            Some(stored)
                if (request.has_ignored_query() || request.head.presigned)
                    && self.lacks_own_bytes(stored)
                    && content::digest_of(&stored.head.load().headers).is_none() => {}
            Some(stored) => {
                let head = stored.head.load();
                call.headers.extend(revalidation_headers(&head.headers, request.rules().validator));
                if !self.trusts_dates(stored) {
                    call.headers.remove(header::IF_MODIFIED_SINCE);
                }
                call.validators_of = Some(head.arrival.target.clone());
            }
            // With nothing stored, a client that has the object should not make the cache download it.
            None => own_conditions.extend([header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE]),
        }
        for name in own_conditions {
            for line in request.head.headers.get_all(&name) {
                call.headers.append(&name, line.clone());
            }
        }
        call
    }

    fn lacks_own_bytes(&self, stored: &VersionHandle) -> bool {
        let own =
            self.own_range().map_or(Some(0..stored.length()), |own| own.resolve(stored.length()));
        !self.request.is_head() && own.is_some_and(|own| !stored.has(&own))
    }

    fn extent(&self, reply: &Reply, range: Option<Spec>) -> Extent {
        let length = fields::content_length(&reply.headers);
        match reply.status {
            // Many servers count the body that they did not send.
            _ if self.request.is_head() && length == Some(0) => Extent::Whole { length: None },
            StatusCode::OK | StatusCode::PARTIAL_CONTENT => {
                Extent::of(reply.status, &reply.headers, range)
            }
            StatusCode::NO_CONTENT => Extent::Whole { length: Some(0) },
            _ => Extent::Whole { length },
        }
    }

    /// Where a large object may have come whole only because a range was widened past its end.
    fn range_without_overshoot(&self, asked: Option<Spec>, reply: &Reply) -> Option<Spec> {
        let (asked, own) = asked.zip(self.own_range())?;
        let Extent::Whole { length } = self.extent(reply, Some(asked)) else { return None };
        let overshot = length
            .is_none_or(|length| own.is_proper_part_of(length) && !asked.is_proper_part_of(length));
        let is_far = own.resolve(length.unwrap_or(u64::MAX))?.start > CHEAP_TO_SKIP;
        let narrower = asked.with_end_of(own);
        (reply.status == StatusCode::OK && overshot && is_far && narrower != asked)
            .then_some(narrower)
    }

    /// The reply in hand is kept meanwhile, as the link may work only once.
    async fn try_for_part(&self, range: Spec, stored: Option<&VersionHandle>) -> Option<Reply> {
        let call = self.call(Some(range), stored);
        let reply = tokio::time::timeout(SECOND_REQUEST_WAIT, self.request.origin.fetch(&call));
        reply.await.ok()?.ok().filter(|reply| reply.status == StatusCode::PARTIAL_CONTENT)
    }

    /// None if the reply stands. The widening may be all that the origin minds, so that goes first,
    /// and then the range.
    fn range_to_try_next(
        &self,
        asked: Option<Spec>,
        reply: &Reply,
        extent: &Extent,
    ) -> Option<Option<Spec>> {
        let (asked, own) = asked.zip(self.own_range()).filter(|_| self.form == Form::Widened)?;
        if *extent == Extent::Unusable || refuses_range(reply, asked) {
            let narrower = asked.with_end_of(own);
            return Some((narrower != asked).then_some(narrower));
        }
        // A link may be signed for one range, and a server may limit their size.
        let may_mind_widening = matches!(reply.status.as_u16(), 403 | 413 | 500);
        (may_mind_widening && asked != own).then_some(Some(own))
    }

    /// What the exchange has shown of the origin's ranges. Only one within the object shows anything.
    fn evidence(&self, asked: Option<Spec>, reply: &Reply, extent: &Extent) -> RangeSupport {
        let Extent::Whole { length } = *extent else { return RangeSupport::Unknown };
        let is_inner = |range: Spec| length.is_none_or(|length| range.is_proper_part_of(length));
        let is_unconditional = !self.request.head.headers.contains_key(header::IF_RANGE);
        match asked {
            _ if reply.status != StatusCode::OK => RangeSupport::Unknown,
            Some(Spec::From(0)) => RangeSupport::Unknown,
            Some(range) if is_inner(range) && is_unconditional => RangeSupport::Ignored,
            None if self.form == Form::Widened && self.own_range().is_some_and(is_inner) => {
                RangeSupport::Refused
            }
            _ => RangeSupport::Unknown,
        }
    }
}

/// Whether an error may be about the form of a range, and not about its lying past the end.
fn refuses_range(reply: &Reply, asked: Spec) -> bool {
    let length = ContentRange::of(&reply.headers).and_then(|range| range.length);
    may_refuse_ranges(reply.status) && length.is_none_or(|length| asked.resolve(length).is_some())
}
