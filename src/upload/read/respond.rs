//! The response to a GET or HEAD of a path with queued writes.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, HeaderValue, StatusCode, header};
use http_body::Frame;

use super::base::find_base;
use super::compose::Composer;
use crate::cache::{
    Body, CacheStatus, Engine, Multipart, Outcome, Problem, Request, Response, first_lacking,
    precondition_response, set_content_range, unsatisfiable,
};
use crate::policy::conditional::{self, Verdict};
use crate::policy::date;
use crate::policy::range::Span;
use crate::store::VersionHandle;
use crate::upload::queue::{Content, PathQueue, Pending, Record};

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

pub fn deleted() -> Problem {
    Problem::new(StatusCode::NOT_FOUND, "the object has been deleted")
}

pub async fn respond(
    engine: &Arc<Engine>,
    request: &Request,
    path: &Arc<PathQueue>,
    pending: &Pending,
) -> Result<Response, Problem> {
    let record = &pending.record;
    let Some(content) = &record.content else {
        return Err(deleted());
    };
    let hit = CacheStatus::from(Outcome::Hit);
    let mut headers = local_headers(record, content);
    let verdict = conditional::judge(&request.head.headers, &headers);
    if let Some(response) = precondition_response(verdict, &headers) {
        return Ok(hit.stamp(response));
    }

    let mut response = Response::default();
    let mut spans = vec![Span { start: 0, end: content.length }];
    let mut multipart = None;
    if verdict == Verdict::Proceed && !request.head.ranges.0.is_empty() {
        *response.status_mut() = StatusCode::PARTIAL_CONTENT;
        spans = request.head.ranges.resolve(content.length).into_vec();
        match &spans[..] {
            [] => return Ok(hit.stamp(unsatisfiable(content.length))),
            [span] => set_content_range(&mut headers, span, content.length),
            _ => multipart = Some(Multipart::new(&mut headers, &spans, content.length)?),
        }
    }
    *response.headers_mut() = headers;
    if request.is_head() {
        return Ok(hit.stamp(response));
    }

    let base = find_base(engine, path, content, &record.replaces, &spans).await?;
    let must_fetch = base.as_ref().is_some_and(|base| lacks_clean_parts(base, content, &spans));
    let outcome = if must_fetch { Outcome::Partial } else { Outcome::Hit };
    *response.body_mut() = body(Composer::new(engine, path, pending, base), spans, multipart);
    Ok(CacheStatus::from(outcome).stamp(response))
}

fn lacks_clean_parts(base: &VersionHandle, content: &Content, spans: &[Span]) -> bool {
    let mut gaps = spans.iter().flat_map(|span| content.extents.gaps(span));
    gaps.any(|gap| first_lacking(base, &gap).is_some())
}

fn body(composer: Composer, spans: Vec<Span>, multipart: Option<Multipart>) -> Body {
    let ending = stream::iter(multipart.as_ref().map(|multipart| Ok(multipart.ending())));
    let part = move |span: Span| {
        stream::iter(multipart.as_ref().map(|multipart| Ok(multipart.before(&span))))
            .chain(composer.stream(span))
    };
    Body::stream(stream::iter(spans).flat_map(part).chain(ending).map_ok(Frame::data))
}
