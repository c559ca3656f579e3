//! Sorting the catalog's items into pages.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::item::{Item, Keeper};
use super::lru::Tier;
use crate::store::keys::VersionId;

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum,
)]
#[serde(rename_all = "snake_case")]
pub enum SortBy {
    /// A to Z
    #[default]
    Name,
    /// Longest first
    Size,
    /// Most cached bytes first
    Cached,
    /// Last used first
    Used,
}

/// A place in a sorted list, from which the next page goes on.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Bookmark(u64, Box<str>, pub VersionId);

pub struct Query<'a> {
    pub matches: &'a dyn Fn(&str, VersionId) -> bool,
    pub pinned_only: bool,
    pub sort: SortBy,
    pub reverse: bool,
    pub after: Option<Bookmark>,
    pub limit: usize,
}

/// What the catalog knows of a version.
#[derive(Clone, Copy, Default)]
pub struct CatalogSummary {
    pub disk_bytes: u64,
    pub last_used: u64,
    pub pinned: bool,
    pub marked: bool,
}

impl Item {
    pub(super) fn catalog_summary(&self) -> CatalogSummary {
        CatalogSummary {
            disk_bytes: self.regions.iter().map(|region| u64::from(region.bytes)).sum::<u64>()
                + u64::from(self.record_bytes),
            last_used: self.regions.iter().map(|region| region.used().at).max().unwrap_or(0),
            pinned: self.keepers & Keeper::Pin.bit() != 0,
            marked: self.regions.iter().any(|region| region.used().tier == Tier::Marked),
        }
    }

    fn rank(&self, sort: SortBy) -> u64 {
        match sort {
            SortBy::Name => 0,
            SortBy::Size => !self.length,
            SortBy::Cached => !self.catalog_summary().disk_bytes,
            SortBy::Used => !self.catalog_summary().last_used,
        }
    }
}

impl Query<'_> {
    fn directed(&self, order: Ordering) -> Ordering {
        if self.reverse { order.reverse() } else { order }
    }

    fn selects(&self, item: &Item) -> bool {
        !item.is_unsent()
            && (!self.pinned_only || item.keepers != 0)
            && (self.matches)(&item.name, item.id)
    }
}

/// Picks one page from items that come in any order, holding little more than the page.
pub struct Pager<'a> {
    query: &'a Query<'a>,
    best: Vec<Bookmark>,
    /// Nothing after this can be on the page.
    worst: Option<Bookmark>,
    total: u64,
    /// Matches after the query's bookmark.
    ahead: usize,
}

impl<'a> Pager<'a> {
    pub fn new(query: &'a Query<'a>) -> Self {
        Self { query, best: Vec::new(), worst: None, total: 0, ahead: 0 }
    }

    pub fn offer(&mut self, item: &Item) {
        let query = self.query;
        if !query.selects(item) {
            return;
        }
        self.total += 1;
        let rank = item.rank(query.sort);
        let against = |mark: &Bookmark| {
            query.directed((rank, &*item.name, item.id).cmp(&(mark.0, &*mark.1, mark.2)))
        };
        if query.after.as_ref().is_some_and(|after| against(after).is_le()) {
            return;
        }
        self.ahead += 1;
        if self.worst.as_ref().is_none_or(|worst| against(worst).is_lt()) {
            self.best.push(Bookmark(rank, item.name.as_str().into(), item.id));
        }
        if self.best.len() > 2 * query.limit + 64 {
            self.trim();
            self.worst = self.best.last().cloned();
        }
    }

    fn trim(&mut self) {
        self.best.sort_unstable_by(|a, b| self.query.directed(a.cmp(b)));
        self.best.truncate(self.query.limit);
    }

    pub fn finish(mut self) -> (Vec<Bookmark>, u64, bool) {
        self.trim();
        (self.best, self.total, self.ahead > self.query.limit)
    }
}
