//! What `run`, `env` and `ca` ask of their server. These routes exist only on the owner's socket,
//! and are no part of the API.

use std::convert::Infallible;
use std::sync::Arc;

use axum::extract::State;
use axum::routing::post;
use axum::{Json, Router};
use bytes::Bytes;
use futures_util::{StreamExt, stream};

use super::state::Answer;
use crate::cache::Problem;
use crate::origin::Failure;
use crate::server::runs::{Grant, Runs, Summary, Surroundings, Wish};

pub const PREFIX: &str = "/local/";

pub fn routes(runs: Arc<Runs>) -> Router {
    Router::new()
        .route("/local/run", post(begin))
        .route("/local/run/end", post(end))
        .route("/local/idle", post(stop_if_idle))
        .route("/local/env", post(log_in))
        .route("/local/ca", post(replace_authority))
        .with_state(runs)
}

/// The answer is one line and no end, so that a run is over when its process has gone.
async fn begin(
    State(runs): State<Arc<Runs>>,
    Json(wish): Json<Wish>,
) -> Result<axum::body::Body, Problem> {
    let (grant, lease) = runs.begin(wish).await?;
    let line = Bytes::from(serde_json::to_string(&grant).map_err(Failure::local)? + "\n");
    let held = stream::once(async move {
        let _lease = lease;
        std::future::pending().await
    });
    Ok(axum::body::Body::from_stream(stream::iter([Ok::<_, Infallible>(line)]).chain(held)))
}

async fn end(State(runs): State<Arc<Runs>>, Json(password): Json<String>) -> Answer<Summary> {
    runs.end(&password).await.map(Json)
}

async fn log_in(
    State(runs): State<Arc<Runs>>,
    Json(surroundings): Json<Surroundings>,
) -> Answer<Grant> {
    runs.log_in(surroundings).await.map(Json)
}

async fn replace_authority(State(runs): State<Arc<Runs>>) -> Answer<()> {
    runs.replace_authority().await.map(Json)
}

async fn stop_if_idle(State(runs): State<Arc<Runs>>) -> Json<bool> {
    Json(runs.stop_if_idle())
}
