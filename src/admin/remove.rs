//! Evicting and purging.

use axum::Json;
use axum::extract::State;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::state::{Answer, Shared};
use crate::cache::{Engine, Problem};
use crate::upkeep::{Evicted, evict as evict_objects, evict_matching};

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct EvictRequest {
    /// A proxy path or an origin URL.
    #[schema(example = "/film.mp4")]
    pub object: String,
    /// Take `object` as a prefix, which matches on whole path segments.
    #[serde(default)]
    pub prefix: bool,
    /// Take `object` as a pattern with `*` and `?`, for a whole name.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub pattern: bool,
    /// Remove nothing now, but have it go first when room is needed.
    #[serde(default)]
    pub mark: bool,
}

/// Remove an object with all its variants, or all under a prefix
///
/// The answer comes when the removal would survive a restart. Pinned objects stay.
#[utoipa::path(post, path = "/v1/evict", request_body = EvictRequest, responses((status = OK, description = "What went", body = Evicted)))]
pub async fn evict(State(admin): Shared, Json(request): Json<EvictRequest>) -> Answer<Evicted> {
    admin.ready().await?;
    if request.pattern {
        let matches = admin.pattern_matcher(&request.object, request.prefix)?;
        return Ok(Json(evict_matching(&admin.engine, matches, request.mark).await?));
    }
    let evicted =
        evict_objects(&admin.engine, &request.object, request.prefix, request.mark).await?;
    if !request.prefix && evicted.kept > 0 {
        return Err(Problem::new(
            StatusCode::CONFLICT,
            "that object is pinned or has unsent writes; unpin it, or wait for its upload",
        ));
    }
    Ok(Json(evicted))
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PurgeRequest {
    /// What may remain. Without it, each directory goes down to its low watermark.
    pub to_bytes: Option<u64>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Purged {
    pub freed_bytes: u64,
    /// More than was asked for where pins, readers or the empty index need it.
    pub used_bytes: u64,
}

/// Evict in the usual order, down to the low watermark or to a size
#[utoipa::path(post, path = "/v1/purge", request_body = PurgeRequest, responses((status = OK, description = "What went", body = Purged)))]
pub async fn purge(State(admin): Shared, Json(request): Json<PurgeRequest>) -> Answer<Purged> {
    let purge = move |engine: &Engine| {
        let store = &engine.store;
        let used = || store.directories().iter().map(|directory| directory.used_bytes).sum::<u64>();
        let before = used();
        store.purge(request.to_bytes);
        store.commit()?;
        let used_bytes = used();
        Ok(Json(Purged { freed_bytes: before.saturating_sub(used_bytes), used_bytes }))
    };
    admin.on_disk(purge).await
}
