//! PROPFIND at depth 0, from what the cache knows.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, Method, StatusCode, header};

use crate::cache::{Engine, Purpose, Request, Response, multistatus};
use crate::policy::propfind::{Member, Wanted};
use crate::policy::{date, fields};

/// None where the request is another, or the origin must be asked.
pub async fn from_cache(engine: &Arc<Engine>, request: &Request) -> Option<Response> {
    (request.method == "PROPFIND" && fields::text(&request.head.headers, "depth") == Some("0"))
        .then_some(())?;
    let only_cached =
        HeaderMap::from_iter([(header::CACHE_CONTROL, HeaderValue::from_static("only-if-cached"))]);
    let head = Request {
        method: Method::HEAD,
        ..Arc::into_inner(request.located().request(None, Purpose::Read, only_cached))?
    };
    let known =
        Some(engine.answer(head, None).await).filter(|known| known.status() == StatusCode::OK)?;
    let headers = known.headers();
    let member = Member {
        href: request.target.path(),
        length: Some(fields::content_length(headers)?),
        modified: date::of_header(headers, header::LAST_MODIFIED),
        etag: fields::text(headers, header::ETAG),
        content_type: fields::text(headers, header::CONTENT_TYPE),
    };
    let response = multistatus(&member.to_xml(&Wanted::All));
    Some(known.body().status.stamp(response))
}
