//! The segment hashes that were last asked for.

use std::num::NonZeroUsize;

use lru::LruCache;
use parking_lot::Mutex;

use crate::metrics::Counter;
use crate::policy::range::Span;
use crate::policy::vary::Selector;
use crate::store::EntryId;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Key {
    /// The content's identity: the URL and variant, a strong validator and the length.
    pub content: (EntryId, Selector, String, u64),
    pub span: Span,
    pub language: Option<String>,
    pub extension: Option<String>,
}

pub struct HashCache {
    results: Mutex<LruCache<Key, u64>>,
    pub hits: Counter,
    pub misses: Counter,
    pub evictions: Counter,
}

impl HashCache {
    pub fn new(entries: usize) -> Self {
        let results =
            Mutex::new(LruCache::sparse(NonZeroUsize::new(entries).unwrap_or(NonZeroUsize::MIN)));
        Self {
            results,
            hits: Counter::default(),
            misses: Counter::default(),
            evictions: Counter::default(),
        }
    }

    pub fn get(&self, key: &Key) -> Option<u64> {
        let hash = self.results.lock().get(key).copied();
        let counter = if hash.is_some() { &self.hits } else { &self.misses };
        counter.add(1);
        hash
    }

    pub fn insert(&self, key: Key, hash: u64) {
        let displaced = self.results.lock().push(key.clone(), hash);
        self.evictions.add(u64::from(displaced.is_some_and(|(other, _)| other != key)));
    }
}
