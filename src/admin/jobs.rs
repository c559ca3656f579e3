//! Prefetches, pins and the jobs that carry them out.

use axum::extract::{Path, Query, State};
use axum::{Extension, Json};
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::objects::Named;
use super::state::{Admin, Answer, Shared, bad_request};
use crate::cache::{Located, Problem, Purpose};
use crate::policy::range::{Ranges, Spec};
use crate::server::Peer;
use crate::upkeep::walk::{self, Choice, Selection};
use crate::upkeep::{self, JobInfo, JobKind, JobPermit, PinInfo};

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PrefetchRequest {
    /// Proxy paths or origin URLs.
    #[schema(min_items = 1, example = json!(["/film.mp4"]))]
    pub objects: Vec<String>,
    /// `FIRST-LAST` (inclusive), `FIRST-` or `-COUNT`, for each object.
    #[schema(pattern = "^([0-9]+-[0-9]*|-[0-9]+)$", example = "0-1048575")]
    pub range: Option<String>,
    /// Take each object as a collection: a prefix, a directory, a playlist or a Hub repository.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recursive: Option<Choice>,
    /// With `recursive`: only count, into each job's `total_objects` and `total_bytes`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub dry_run: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PinRequest {
    /// Proxy paths or origin URLs.
    #[schema(min_items = 1, example = json!(["/film.mp4"]))]
    pub objects: Vec<String>,
    /// Take each object as a collection: a prefix, a directory, a playlist or a Hub repository.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recursive: Option<Choice>,
    /// With `recursive`: only count, into each job's `total_objects` and `total_bytes`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub dry_run: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct JobList {
    pub jobs: Vec<JobInfo>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct PinList {
    pub pins: Vec<PinInfo>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Unpinned {
    pub object: String,
}

type Accepted = Result<(StatusCode, Json<JobList>), Problem>;

pub fn parse_range(text: &str) -> Result<Spec, Problem> {
    match Ranges::parse(&format!("bytes={text}")).unwrap_or_default().0[..] {
        [spec] => Ok(spec),
        _ => Err(bad_request("write one range as FIRST-LAST, inclusive, such as 0-1023")),
    }
}

fn check_recursion(choice: Option<&Choice>, is_dry_run: bool) -> Result<(), Problem> {
    const MOST: usize = 256;
    let Some(Choice { include, exclude, .. }) = choice else {
        return if is_dry_run { Err(bad_request("dry_run needs recursive")) } else { Ok(()) };
    };
    if include.len() + exclude.len() > MOST
        || include.iter().chain(exclude).any(|pattern| pattern.len() > MOST)
    {
        return Err(bad_request(format!(
            "give at most {MOST} patterns, of at most {MOST} bytes each"
        )));
    }
    Ok(())
}

impl Admin {
    /// A caller is a TCP client's address, or the socket.
    async fn enqueue(
        &self,
        objects: &[String],
        caller: Peer,
    ) -> Result<Vec<(Located, JobPermit)>, Problem> {
        if objects.is_empty() {
            return Err(bad_request("name at least one object"));
        }
        self.ready().await?;
        let tickets = self.upkeep.jobs.tickets(&caller.to_string(), objects.len())?;
        objects
            .iter()
            .zip(tickets)
            .map(|(object, permit)| Ok((self.engine.locate(object)?, permit)))
            .collect()
    }
}

/// Fetch objects, or a range of each, behind live readers
///
/// Each object becomes a job. All are accepted or none; a full queue gives 429.
#[utoipa::path(post, path = "/v1/prefetch", request_body = PrefetchRequest, responses((status = ACCEPTED, description = "The jobs", body = JobList)))]
pub async fn prefetch(
    State(admin): Shared,
    Extension(peer): Extension<Peer>,
    Json(request): Json<PrefetchRequest>,
) -> Accepted {
    let range = request.range.as_deref().map(parse_range).transpose()?;
    check_recursion(request.recursive.as_ref(), request.dry_run)?;
    if range.is_some() && request.recursive.is_some() {
        return Err(bad_request("a collection is fetched whole; leave out the range"));
    }
    let start = |(object, permit): (Located, JobPermit)| {
        if let Some(choice) = request.recursive.clone() {
            return walk::prefetch(
                &admin.engine,
                &object,
                choice,
                JobKind::Prefetch,
                request.dry_run,
                permit,
            )
            .info();
        }
        upkeep::prefetch(
            &admin.engine,
            object.request(range, Purpose::Prefetch, HeaderMap::new()),
            permit,
        )
        .info()
    };
    let jobs = admin.enqueue(&request.objects, peer).await?.into_iter().map(start).collect();
    Ok((StatusCode::ACCEPTED, Json(JobList { jobs })))
}

/// Keep objects available offline
///
/// The pins survive a restart from this answer on. The job of one that cannot fit fails with the numbers.
#[utoipa::path(post, path = "/v1/pins", request_body = PinRequest, responses((status = ACCEPTED, description = "The jobs", body = JobList)))]
pub async fn pin(
    State(admin): Shared,
    Extension(peer): Extension<Peer>,
    Json(request): Json<PinRequest>,
) -> Accepted {
    check_recursion(request.recursive.as_ref(), request.dry_run)?;
    let (objects, pins) = (admin.enqueue(&request.objects, peer).await?, &admin.upkeep.pins);
    let mut jobs = Vec::new();
    match request.recursive {
        None => jobs = pins.pin(objects).await?,
        Some(choice) => {
            for (root, permit) in objects {
                let choice = choice.clone();
                jobs.push(if request.dry_run {
                    walk::prefetch(&admin.engine, &root, choice, JobKind::Pin, true, permit)
                } else {
                    let selection = Selection { choice, ..Selection::default() };
                    pins.collections().await.pin(root, selection, permit).await?
                });
            }
        }
    }
    let jobs = jobs.iter().map(|job| job.info()).collect();
    Ok((StatusCode::ACCEPTED, Json(JobList { jobs })))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct PinQuery {
    /// If true, only collections.
    #[param(nullable = false)]
    collections: Option<bool>,
    /// Only pins at or below this proxy path or origin URL.
    #[param(nullable = false)]
    below: Option<String>,
}

/// The pins
#[utoipa::path(get, path = "/v1/pins", params(PinQuery), responses((status = OK, description = "The pins", body = PinList)))]
pub async fn pins(State(admin): Shared, Query(query): Query<PinQuery>) -> Answer<PinList> {
    admin.ready().await?;
    let mut pins = match query.collections {
        Some(true) => admin.upkeep.pins.collections().await.list(),
        _ => admin.upkeep.pins.list().await,
    };
    if let Some(root) = query.below {
        let root = admin.engine.locate(&root).map_or(root, |root| root.name());
        pins.retain(|pin| crate::config::below(&pin.object, root.trim_end_matches('/')).is_some());
    }
    Ok(Json(PinList { pins }))
}

/// Let a pinned object be evicted again
#[utoipa::path(delete, path = "/v1/pins", params(Named), responses((status = OK, description = "It was pinned", body = Unpinned)))]
pub async fn unpin(
    State(admin): Shared,
    Query(Named { object }): Query<Named>,
) -> Answer<Unpinned> {
    admin.ready().await?;
    let pins = &admin.upkeep.pins;
    let was_pinned = pins.unpin_named(&object).await?
        || match admin.engine.locate(&object) {
            // A recording's name need not be a path.
            Err(_) if !object.trim().is_empty() && !object.contains('/') => false,
            located => pins.unpin(&located?).await?,
        };
    if !was_pinned {
        let name = admin.engine.locate(&object).map_or(object.clone(), |located| located.name());
        if let Some(holder) = pins.collections().await.holder_of(&name) {
            return Err(Problem::new(
                StatusCode::CONFLICT,
                format!("{object} is part of the pin {holder}; unpin that"),
            ));
        }
        return Err(Problem::new(StatusCode::NOT_FOUND, format!("{object} is not pinned")));
    }
    Ok(Json(Unpinned { object }))
}

#[derive(Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct JobQuery {
    /// Only jobs from this id on.
    #[param(nullable = false)]
    pub from: Option<u64>,
}

/// The jobs that wait or run, and the last 2048 that ended
#[utoipa::path(get, path = "/v1/jobs", params(JobQuery), responses((status = OK, description = "The jobs, oldest first", body = JobList)))]
pub async fn jobs(State(admin): Shared, Query(query): Query<JobQuery>) -> Json<JobList> {
    Json(JobList {
        jobs: admin
            .upkeep
            .jobs
            .since(query.from.unwrap_or(0))
            .iter()
            .map(|job| job.info())
            .collect(),
    })
}

fn no_job(id: u64) -> Problem {
    Problem::new(StatusCode::NOT_FOUND, format!("there is no job {id}"))
}

/// One job's progress
#[utoipa::path(get, path = "/v1/jobs/{id}", params(("id" = u64, Path)), responses((status = OK, description = "The job", body = JobInfo)))]
pub async fn job(State(admin): Shared, Path(id): Path<u64>) -> Answer<JobInfo> {
    Ok(Json(admin.upkeep.jobs.get(id).ok_or_else(|| no_job(id))?.info()))
}

/// Cancel a job, and with it a pin that was never whole
#[utoipa::path(delete, path = "/v1/jobs/{id}", params(("id" = u64, Path)), responses((status = OK, description = "The job, ended", body = JobInfo)))]
pub async fn cancel(State(admin): Shared, Path(id): Path<u64>) -> Answer<JobInfo> {
    let job = admin.upkeep.jobs.get(id).ok_or_else(|| no_job(id))?;
    if job.kind == JobKind::Pin && !job.is_over() {
        admin.upkeep.pins.cancel(&job).await?;
    }
    job.cancel().await;
    Ok(Json(job.info()))
}
