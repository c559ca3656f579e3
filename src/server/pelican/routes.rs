//! The prestage and evict routes.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use http_body::Frame;

use crate::cache::{Body, Engine, Located, Problem, Purpose, Response, encode_typed};
use crate::config::split_url;
use crate::policy::path;
use crate::policy::request::fingerprint;
use crate::policy::scope::Action;
use crate::server::access::{Grant, Guards, take_token};
use crate::server::listen::Peer;
use crate::upkeep::{self, JobInfo, JobState, Upkeep};

const REPORT_EVERY: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub struct Routes<'a> {
    pub engine: &'a Arc<Engine>,
    pub upkeep: &'a Upkeep,
    pub guards: &'a Guards,
}

impl Routes<'_> {
    /// None where the request is for neither route.
    pub async fn answer(self, head: &mut Parts, peer: Peer) -> Option<Response> {
        let route = head.uri.path().strip_prefix("/pelican/api/v1.0/")?;
        let answer = match (route, head.method.as_str()) {
            ("prestage", "GET") => prestage(self, head, peer).await,
            ("evict", "GET" | "POST" | "DELETE") => evict(self, head).await,
            _ => return None,
        };
        Some(answer.unwrap_or_else(|problem| problem.response()))
    }
}

fn parameter(head: &Parts, name: &str) -> Option<String> {
    path::parameter(&head.uri.query()?.replace('+', "%20"), name)
}

/// The object that `?path=` names, if the request's token allows `action` on it.
async fn authorised(
    routes: Routes<'_>,
    head: &mut Parts,
    action: Action,
) -> Result<Located, Problem> {
    let path = parameter(head, "path").filter(|path| path.starts_with('/'));
    let path = path.ok_or_else(|| {
        Problem::new(StatusCode::BAD_REQUEST, "give a federation path as ?path=/namespace/object")
    })?;
    let path = encode_typed(&path.replace('%', "%25").replace('?', "%3F"));
    let mut federations = routes
        .engine
        .origins
        .iter()
        .filter(|origin| origin.pelican().is_some())
        .map(|origin| &origin.namespace);
    let target = federations.find_map(|namespace| {
        namespace.proxy_path(&format!("pelican://{}{path}", split_url(namespace.source.base()).0))
    });
    let elsewhere = || Problem::new(StatusCode::NOT_FOUND, "this cache does not serve that path");
    let mut object = routes
        .engine
        .resolve(target.and_then(|target| target.parse().ok()).ok_or_else(elsewhere)?)?;
    let guard = routes
        .guards
        .of(&object.origin)
        .filter(|_| object.origin.pelican().is_some())
        .ok_or_else(elsewhere)?;
    let (token, _) = take_token(
        &mut head.headers,
        &mut head.uri.path_and_query().cloned().ok_or_else(elsewhere)?,
    );
    if guard.authorise(token.as_deref(), action, object.target.path()).await? != Grant::Public {
        object.token = token;
    }
    Ok(object)
}

fn text(body: Body) -> Response {
    let mut response = Response::new(body);
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

async fn prestage(routes: Routes<'_>, head: &mut Parts, peer: Peer) -> Result<Response, Problem> {
    let object = authorised(routes, head, Action::Read).await?;
    let caller = object
        .token
        .as_ref()
        .map_or_else(|| format!("anyone at {peer}"), |token| fingerprint(token.as_bytes()));
    let job = upkeep::prefetch(
        routes.engine,
        object.request(None, Purpose::Prefetch, HeaderMap::new()),
        routes.upkeep.jobs.permit(&caller)?,
    );
    let lines = stream::unfold((Some(job), Duration::ZERO), |(job, wait)| async move {
        let job = job?;
        let _ = tokio::time::timeout(wait, job.end()).await;
        let line = progress_line(job.info());
        let goes_on = line.starts_with("status");
        Some((Ok(Frame::data(Bytes::from(line))), (goes_on.then_some(job), REPORT_EVERY)))
    });
    Ok(text(Body::stream(lines)))
}

fn progress_line(info: JobInfo) -> String {
    match info.state {
        JobState::Queued => "status: queued\n".to_owned(),
        JobState::Running => format!("status: active,offset={}\n", info.done_bytes),
        JobState::Done => "success: ok\n".to_owned(),
        JobState::Failed | JobState::Cancelled => {
            let status = info
                .error_status
                .and_then(|code| StatusCode::from_u16(code).ok())
                .unwrap_or(StatusCode::SERVICE_UNAVAILABLE);
            let message = info.error.unwrap_or("cancelled".into()).replace(char::is_control, " ");
            format!(
                "failure: {}({}): {message}\n",
                status.as_u16(),
                status.canonical_reason().unwrap_or("Error")
            )
        }
    }
}

async fn evict(routes: Routes<'_>, head: &mut Parts) -> Result<Response, Problem> {
    let prefix = authorised(routes, head, Action::Modify).await?;
    // Another namespace of this proxy below that path has rules of its own.
    let is_below = |other: &&Arc<crate::origin::Origin>| {
        other.namespace.prefix.len() > prefix.origin.namespace.prefix.len()
            && crate::config::below(
                &other.namespace.prefix,
                prefix.target.path().trim_end_matches('/'),
            )
            .is_some()
    };
    if routes.engine.origins.iter().any(|other| is_below(&other)) {
        return Err(Problem::new(
            StatusCode::FORBIDDEN,
            "other namespaces lie below that path; give a longer one",
        ));
    }
    let immediate = parameter(head, "immediate").as_deref() == Some("true");
    let evicted = upkeep::evict(routes.engine, prefix.target.as_str(), true, !immediate).await?;
    Ok(text(Body::whole(format!(
        "{} {} objects\n",
        if immediate { "evicted" } else { "marked" },
        evicted.objects
    ))))
}
