//! Fetching or measuring the files that a walk has found, several at a time.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::{StreamExt, TryStreamExt, stream};
use http::{Method, StatusCode};

use super::walker::{Member, naming, request};
use crate::cache::{Engine, OpenObject, Problem, Purpose, Request, Unavailable};
use crate::origin::Failure;
use crate::policy::fields;
use crate::store::UNKNOWN;
use crate::upkeep::jobs::Job;
use crate::upkeep::prefetch::{RESTARTS, Reached, check_room, follow, reach};

/// What becomes of each file besides being stored.
pub trait Keeper: Sync {
    const PURPOSE: Purpose;

    fn before(&self, _: &OpenObject) -> impl Future<Output = Result<(), Problem>> + Send {
        async { Ok(()) }
    }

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

fn outcome(member: &Member, outcome: Result<(), Problem>, job: &Job) -> Result<(), Problem> {
    job.done_objects.fetch_add(1, Relaxed);
    match outcome {
        Err(problem) if member.may_be_absent && problem.status == StatusCode::NOT_FOUND => Ok(()),
        outcome => outcome.map_err(|problem| naming(&member.object, problem)),
    }
}

pub async fn fetch(
    engine: &Arc<Engine>,
    members: Vec<Member>,
    keeper: &impl Keeper,
    job: &Job,
) -> Result<(), Problem> {
    let fetch = |member: Member| async move {
        outcome(&member, fetch_one(engine, &member, keeper, job).await, job)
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
        let length = if member.length.is_some() { Ok(0) } else { length_of(engine, &member).await };
        outcome(&member, length.map(|length| _ = job.total.fetch_add(length, Relaxed)), job)
    };
    stream::iter(members)
        .map(Ok)
        .try_for_each_concurrent(engine.config.prefetch_workers, measure)
        .await
}

async fn length_of(engine: &Arc<Engine>, member: &Member) -> Result<u64, Problem> {
    let (mut object, mut hops) = (member.object.clone(), Vec::new());
    loop {
        let head =
            Request { method: Method::HEAD, ..(*request(&object, Purpose::Prefetch)).clone() };
        let response = engine.answer(head, None).await;
        if response.status().is_success() {
            return Ok(fields::content_length(response.headers()).unwrap_or(0));
        }
        match Unavailable::answered(response.status(), response.headers()) {
            Unavailable::Redirect(status, headers) => {
                object = follow(engine, &mut hops, (object, status, *headers))?
            }
            other => return Err(other.into()),
        }
    }
}
