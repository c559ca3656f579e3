//! The dashboard's files, built into the binary, and its address.

use std::sync::Arc;

use axum::extract::State;
use axum::routing::get;
use axum::{Json, Router};
use http::{StatusCode, header};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::state::{Admin, Answer, Shared};
use crate::cache::Problem;

/// The page shows text from origins, so nothing but its own files may run or load.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self' data:; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

macro_rules! asset {
    ($name:literal, $kind:expr) => {
        (concat!("/", $name), $kind, include_str!(concat!("dashboard/", $name)))
    };
}

const SCRIPT: &str = "text/javascript; charset=utf-8";

/// Path, media type, content.
const FILES: &[(&str, &str, &str)] = &[
    ("/", "text/html; charset=utf-8", include_str!("dashboard/index.html")),
    asset!("icon.svg", "image/svg+xml"),
    asset!("style.css", "text/css; charset=utf-8"),
    asset!("actions.js", SCRIPT),
    asset!("api.js", SCRIPT),
    asset!("dom.js", SCRIPT),
    asset!("flights.js", SCRIPT),
    asset!("format.js", SCRIPT),
    asset!("jobs.js", SCRIPT),
    asset!("main.js", SCRIPT),
    asset!("meter.js", SCRIPT),
    asset!("objects.js", SCRIPT),
    asset!("poll.js", SCRIPT),
    asset!("row.js", SCRIPT),
    asset!("space.js", SCRIPT),
    asset!("status.js", SCRIPT),
    asset!("theme.js", SCRIPT),
    asset!("token.js", SCRIPT),
    asset!("traffic.js", SCRIPT),
    asset!("uploads.js", SCRIPT),
    asset!("collections.js", SCRIPT),
];

pub fn serves(path: &str) -> bool {
    FILES.iter().any(|file| file.0 == path)
}

pub fn files() -> Router<Arc<Admin>> {
    FILES.iter().fold(Router::new(), |router, &(path, kind, content)| {
        router.route(
            path,
            get((
                [(header::CONTENT_TYPE, kind), (header::CONTENT_SECURITY_POLICY, POLICY)],
                content,
            )),
        )
    })
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct DashboardAddress {
    /// With the token in the fragment, which a browser never sends.
    pub url: String,
}

/// Where the dashboard is
#[utoipa::path(get, path = "/v1/dashboard", responses((status = OK, description = "Its address", body = DashboardAddress)))]
pub async fn address(State(admin): Shared) -> Answer<DashboardAddress> {
    let off = || {
        Problem::new(
            StatusCode::NOT_FOUND,
            "the dashboard needs a TCP listener; start the server with --admin-listen 127.0.0.1:7879",
        )
    };
    let (address, token) = admin.remote.as_ref().ok_or_else(off)?;
    let token = utf8_percent_encode(token.reveal(), NON_ALPHANUMERIC);
    Ok(Json(DashboardAddress {
        url: format!("{}/#token={token}", crate::server::reachable(address)),
    }))
}
