//! Finding all the files of a collection, and fetching them.
//!
//! Each kind of collection has a module that adds what it finds to a [`Walker`], which applies the
//! selection and the limits.

mod bucket;
mod directory;
mod hub;
mod members;
mod page;
mod playlist;
mod walker;

use std::sync::Arc;

use http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::jobs::{Job, JobKind, JobPermit};
use crate::cache::{Engine, Located, Problem, Purpose};
use crate::policy::hub::Repository;
use crate::policy::playlist::has_playlist_name;
pub use members::{Keeper, fetch};
pub use walker::{Document, Facts, Member, Plan};
use walker::{Walker, probe};

/// Which of a collection's files are wanted.
#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Choice {
    /// Patterns with `*` and `?`, for a file's path below the root or for its name. With any, only files that match one.
    pub include: Vec<String>,
    /// Files and folders to leave out.
    pub exclude: Vec<String>,
    /// Of a playlist: `best`, `worst`, a height such as `720p`, a bandwidth or a name.
    pub rendition: Option<String>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Selection {
    /// A proxy path.
    pub root: String,
    pub choice: Choice,
}

pub async fn plan(
    engine: &Arc<Engine>,
    selection: &Selection,
    purpose: Purpose,
    job: &Job,
) -> Result<Plan, Problem> {
    engine.store.ready().await;
    let mut walker = Walker::new(engine, &selection.choice, purpose);
    let is_playlist = explore(&mut walker, engine.locate(&selection.root)?).await?;
    if selection.choice.rendition.is_some() && !is_playlist {
        return Err(Problem::new(StatusCode::BAD_REQUEST, "only a playlist has renditions"));
    }
    walker.finish(job)
}

/// True if the root is a playlist.
async fn explore(walker: &mut Walker<'_>, root: Located) -> Result<bool, Problem> {
    let (path, url) = (root.target.path(), root.url());
    if has_playlist_name(path) {
        let first = walker.read(&root).await?;
        return playlist::walk(walker, first).await.map(|()| true);
    }
    if root.origin.s3().is_some() {
        return bucket::walk(walker, &root).await.map(|()| false);
    }
    let repository = Repository::named_by(&url);
    let names_revision = url.contains("/tree/") || url.contains("/resolve/");
    if let Some(repository) = repository.as_ref().filter(|_| names_revision)
        && hub::walk(walker, &root, repository).await?
    {
        return Ok(false);
    }
    if let Some(repository) = repository.as_ref().filter(|_| !names_revision && path.ends_with('/'))
        && hub::may_be_home(walker, &root).await
        && hub::walk(walker, &root, repository).await?
    {
        return Ok(false);
    }
    if !path.ends_with('/') {
        // Only its answer tells what it is.
        match walker.glance(&root).await {
            Ok(Some(first)) if playlist::is_playlist(&first) => {
                return playlist::walk(walker, first).await.map(|()| true);
            }
            Ok(Some(page)) if page.object.target.path().ends_with('/') => {
                // `/latest/` may lead to `/v2/` as `/latest` does, and is what clients will ask below.
                let (own, found) = (walker.below(&root, "/")?, page.object.clone());
                let leads_there = own.target != found.target
                    && probe(walker.engine, &own)
                        .await
                        .is_ok_and(|(end, _)| end.target == found.target);
                let folder = if leads_there { own } else { found };
                walker.plan.documents.push(page);
                return directory::walk(walker, &folder).await.map(|()| false);
            }
            _ => {}
        }
        if let Some(repository) = repository.as_ref().filter(|_| !names_revision)
            && hub::walk(walker, &root, repository).await?
        {
            return Ok(false);
        }
    }
    let folder = walker.below(&root, if path.ends_with('/') { "" } else { "/" })?;
    match directory::walk(walker, &folder).await {
        Err(problem)
            if !path.ends_with('/') && problem.status.is_client_error() && walker.is_empty() =>
        {
            walker.add_lone_file(root)?
        }
        Err(mut problem)
            if names_revision && repository.is_some() && problem.status.is_client_error() =>
        {
            problem.detail += ", and it is no repository and revision that a Hub there knows";
            return Err(problem);
        }
        walked => walked?,
    }
    Ok(false)
}

/// Fetches a collection, or with `is_dry_run` only counts it.
pub fn prefetch(
    engine: &Arc<Engine>,
    root: &Located,
    choice: Choice,
    kind: JobKind,
    is_dry_run: bool,
    permit: JobPermit,
) -> Arc<Job> {
    let (engine, selection) = (engine.clone(), Selection { root: root.target.to_string(), choice });
    permit.start(kind, root.name(), move |job| async move {
        let members = plan(&engine, &selection, Purpose::Prefetch, &job).await?.members;
        if is_dry_run {
            return members::measure(&engine, members, &job).await;
        }
        fetch(&engine, members, &members::Cached, &job).await
    })
}
