//! Responses that are multistatus documents.

use bytes::Bytes;
use futures_util::stream::{self, StreamExt, TryStreamExt};
use http::{HeaderValue, StatusCode, header};
use http_body::Frame;
use http_body_util::BodyExt;

use super::body::{Body, Response};
use super::problem::Problem;
use crate::origin::Failure;
use crate::policy::head::remove_body_digests;
use crate::policy::multistatus::{Editor, Rewriter};
use crate::policy::{fields, propfind};

/// An edited document up to this size is sent with its length, which some clients prefer.
const BUFFERED: usize = 1 << 20;

/// What becomes of a document that cannot be read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum IfUnreadable {
    PassOn,
    Fail,
}

/// `members` is their XML.
pub fn multistatus(members: &str) -> Response {
    let xml = propfind::document(members);
    let length = xml.len();
    let mut response = Response::new(Body::whole(xml));
    *response.status_mut() = StatusCode::MULTI_STATUS;
    let headers = response.headers_mut();
    headers
        .insert(header::CONTENT_TYPE, HeaderValue::from_static("application/xml; charset=utf-8"));
    headers.insert(header::CONTENT_LENGTH, length.into());
    response
}

fn unreadable() -> Failure {
    Failure::BadAnswer(
        "its listing is not XML in UTF-8, so unsent writes cannot be added to it".into(),
    )
}

pub async fn edit_multistatus(
    response: Response,
    editor: impl Editor + Send + 'static,
    if_unreadable: IfUnreadable,
) -> Response {
    if !fields::content_coding(response.headers()).is_empty() {
        return match if_unreadable {
            IfUnreadable::PassOn => response,
            IfUnreadable::Fail => Problem::from(unreadable()).response(),
        };
    }
    let (mut head, body) = response.into_parts();
    let status = body.status;
    let edit = move |state: Option<(Body, Rewriter<_>)>| async move {
        let Some((mut body, mut rewriter)) = state else { return Ok(None) };
        if let Some(frame) = body.frame().await {
            let broken = |error: std::io::Error| Failure::BadAnswer(error.to_string());
            let ready = rewriter.feed(&frame.map_err(broken)?.into_data().unwrap_or_default());
            return Ok(Some((ready, Some((body, rewriter)))));
        }
        match rewriter.finish() {
            (_, false) if if_unreadable == IfUnreadable::Fail => Err(unreadable()),
            (rest, _) => Ok(Some((rest, None))),
        }
    };
    let mut pieces = stream::try_unfold(Some((body, Rewriter::new(editor))), edit).boxed();
    let mut start = Vec::new();
    head.headers.remove(header::CONTENT_LENGTH);
    remove_body_digests(&mut head.headers);
    let mut body = loop {
        match pieces.next().await {
            Some(Ok(piece)) => start.extend(piece),
            Some(Err(failure)) => return Problem::from(failure).response(),
            None => {
                head.headers.insert(header::CONTENT_LENGTH, start.len().into());
                break Body::whole(start);
            }
        }
        if start.len() > BUFFERED {
            let all = stream::iter([Ok(start)]).chain(pieces);
            break Body::stream(all.map_ok(|piece| Frame::data(Bytes::from(piece))));
        }
    };
    body.status = status;
    Response::from_parts(head, body)
}
