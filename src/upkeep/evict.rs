//! Removing objects by name or prefix, on request.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::cache::{Engine, Problem};
use crate::origin::Failure;
use crate::store::{Entry, Query, SortBy, Store};

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct Evicted {
    /// Removed, or marked.
    pub objects: u64,
    pub bytes: u64,
    /// Left alone because they are pinned or have unsent writes.
    pub kept: u64,
}

impl Evicted {
    fn evict_entry(&mut self, store: &Store, entry: &Arc<Entry>, mark: bool) {
        let versions = entry.all();
        // A patch needs the version that it lies over.
        if store.has_unsent(entry.id) {
            return;
        }
        if versions.iter().any(|version| store.is_kept(version.id)) {
            self.kept += 1;
            return;
        }
        self.objects += u64::from(!versions.is_empty());
        self.bytes += versions
            .iter()
            .map(|version| store.catalog_summary(version.id).disk_bytes)
            .sum::<u64>();
        if mark {
            versions.iter().for_each(|version| store.mark(version))
        } else {
            store.invalidate(entry)
        }
    }
}

pub async fn evict(
    engine: &Arc<Engine>,
    object: &str,
    is_prefix: bool,
    mark: bool,
) -> Result<Evicted, Problem> {
    let (prefix, entry) = match engine.locate_stored(object).await {
        Ok(located) if is_prefix => (located.target.to_string(), None),
        Ok(located) => {
            (String::new(), Some(engine.entry(&located.origin, located.target.as_str()).await?))
        }
        // A prefix may span namespaces, or be one that is no longer configured.
        Err(_) if is_prefix && object.starts_with('/') => (object.to_owned(), None),
        Err(problem) => return Err(problem),
    };
    let evict = move |store: &Store| {
        let mut evicted = Evicted::default();
        match entry {
            Some(entry) => {
                evicted.kept = store.has_unsent(entry.id).into();
                evicted.evict_entry(store, &entry, mark)
            }
            None => {
                evicted.kept = store.count_unsent_below(&prefix);
                store.for_each_below(&prefix, |entry| evicted.evict_entry(store, entry, mark))?
            }
        }
        store.commit().map(|()| evicted)
    };
    Ok(engine.on_disk(evict).await?.map_err(Failure::local)?)
}

/// Every object whose name passes a test.
pub async fn evict_matching(
    engine: &Arc<Engine>,
    matches: impl Fn(&str) -> bool + Send + 'static,
    mark: bool,
) -> Result<Evicted, Problem> {
    let evict = move |store: &Store| {
        let (mut evicted, mut seen) = (Evicted::default(), std::collections::HashSet::new());
        let mut query = Query {
            matches: &|name, _| matches(name),
            pinned_only: false,
            sort: SortBy::default(),
            reverse: false,
            after: None,
            limit: 10_000,
        };
        loop {
            let (mut marks, _, has_more) = store.page(&query);
            for id in marks.iter().map(|mark| mark.2).filter(|id| seen.insert(id.entry())) {
                if let Some(version) = store.version(id)? {
                    evicted.evict_entry(store, &version.entry, mark);
                }
            }
            query.after = marks.pop();
            if !has_more {
                return store.commit().map(|()| evicted);
            }
        }
    };
    Ok(engine.on_disk(evict).await?.map_err(Failure::local)?)
}
