//! A cache in memory whose values each carry their size in bytes.

use quick_cache::sync::Cache;

pub type WeightedCache<K, V> = Cache<K, (V, u64), ByWeight>;

#[derive(Clone)]
pub struct ByWeight;
impl<K, V> quick_cache::Weighter<K, (V, u64)> for ByWeight {
    fn weight(&self, _: &K, (_, weight): &(V, u64)) -> u64 {
        *weight
    }
}

/// Holds `bytes` in all, of values that are mostly of the `typical` size.
pub fn weighted<K: Eq + std::hash::Hash, V: Clone>(
    bytes: u64,
    typical: u64,
) -> WeightedCache<K, V> {
    Cache::with_weighter((bytes / typical).clamp(64, 1 << 20) as usize, bytes, ByWeight)
}
