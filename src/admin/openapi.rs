//! The routes, and the OpenAPI document that is made from their handlers.

use std::sync::Arc;

use axum::{Json, Router};
use serde::Serialize;
use serde_json::Value;
use utoipa::openapi::security::{HttpAuthScheme, HttpBuilder, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{ContentBuilder, Ref, ResponseBuilder};
use utoipa::{OpenApi, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::state::Admin;
use super::{check, dashboard, hash, jobs, objects, prometheus, remove, stats, uploads};

/// These hold no URLs. The dashboard's files are the same for every cache.
pub const OPEN_PATHS: [&str; 3] = ["/healthz", "/metrics", "/v1/stats"];

/// An error, as in RFC 9457.
#[derive(Serialize, ToSchema)]
struct Problem {
    r#type: String,
    title: String,
    status: u16,
    /// The cause, and often the cure.
    detail: String,
}

#[derive(OpenApi)]
#[openapi(
    info(title = "rangecache admin API"),
    components(schemas(Problem, crate::store::SortBy, check::ScanProgress))
)]
struct Frame;

pub fn routes() -> (Router<Arc<Admin>>, utoipa::openapi::OpenApi) {
    let (router, mut document) = OpenApiRouter::with_openapi(Frame::openapi())
        .routes(routes!(stats::health))
        .routes(routes!(prometheus::metrics))
        .routes(routes!(stats::stats))
        .routes(routes!(stats::disk_usage))
        .routes(routes!(stats::flights))
        .routes(routes!(objects::list))
        .routes(routes!(objects::show))
        .routes(routes!(check::verify))
        .routes(routes!(check::scan))
        .routes(routes!(hash::hash))
        .routes(routes!(remove::evict))
        .routes(routes!(remove::purge))
        .routes(routes!(jobs::prefetch))
        .routes(routes!(jobs::pins, jobs::pin, jobs::unpin))
        .routes(routes!(jobs::jobs))
        .routes(routes!(jobs::job, jobs::cancel))
        .routes(routes!(uploads::list, uploads::discard))
        .routes(routes!(uploads::retry))
        .routes(routes!(uploads::overwrite))
        .routes(routes!(uploads::export))
        .routes(routes!(dashboard::address))
        .routes(routes!(document))
        .split_for_parts();
    let bearer = SecurityScheme::Http(HttpBuilder::new().scheme(HttpAuthScheme::Bearer).build());
    document.components.get_or_insert_default().add_security_scheme("token", bearer);
    let problem = ContentBuilder::new().schema(Some(Ref::from_schema_name("Problem"))).build();
    let error = ResponseBuilder::new()
        .description("An error")
        .content("application/problem+json", problem)
        .build();
    for (path, item) in &mut document.paths.paths {
        for operation in [&mut item.get, &mut item.post, &mut item.delete].into_iter().flatten() {
            operation.tags = None;
            operation
                .responses
                .responses
                .extend(["4XX", "5XX"].map(|class| (class.to_owned(), error.clone().into())));
            if !OPEN_PATHS.contains(&path.as_str()) {
                operation.security =
                    Some(vec![SecurityRequirement::new("token", Vec::<String>::new())]);
            }
        }
    }
    (router, document)
}

/// This document
#[utoipa::path(get, path = "/openapi.json", responses((status = OK, description = "OpenAPI 3.1", body = Object)))]
async fn document() -> Json<Value> {
    Json(published())
}

fn published() -> Value {
    let mut document = serde_json::json!(routes().1);
    widen_unsigned(&mut document);
    document
}

/// utoipa calls a `u64` an `int64` with a minimum of 0, which is only half of its range.
fn widen_unsigned(value: &mut Value) {
    if value["format"] == "int64" && value["minimum"] == 0 && value["maximum"].is_null() {
        value["format"] = "uint64".into();
        value["maximum"] = u64::MAX.into();
    }
    match value {
        Value::Object(fields) => fields.values_mut().for_each(widen_unsigned),
        Value::Array(items) => items.iter_mut().for_each(widen_unsigned),
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_checked_in_document_matches_the_handlers() {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/openapi/admin.json");
        let made = format!("{:#}\n", super::published());
        if std::env::var_os("REGENERATE").is_some() {
            std::fs::write(path, &made).unwrap();
        }
        assert!(
            std::fs::read_to_string(path).unwrap() == made,
            "openapi/admin.json is out of date; run REGENERATE=1 cargo test"
        );
    }
}
