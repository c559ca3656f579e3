//! The admin listener: health and usage.

use std::sync::Arc;

use axum::extract::State;
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};

use crate::cache::Engine;
use crate::server::Listener;

pub async fn serve(engine: Arc<Engine>, listener: Listener) {
    let routes = Router::new().route("/healthz", get(health)).route("/v1/stats", get(stats));
    if let Listener::Tcp(listener) = listener {
        let _ = axum::serve(listener, routes.with_state(engine)).await;
    }
}

async fn health(State(engine): State<Arc<Engine>>) -> Json<Value> {
    let reasons = engine.store.troubles();
    Json(json!({"status": if reasons.is_empty() { "ok" } else { "degraded" }, "reasons": reasons}))
}

async fn stats(State(engine): State<Arc<Engine>>) -> Json<Value> {
    let store = &engine.store;
    Json(
        json!({"loading": !store.is_ready(), "directories": store.directories(), "namespaces": store.namespaces()}),
    )
}
