//! Making a collection of what a walk finds.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::{StreamExt, stream};
use http::{HeaderMap, StatusCode, header};

use super::holding::Holding;
use super::inspect::Files;
use super::listing::facts_of;
use super::record::{Answer, Collection, key, object_key};
use crate::cache::{DocumentWriter, Located, OpenObject, Problem, Purpose};
use crate::clock;
use crate::origin::Failure;
use crate::policy::head::{Arrival, Head};
use crate::policy::spelling::normal;
use crate::store::{Store, UNKNOWN, VersionHandle};
use crate::upkeep::jobs::Job;
use crate::upkeep::prefetch::{Hop, Reached};
use crate::upkeep::walk::{self, Document, Keeper, Member, Selection};

/// Of one transfer, and not of the answer.
const PASSING: [&str; 5] = ["content-length", "age", "cache-status", "via", "trailer"];

/// One file that fails does not hold up the mending of others, but this many show an outage.
const MOST_SERVER_ERRORS: usize = 16;

pub fn head_of(status: StatusCode, mut headers: HeaderMap) -> Head {
    for name in PASSING {
        headers.remove(name);
    }
    let now = clock::now();
    Head::stored(
        status,
        headers,
        Arrival { asked_at: now, received_at: now, ..Arrival::default() },
        0,
    )
}

struct Keeping<'a> {
    holding: &'a Arc<Holding>,
    collection: parking_lot::Mutex<Collection>,
}

impl Keeping<'_> {
    /// `aliases` get whatever the first of the objects gave.
    fn add(&self, hops: Vec<Hop>, object: &Located, answer: Answer, aliases: &[String]) {
        let redirect = |(from, status, mut headers): Hop| {
            headers.remove(header::SET_COOKIE);
            (
                object_key(&from),
                Answer { head: Some(head_of(status, headers)), ..Answer::default() },
            )
        };
        let mut answers: Vec<_> =
            hops.into_iter().map(redirect).chain([(object_key(object), answer)]).collect();
        let first = answers[0].1.clone();
        answers.extend(aliases.iter().map(|alias| (key(alias), first.clone())));
        let mut collection = self.collection.lock();
        let namespace = &object.origin.namespace;
        collection.sources.insert(namespace.identity(&namespace.prefix));
        answers.into_iter().for_each(|(key, answer)| collection.add(key, answer));
    }

    /// A file that has changed since it was listed is listed as it now is.
    fn correct_listing(&self, object: &Located, version: &VersionHandle) {
        let (path, mut collection) = (normal(object.target.path()), self.collection.lock());
        // Only a collection that has been whole has a listing older than its files.
        let name = collection.within(&path).filter(|_| collection.saved_at > 0);
        if let Some(facts) = name.and_then(|name| collection.files.get_mut(name)) {
            *facts = facts_of(version);
        }
    }

    /// A copy of its own, as an origin may forbid caches to keep a listing or a key.
    async fn add_document(
        &self,
        Document { object, mut headers, content, hops, aliases, is_trimmed }: Document,
    ) -> Result<(), Problem> {
        headers.remove(header::SET_COOKIE);
        if is_trimmed {
            headers.remove(header::ETAG);
            headers.remove(header::LAST_MODIFIED);
        }
        let (holding, origin, length) =
            (self.holding.clone(), object.origin.clone(), content.len() as u64);
        let store = move |store: &Store| {
            let writer = DocumentWriter::unnamed(
                store,
                origin.namespace.label(),
                head_of(StatusCode::OK, headers),
                length,
            )
            .map_err(Failure::local)?;
            holding.hold_on_disk(store, &writer.version, length)?;
            Ok::<_, Problem>(writer.finish(store, content).map_err(Failure::local)?.id)
        };
        let version = Some(self.holding.engine.on_disk(store).await??);
        self.add(
            hops,
            &object,
            Answer {
                version,
                length: Some(length),
                held_bytes: length,
                is_document: true,
                ..Answer::default()
            },
            &aliases,
        );
        Ok(())
    }
}

impl Keeper for Keeping<'_> {
    const PURPOSE: Purpose = Purpose::Pin;

    async fn before(&self, opened: &OpenObject) -> Result<(), Problem> {
        let version = opened.version().clone();
        self.holding
            .hold(&version, if version.length() == UNKNOWN { 0 } else { version.length() })
            .await?;
        Ok(self
            .holding
            .engine
            .on_disk(move |store| store.drop_unreachable_blocks(&version))
            .await?)
    }

    fn absent(&self, object: &Located) {
        let (path, mut collection) = (normal(object.target.path()), self.collection.lock());
        if let Some(name) = collection.within(&path) {
            collection.files.remove(name);
        }
    }

    async fn after(
        &self,
        Reached { opened, object, hops }: Reached,
        aliases: &[String],
    ) -> Result<bool, Problem> {
        let (version, fills) = (opened.version(), &self.holding.engine.fills);
        // Blocks from before a crash were never synced, so only reading them shows that they are there.
        fills.verify_from_disk(version, Vec::new()).await?;
        if !version.is_complete() || version.is_removed() {
            return Ok(false);
        }
        let length = version.length();
        self.holding.hold(version, length).await?;
        let answer = Answer {
            head: opened.own_head(),
            version: Some(version.id),
            target: Some(object.target.to_string()).filter(|own| *own != *version.entry.name),
            length: Some(length),
            held_bytes: length,
            ..Answer::default()
        };
        self.add(hops, &object, answer, aliases);
        self.correct_listing(&object, version);
        Ok(true)
    }
}

pub async fn collection(
    holding: &Arc<Holding>,
    selection: Selection,
    job: &Job,
) -> Result<Collection, Problem> {
    let engine = &holding.engine;
    let mut plan = walk::plan(engine, &selection, Purpose::Pin, job).await?;
    let namespace = engine.locate(&selection.root)?.origin.namespace.clone();
    let collection = Collection {
        sources: [namespace.identity(&namespace.prefix)].into(),
        selection: Some(selection),
        roots: plan.roots.iter().map(|root| normal(root).into_owned()).collect(),
        forwarded_root: plan.forwarded_root.as_ref().map(|root| normal(root).into_owned()),
        files: std::mem::take(&mut plan.listed),
        is_from_pages: plan.is_from_pages,
        absent_headers: std::mem::take(&mut plan.absent_headers),
        ..Collection::default()
    };
    let keeping = Keeping { holding, collection: collection.into() };
    for document in std::mem::take(&mut plan.documents) {
        keeping.add_document(document).await?;
    }
    walk::fetch(engine, plan.members, &keeping, job).await?;
    Ok(Collection { saved_at: clock::now(), ..keeping.collection.into_inner() })
}

pub struct Mended {
    pub collection: Collection,
    /// Why some files are as they were.
    pub failure: Option<Problem>,
}

/// The same collection, with these files fetched again. It fails only if none could be.
pub async fn again(
    holding: &Arc<Holding>,
    old: &Collection,
    files: Files,
    job: &Job,
) -> Result<Mended, Problem> {
    let engine = &holding.engine;
    job.total.store(0, Relaxed);
    let keeping = &Keeping { holding, collection: old.clone().into() };
    let fetch = |(target, aliases): (String, _)| async move {
        let member = Member { aliases, ..Member::new(engine.locate(&target)?, None) };
        walk::fetch(engine, vec![member], keeping, job).await
    };
    // Each try begins elsewhere, so that files which keep failing starve none behind them.
    let mut files = Vec::from_iter(files);
    let first = clock::now() as usize % files.len().max(1);
    files.rotate_left(first);
    let mut outcomes =
        stream::iter(files).map(fetch).buffer_unordered(engine.config.prefetch_workers);
    let (mut failures, mut has_any, mut server_errors) = (Vec::new(), false, 0);
    while server_errors < MOST_SERVER_ERRORS
        && let Some(outcome) = outcomes.next().await
    {
        has_any |= outcome.is_ok();
        if let Err(problem) = outcome {
            server_errors += usize::from(problem.status.is_server_error());
            failures.push(problem);
        }
    }
    // An outage goes before a refusal, as it is worth trying again sooner.
    let rank = |problem: &Problem| (!problem.status.is_server_error(), problem.detail.clone());
    match failures.into_iter().min_by_key(rank) {
        Some(problem) if !has_any => Err(problem),
        failure => {
            Ok(Mended { collection: std::mem::take(&mut keeping.collection.lock()), failure })
        }
    }
}
