//! Fetching or measuring the files that a walk has found, several at a time.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::{StreamExt, TryStreamExt, stream};
use http::StatusCode;

use super::walker::{Member, naming, probe, request};
use crate::cache::{Engine, Located, OpenObject, Problem, Purpose};
use crate::config::show_size;
use crate::origin::Failure;
use crate::policy::fields;
use crate::policy::storable::is_gone;
use crate::store::UNKNOWN;
use crate::upkeep::jobs::Job;
use crate::upkeep::prefetch::{RESTARTS, Reached, check_room, reach};

/// What becomes of each file besides being stored.
pub trait Keeper: Sync {
    const PURPOSE: Purpose;

    fn before(&self, _: &OpenObject) -> impl Future<Output = Result<(), Problem>> + Send {
        async { Ok(()) }
    }

    /// For a link that leads nowhere.
    fn absent(&self, _: &Located) {}

    /// False if the file must be fetched again.
    fn after(
        &self,
        _: Reached,
        _aliases: &[String],
    ) -> impl Future<Output = Result<bool, Problem>> + Send {
        async { Ok(true) }
    }
}

pub struct Cached;

impl Keeper for Cached {
    const PURPOSE: Purpose = Purpose::Prefetch;
}

/// False if the file proved to be absent, and may be.
fn outcome(member: &Member, outcome: Result<(), Problem>, job: &Job) -> Result<bool, Problem> {
    job.done_objects.fetch_add(1, Relaxed);
    match outcome {
        Ok(()) => Ok(true),
        Err(problem) if member.may_be_absent && is_gone(problem.status) => {
            job.absent_objects.fetch_add(1, Relaxed);
            Ok(false)
        }
        Err(problem) => Err(naming(&member.object, problem)),
    }
}

/// Which file met the limit is beside the point.
fn too_large(engine: &Engine, job: &Job) -> Problem {
    let (size, room) = (job.total.load(Relaxed), engine.store.room_to_keep());
    let detail = if size > room {
        format!(
            "it has at least {}, and the cache holds {}; raise max_size",
            show_size(size),
            show_size(room)
        )
    } else {
        format!(
            "it does not fit beside the other pins in the cache's {}; raise max_size, unpin something",
            show_size(room)
        )
    };
    Problem::new(StatusCode::INSUFFICIENT_STORAGE, detail + ", or use --exclude")
}

pub async fn fetch(
    engine: &Arc<Engine>,
    members: Vec<Member>,
    keeper: &impl Keeper,
    job: &Job,
) -> Result<(), Problem> {
    let fetch = |member: Member| async move {
        let fetched = fetch_one(engine, &member, keeper, job).await;
        if fetched.as_ref().is_err_and(|problem| problem.status == StatusCode::INSUFFICIENT_STORAGE)
        {
            return Err(too_large(engine, job));
        }
        if !outcome(&member, fetched, job)? {
            keeper.absent(&member.object);
        }
        Ok(())
    };
    stream::iter(members)
        .map(Ok)
        .try_for_each_concurrent(engine.config.prefetch_workers, fetch)
        .await
}

async fn fetch_one<K: Keeper>(
    engine: &Arc<Engine>,
    member: &Member,
    keeper: &K,
    job: &Job,
) -> Result<(), Problem> {
    let (mut counted, mut done) = (member.length.unwrap_or(0), 0);
    for _ in 0..RESTARTS {
        let reached = reach(engine, &request(&member.object, K::PURPOSE)).await?;
        reached.opened.origin_failure().map_or(Ok(()), Err)?;
        let version = reached.opened.version().clone();
        let mut reader = reached.opened.reader(0..version.length());
        let mut report = |at: u64| {
            let length = if version.length() == UNKNOWN { at } else { version.length() };
            job.total
                .fetch_add(length.wrapping_sub(std::mem::replace(&mut counted, length)), Relaxed);
            job.done.fetch_add(at.wrapping_sub(std::mem::replace(&mut done, at)), Relaxed);
        };
        report(0);
        check_room(engine, &(0..job.total.load(Relaxed)))?;
        keeper.before(&reached.opened).await?;
        match reader.warm(&mut report).await {
            Err(Failure::Changed) => continue,
            warmed => warmed?,
        }
        engine.fills.confirm_checksums(&version).await?;
        if keeper.after(reached, &member.aliases).await? {
            return Ok(());
        }
    }
    Err(Failure::Changed.into())
}

/// Asks for the lengths that no listing gave.
pub async fn measure(engine: &Arc<Engine>, members: Vec<Member>, job: &Job) -> Result<(), Problem> {
    let measure = |member: Member| async move {
        let length = match member.length {
            Some(_) => Ok(0),
            None => probe(engine, &member.object)
                .await
                .map(|(_, headers)| fields::content_length(&headers).unwrap_or(0)),
        };
        outcome(&member, length.map(|length| _ = job.total.fetch_add(length, Relaxed)), job)
            .map(drop)
    };
    stream::iter(members)
        .map(Ok)
        .try_for_each_concurrent(engine.config.prefetch_workers, measure)
        .await
}
