//! The queue of writes that have yet to reach their origin.

use axum::Json;
use axum::extract::{Query, State};
use axum::response::IntoResponse;
use http::header;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::objects::Named;
use super::state::{Answer, Shared};
use crate::cache::Problem;
use crate::upload::UploadInfo;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct UploadList {
    pub uploads: Vec<UploadInfo>,
    /// In the list of all: what else of the journal is lost, damaged or out of reach.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub problems: Vec<String>,
}

impl From<Vec<UploadInfo>> for UploadList {
    fn from(uploads: Vec<UploadInfo>) -> Self {
        Self { uploads, problems: Vec::new() }
    }
}

#[derive(Serialize, Deserialize, IntoParams, ToSchema)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct OneOrAll {
    /// A proxy path, an origin URL or an id. Without it, every upload.
    #[param(nullable = false)]
    pub object: Option<String>,
}

/// The paths with unsent writes, oldest first
#[utoipa::path(get, path = "/v1/uploads", operation_id = "uploads", params(OneOrAll), responses((status = OK, description = "The uploads", body = UploadList)))]
pub async fn list(State(admin): Shared, Query(which): Query<OneOrAll>) -> Answer<UploadList> {
    let mut list =
        UploadList::from(admin.upkeep.uploads.control().await.list(which.object.as_deref()));
    if which.object.is_none() {
        if admin.ready().await.is_ok() {
            list.problems.extend(admin.upkeep.pins.health_problem().await);
        }
        list.problems.extend(admin.engine.store.journal_faults());
    }
    Ok(Json(list))
}

/// Try waiting and parked uploads again now, on the same conditions
#[utoipa::path(post, path = "/v1/uploads/retry", request_body = OneOrAll, responses((status = OK, description = "The uploads", body = UploadList)))]
pub async fn retry(State(admin): Shared, Json(which): Json<OneOrAll>) -> Answer<UploadList> {
    Ok(Json(admin.upkeep.uploads.control().await.retry(which.object.as_deref()).await?.into()))
}

/// Send an upload whatever the origin holds, which is then lost
#[utoipa::path(post, path = "/v1/uploads/overwrite", request_body = Named, responses((status = OK, description = "The upload", body = UploadList)))]
pub async fn overwrite(State(admin): Shared, Json(named): Json<Named>) -> Answer<UploadList> {
    Ok(Json(admin.upkeep.uploads.control().await.overwrite(&named.object).await?.into()))
}

/// Give up a path's unsent writes, which are then lost
#[utoipa::path(delete, path = "/v1/uploads", params(Named), responses((status = OK, description = "What was discarded", body = UploadList)))]
pub async fn discard(State(admin): Shared, Query(named): Query<Named>) -> Answer<UploadList> {
    Ok(Json(vec![admin.upkeep.uploads.control().await.discard(&named.object).await?].into()))
}

/// The content that an upload would send
#[utoipa::path(get, path = "/v1/uploads/export", params(Named), responses((status = OK, description = "The bytes", content_type = "application/octet-stream")))]
pub async fn export(
    State(admin): Shared,
    Query(named): Query<Named>,
) -> Result<impl IntoResponse, Problem> {
    let (length, bytes) = admin.upkeep.uploads.control().await.export(&named.object).await?;
    Ok((
        [
            (header::CONTENT_TYPE, "application/octet-stream".to_owned()),
            (header::CONTENT_LENGTH, length.to_string()),
        ],
        axum::body::Body::from_stream(bytes),
    ))
}
