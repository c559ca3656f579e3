//! The usual hit, answered without waiting for anything: a plain GET of one short span of a fresh,
//! complete version. Any other request, and any doubt, takes the long way.

use std::time::Instant;

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode, header};

use crate::cache::context::Context;
use crate::cache::request::{PieceSize, Request};
use crate::cache::respond::{
    BYTES, Body, CacheStatus, Outcome, Response, age_value, set_content_range,
};
use crate::clock;
use crate::metrics::Served;
use crate::policy::head::remove_body_digests;
use crate::policy::range::Span;
use crate::policy::reuse::{Occasion, Reuse};
use crate::store::{Store, VersionHandle};

/// Age, Content-Length, Content-Range, Accept-Ranges, Cache-Status and Via.
const ADDED_HEADERS: usize = 6;

pub fn answer(store: &Store, request: &Request) -> Option<Response> {
    let (request_head, began) = (&request.head, Instant::now());
    if request.method != Method::GET
        || request_head.conditional
        || request_head.wants_digest
        || request_head.directives.no_store
        || request_head.passes_through
        || request_head.is_verbatim()
    {
        return None;
    }
    let entry = Context::hot_entry(
        store,
        &request.origin,
        &request.origin.entry_name(request.target.as_str()),
    )?;
    let now = clock::now();
    let (version, reuse) = request.choose(&entry, Occasion::Lookup, now, |_| true)?;
    let (head, length) = (version.head.load(), version.length());
    let span = match request_head.ranges.0[..] {
        [] => 0..length,
        [spec] => spec.resolve(length)?,
        _ => return None,
    };
    if reuse != Reuse::Fresh
        || head.status != StatusCode::OK
        || !version.is_complete()
        || version.awaits_verification()
        || span.is_empty()
        || span.end - span.start > request.piece_size.0
    {
        return None;
    }
    let mut body = read(store, request, &version, &span, now)?;
    body.source = request.head.from_run.then(|| Box::new(version.clone()));
    request.count_served((span.end - span.start) as usize, true);

    let mut response = Response::new(body);
    let mut headers = HeaderMap::with_capacity(head.headers.len() + ADDED_HEADERS);
    for (name, value) in &head.headers {
        headers.append(name, value.clone());
    }
    headers.insert(header::AGE, age_value(head.age(now)));
    headers.insert(header::ACCEPT_RANGES, BYTES);
    if request_head.ranges.0.is_empty() {
        headers.insert(header::CONTENT_LENGTH, length.into());
    } else {
        *response.status_mut() = StatusCode::PARTIAL_CONTENT;
        set_content_range(&mut headers, &span, length);
        remove_body_digests(&mut headers);
    }
    *response.headers_mut() = headers;
    request.origin.traffic.requests[Served::Hit as usize].observe(began.elapsed());
    Some(CacheStatus::from(Outcome::Hit).stamp(response))
}

/// A span may lie across the edge between two of the memory tier's segments.
fn read(
    store: &Store,
    request: &Request,
    version: &VersionHandle,
    span: &Span,
    now: u64,
) -> Option<Body> {
    let (server, most) = (store.server(), request.piece_size.0.min(PieceSize::LARGEST.0));
    let read = |span: &Span| match span.end - span.start <= most {
        true => server.read_now(version, span, most),
        false => server.read_memory(version, span),
    };
    let first = read(span)?;
    let rest = span.start + first.bytes.len() as u64..span.end;
    let mut second = Bytes::new();
    if !rest.is_empty() {
        let piece =
            read(&rest).filter(|piece| piece.bytes.len() as u64 == rest.end - rest.start)?;
        server.record(version, rest.start, &piece, now);
        second = piece.bytes;
    }
    server.record(version, span.start, &first, now);
    Some(Body::pair(first.bytes, second))
}
