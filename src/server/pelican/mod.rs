//! What Pelican's clients expect of a cache. None of it exists without a federation.

mod routes;
mod stat;

use std::time::Duration;

use futures_util::stream;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use http_body::Frame;
use http_body_util::BodyExt;

use crate::cache::{Body, Engine, Problem, Request, Response};
use crate::origin::{TRANSFER_STATUS, Upload};
use crate::policy::fields;
pub use routes::Routes;

const DATA_PREFIX: &str = "/api/v1.0/cache/data/";

/// The proxy path for `/api/v1.0/cache/data/HOST/PATH`, where HOST is a configured federation.
pub fn data_path(engine: &Engine, target: &str) -> Option<String> {
    let (host, path) = target.strip_prefix(DATA_PREFIX)?.split_once('/')?;
    let url = format!(
        "pelican://{}/{path}",
        percent_encoding::percent_decode_str(host).decode_utf8_lossy().to_ascii_lowercase()
    );
    engine.origins.iter().find_map(|origin| origin.namespace.proxy_path(&url))
}

/// What a client's headers ask for.
pub struct ClientOptions {
    no_download: bool,
    timeout: Option<Duration>,
    status_trailer: bool,
}

impl ClientOptions {
    pub fn take(headers: &mut HeaderMap) -> Self {
        let mut take = |name: &str| {
            headers.remove(name).and_then(|value| value.to_str().ok().map(str::to_ascii_lowercase))
        };
        let no_download = take("x-pelican-nodownload");
        let status = take(TRANSFER_STATUS.as_str());
        let timeout = take("x-pelican-timeout");
        Self {
            no_download: no_download.as_deref() == Some("true"),
            timeout: timeout
                .and_then(|text| humantime::parse_duration(&text).ok())
                .filter(|timeout| !timeout.is_zero()),
            status_trailer: status.as_deref() == Some("true")
                && fields::list(headers, header::TE)
                    .any(|item| item.eq_ignore_ascii_case("trailers")),
        }
    }

    pub async fn answer(
        self,
        engine: &std::sync::Arc<Engine>,
        mut request: Request,
        upload: Option<Upload>,
    ) -> Response {
        request.head.directives.only_if_cached |= self.no_download;
        if let Some(known) = stat::from_cache(engine, &request).await {
            return known;
        }
        let has_body = request.method == Method::GET;
        let response = match (self.timeout, engine.answer(request, upload)) {
            (None, answer) => answer.await,
            (Some(limit), answer) => {
                tokio::time::timeout(limit, answer).await.unwrap_or_else(|_| {
                    Problem::new(
                        StatusCode::GATEWAY_TIMEOUT,
                        "there was no answer within X-Pelican-Timeout",
                    )
                    .response()
                })
            }
        };
        if self.status_trailer && has_body && response.status().is_success() {
            with_status_trailer(response)
        } else {
            response
        }
    }
}

/// This client reads how a transfer went from a trailer, so a failure is told there and not by an abort.
fn with_status_trailer(mut response: Response) -> Response {
    response.headers_mut().remove(header::CONTENT_LENGTH);
    response.headers_mut().insert(header::TRAILER, HeaderValue::from_static("X-Transfer-Status"));
    response.map(|body| {
        let status = body.status;
        let mut wrapped = Body::stream(stream::unfold(Some(body), |body| async {
            let mut body = body?;
            let verdict = loop {
                match body.frame().await {
                    Some(Ok(frame)) if frame.is_data() => return Some((Ok(frame), Some(body))),
                    Some(Ok(_)) => {}
                    Some(Err(error)) => {
                        break HeaderValue::try_from(format!("500: {error}"))
                            .unwrap_or(HeaderValue::from_static("500: failed"));
                    }
                    None => break HeaderValue::from_static("200: OK"),
                }
            };
            Some((Ok(Frame::trailers(HeaderMap::from_iter([(TRANSFER_STATUS, verdict)]))), None))
        }));
        wrapped.status = status;
        wrapped
    })
}
