//! PROPFIND at depth 0, from what the cache knows.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use quick_xml::escape::escape;

use crate::cache::{Body, Engine, Located, Purpose, Request, Response};
use crate::policy::fields;

/// None where the request is another, or the origin must be asked.
pub async fn from_cache(engine: &Arc<Engine>, request: &Request) -> Option<Response> {
    (request.method == "PROPFIND" && fields::text(&request.head.headers, "depth") == Some("0"))
        .then_some(())?;
    let only_cached =
        HeaderMap::from_iter([(header::CACHE_CONTROL, HeaderValue::from_static("only-if-cached"))]);
    let located =
        Located { origin: request.origin.clone(), target: request.target.clone(), token: None };
    let head = Request {
        method: Method::HEAD,
        ..Arc::into_inner(located.request(None, Purpose::Read, only_cached))?
    };
    let known =
        Some(engine.answer(head, None).await).filter(|known| known.status() == StatusCode::OK)?;
    let property = |name: &str, from| {
        fields::text(known.headers(), from)
            .map(|value| format!("<D:{name}>{}</D:{name}>", escape(value)))
    };
    let optional = [
        property("getlastmodified", header::LAST_MODIFIED),
        property("getetag", header::ETAG),
        property("getcontenttype", header::CONTENT_TYPE),
    ];
    let xml = format!(
        "<?xml version=\"1.0\" encoding=\"utf-8\"?>\n<D:multistatus xmlns:D=\"DAV:\"><D:response><D:href>{}</D:href><D:propstat><D:prop>\
        <D:resourcetype/>{}{}</D:prop><D:status>HTTP/1.1 200 OK</D:status></D:propstat></D:response></D:multistatus>\n",
        escape(request.target.path()),
        property("getcontentlength", header::CONTENT_LENGTH)?,
        optional.into_iter().flatten().collect::<String>(),
    );
    let mut response = Response::new(Body::whole(xml));
    *response.status_mut() = StatusCode::MULTI_STATUS;
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static("application/xml; charset=utf-8"));
    Some(known.body().status.stamp(response))
}
