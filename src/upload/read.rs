//! GET and HEAD of a path with queued writes.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, HeaderValue, StatusCode, header};
use http_body::Frame;

use super::Uploads;
use super::barrier::await_none;
use super::record::{Content, Record};
use super::slot::{Pending, Slot};
use crate::cache::{
    Ask, Body, CacheStatus, Multipart, Outcome, Problem, Response, first_lacking,
    precondition_response, set_content_range, unsatisfiable,
};
use crate::policy::conditional::{self, Verdict};
use crate::policy::date;
use crate::policy::range::Span;

pub fn local_headers(record: &Record, content: &Content) -> HeaderMap {
    let mut headers = content.header_map();
    let stamps = [
        (header::ETAG, record.etag.clone()),
        (header::LAST_MODIFIED, date::format(record.last_accepted / 1000)),
    ];
    headers
        .extend(stamps.into_iter().filter_map(|(name, value)| Some((name, value.parse().ok()?))));
    // The origin has yet to agree, so nothing downstream should count on this.
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    headers.insert(header::CONTENT_LENGTH, content.length.into());
    headers
}

/// Whether a read failed only because delivery took its clean parts away, and a newer state stands.
pub async fn is_overtaken(slot: &Arc<Slot>, read: &Arc<Pending>, problem: &Problem) -> bool {
    let record = &read.record;
    if !record.has_gaps() {
        return false;
    }
    let is_newest = || slot.pending().is_some_and(|newest| Arc::ptr_eq(&newest, read));
    // The origin's other version may be an upload from here whose answer has yet to come.
    if problem.status == StatusCode::CONFLICT
        && record.parked.is_none()
        && !record.attempts.is_empty()
    {
        await_none(|| Vec::from_iter(is_newest().then(|| slot.clone()))).await;
    }
    let _settled = slot.change().await;
    !is_newest()
}

impl Uploads {
    pub(super) async fn respond(
        &self,
        ask: &Ask,
        slot: &Slot,
        pending: Arc<Pending>,
    ) -> Result<Response, Problem> {
        let (record, request, hit) =
            (&pending.record, &ask.request, CacheStatus::from(Outcome::Hit));
        let content = record
            .content
            .as_ref()
            .ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, "the object has been deleted"))?;
        let mut headers = local_headers(record, content);
        let verdict = conditional::judge(&request.headers, &headers);
        if let Some(response) = precondition_response(verdict, &headers) {
            return Ok(hit.stamp(response));
        }
        let partial = verdict == Verdict::Proceed && !request.ranges.0.is_empty();
        let spans = if partial {
            request.ranges.resolve(content.length).into_vec()
        } else {
            vec![Span { start: 0, end: content.length }]
        };
        let multipart = match &spans[..] {
            [] => return Ok(hit.stamp(unsatisfiable(content.length))),
            [span] => {
                partial.then(|| set_content_range(&mut headers, span, content.length));
                None
            }
            _ => Some(Multipart::new(&mut headers, &spans, content.length)?),
        };
        let (mut response, mut outcome) = (Response::default(), Outcome::Hit);
        if !ask.is_head() {
            let composer = self.composer(
                slot,
                &pending,
                self.base(slot, &pending, &record.replaces, &spans).await?,
            );
            let mut gaps = spans.iter().flat_map(|span| content.extents.gaps(span));
            if composer
                .base
                .as_ref()
                .is_some_and(|base| gaps.any(|gap| first_lacking(base, &gap).is_some()))
            {
                outcome = Outcome::Partial;
            }
            let ending = stream::iter(multipart.as_ref().map(|multipart| Ok(multipart.ending())));
            let part = move |span: Span| {
                stream::iter(multipart.as_ref().map(|multipart| Ok(multipart.before(&span))))
                    .chain(composer.stream(span))
            };
            *response.body_mut() =
                Body::stream(stream::iter(spans).flat_map(part).chain(ending).map_ok(Frame::data));
        }
        *response.status_mut() = if partial { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK };
        *response.headers_mut() = headers;
        Ok(CacheStatus::from(outcome).stamp(response))
    }
}
