//! The admin API, which the command line and the dashboard both use.

pub mod check;
mod dashboard;
pub mod hash;
mod hash_cache;
pub mod jobs;
pub mod objects;
mod openapi;
mod prometheus;
pub mod remove;
mod runs;
mod state;
pub mod stats;
pub mod token;
pub mod uploads;

use std::sync::Arc;
use std::time::Instant;

use axum::Router;
use axum::body::Bytes;
use axum::extract::{FromRequest, Request};
use axum::middleware::{self, Next};
use axum::response::IntoResponse;
use http::{HeaderValue, StatusCode, header};
use http_body_util::{BodyExt, BodyStream};
use hyper::body::Incoming;
use serde_json::Value;
use tower_service::Service;

use crate::cache::{Body, Engine, Problem, Response};
use crate::origin::Failure;
use crate::server::runs::Runs;
use crate::server::{Handler, Peer};
use crate::upkeep::Upkeep;
use hash_cache::HashCache;
use state::Admin;
use token::Token;

pub const SOCKET_NAME: &str = "admin.sock";

#[derive(Clone)]
pub struct Api {
    admin: Arc<Admin>,
    routes: Router,
}

impl Api {
    pub fn new(engine: &Arc<Engine>, upkeep: Upkeep, remote: Option<(String, Token)>) -> Self {
        let admin = Arc::new(Admin {
            engine: engine.clone(),
            upkeep,
            remote,
            started: Instant::now(),
            hashes: HashCache::new(engine.config.hash_cache_entries),
            scans: Arc::new(tokio::sync::Semaphore::new(check::SCANS_AT_ONCE)),
        });
        let operations = openapi::routes().0.route_layer(middleware::from_fn(as_documented));
        Self { routes: operations.merge(dashboard::files()).with_state(admin.clone()), admin }
    }

    pub fn with_runs(self, runs: Arc<Runs>) -> Self {
        Self { routes: self.routes.merge(runs::routes(runs)), ..self }
    }

    fn admits(&self, request: &http::Request<Incoming>, peer: Peer) -> bool {
        let path = request.uri().path();
        if path.starts_with(runs::PREFIX) {
            return peer == Peer::Local;
        }
        // Only the cache's owner can open the socket.
        peer == Peer::Local
            || openapi::OPEN_PATHS.contains(&path)
            || dashboard::serves(path)
            || self.admin.remote.as_ref().is_some_and(|(_, token)| token.is_in(request.headers()))
    }
}

impl Handler for Api {
    const LOGGED: bool = false;

    async fn handle(&self, mut request: http::Request<Incoming>, peer: Peer) -> Response {
        if !self.admits(&request, peer) {
            return Problem::new(
                StatusCode::UNAUTHORIZED,
                "this needs the admin token as a bearer token; it is in the server's --admin-token-file",
            )
            .bare();
        }
        request.extensions_mut().insert(peer);
        let Ok(response) = self.routes.clone().call(request).await;
        let mut response = explained(response)
            .await
            .map(|body| Body::stream(BodyStream::new(body.map_err(Failure::local))));
        response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        response
            .headers_mut()
            .insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        response
    }
}

/// Where serde and JSON Schema disagree about a body, the schema decides. To serde, `1e9` is no
/// integer, and an array is a struct's fields in order, so that `[0]` would purge everything.
async fn as_documented(
    request: Request,
    next: Next,
) -> axum::response::Result<axum::response::Response> {
    let (head, body) = request.into_parts();
    let mut body = Bytes::from_request(Request::new(body), &()).await?;
    match serde_json::from_slice(&body) {
        Ok(Value::Array(_)) if head.method == http::Method::POST => {
            let detail = "the body must be a JSON object, not an array";
            return Err(Problem::new(StatusCode::UNPROCESSABLE_ENTITY, detail).into());
        }
        Ok(Value::Object(mut fields)) if fields.values().any(Value::is_f64) => {
            let is_u64 = |n: &f64| n.fract() == 0.0 && (0.0..u64::MAX as f64).contains(n);
            for field in fields.values_mut().filter(|field| field.is_f64()) {
                if let Some(whole) = field.as_f64().filter(is_u64) {
                    *field = (whole as u64).into();
                }
            }
            body = Value::Object(fields).to_string().into();
        }
        _ => {}
    }
    Ok(next.run(Request::from_parts(head, body.into())).await)
}

/// Gives axum's own refusals the form of all other errors.
async fn explained(response: axum::response::Response) -> axum::response::Response {
    let is_problem = response
        .headers()
        .get(header::CONTENT_TYPE)
        .is_some_and(|kind| kind == "application/problem+json");
    if is_problem || !response.status().is_client_error() {
        return response;
    }
    let (head, body) = response.into_parts();
    let text = body
        .collect()
        .await
        .map(|body| String::from_utf8_lossy(&body.to_bytes()).into_owned())
        .unwrap_or_default();
    let detail = if text.is_empty() {
        "there is no such operation; /openapi.json lists them".into()
    } else {
        text
    };
    let mut explained = Problem::new(head.status, detail).into_response();
    explained
        .headers_mut()
        .extend(head.headers.get(header::ALLOW).map(|allow| (header::ALLOW, allow.clone())));
    explained
}

impl IntoResponse for Problem {
    fn into_response(self) -> axum::response::Response {
        self.bare().map(axum::body::Body::new)
    }
}
