//! Listings and 404s from the names that a walk found, where the origin cannot be had.

use std::collections::BTreeMap;
use std::sync::Arc;

use http::{HeaderMap, HeaderName, Method, StatusCode, header};

use super::Collections;
use super::record::Collection;
use super::replay::{hit, redirect};
use crate::cache::{Located, Problem, Purpose, Request, Response, multistatus};
use crate::config::split_url;
use crate::policy::index_page::INDEX_FILE;
use crate::policy::propfind::{Member, Wanted};
use crate::policy::spelling::normal;
use crate::policy::{date, fields};
use crate::store::VersionHandle;
use crate::upkeep::walk::Facts;

/// By the rest of their paths.
type Listed = BTreeMap<String, Facts>;

pub fn facts_of(version: &VersionHandle) -> Facts {
    let head = version.head.load();
    Facts {
        length: Some(version.length()),
        etag: fields::text(&head.headers, header::ETAG).map(str::to_owned),
        modified: date::of_header(&head.headers, header::LAST_MODIFIED),
        is_left_out: false,
    }
}

fn as_folder(name: &str) -> String {
    if name.is_empty() || name.ends_with('/') { name.to_owned() } else { format!("{name}/") }
}

impl Collection {
    fn starting_with<'a>(
        &'a self,
        start: &'a str,
    ) -> impl Iterator<Item = (&'a String, &'a Facts)> {
        self.files.range(start.to_owned()..).take_while(move |(name, _)| name.starts_with(start))
    }

    /// Whether the origin could have this name although no page links to it.
    fn may_hide(&self, name: &str) -> bool {
        let (folder, last) = name.split_at(name.rfind('/').map_or(0, |end| end + 1));
        let is_unread = !folder.is_empty()
            && !self.files.contains_key(folder)
            && self.starting_with(folder).next().is_some();
        // A link without a final slash may have led to a folder.
        let is_below_file =
            name.match_indices('/').any(|(end, _)| self.files.contains_key(&name[..end]));
        let knows_zarr = self.files.contains_key("zarr.json")
            || self.roots.iter().any(|root| root.contains("zarr"));
        let is_hidden = last == INDEX_FILE
            || (last.starts_with('.') && !(knows_zarr && last.starts_with(".z")));
        // Such a page takes the place of its folder's listing.
        let mut folders = name.rmatch_indices('/').map(|(end, _)| &name[..=end]);
        let nearest = folders.find(|folder| self.files.contains_key(*folder)).unwrap_or_default();
        let is_unlisted = self.files.contains_key(&format!("{nearest}{INDEX_FILE}"));
        self.is_from_pages && (is_unread || is_below_file || is_hidden || is_unlisted)
    }

    /// Whether the walk did not look where this name would be.
    fn has_skipped(&self, name: &str) -> bool {
        let folders = name.match_indices('/').map(|(end, _)| &name[..=end]);
        folders.filter_map(|folder| self.files.get(folder)).any(|facts| facts.is_left_out)
    }
}

impl Collections {
    /// The files that a GET no longer finds as the walk listed them.
    async fn overtaken(&self, collection: &Collection) -> Listed {
        let files = self.with(&collection.name, |kept| kept.overtaken.clone());
        let mut listed = Listed::new();
        for (target, keys) in files.unwrap_or_default() {
            let Ok(object) = self.engine.locate(&target) else { continue };
            let request = object.request(None, Purpose::Client, HeaderMap::new());
            let Some(version) = self.engine.pinned_version(&request).await else { continue };
            let names = keys.iter().filter_map(|key| collection.within(key));
            listed.extend(names.map(|name| (name.to_owned(), facts_of(&version))));
        }
        listed
    }

    /// From the latest of these walks that looked where the request's path lies.
    pub(super) async fn answer_from_listing(
        &self,
        all: &[Arc<Collection>],
        request: &Request,
    ) -> Option<Response> {
        let path = normal(request.target.path());
        let (collection, name) = all.iter().find_map(|collection| {
            let name = collection.within(&path)?;
            (!collection.has_skipped(&as_folder(name))).then_some((collection, name))
        })?;
        let (folder, is_read) =
            (as_folder(name), matches!(request.method, Method::GET | Method::HEAD));
        if collection.is_outdated || !(is_read || request.method == "PROPFIND") {
            return None;
        }
        let is_folder = request.located().has_collections()
            && (name.is_empty() || collection.starting_with(&folder).next().is_some());
        let url = request.namespace().origin_url(request.target.path());
        match (collection.files.get(name).filter(|_| !is_folder), is_folder, is_read) {
            (None, false, _) if collection.may_hide(name) => None,
            (None, false, _) => {
                // It may have been added, and read, since the walk.
                let entry =
                    self.engine.entry(&request.origin, request.target.as_str()).await.ok()?;
                entry
                    .find(|version| version.head.load().status.is_success())
                    .is_none()
                    .then(|| absent(collection))?
            }
            (_, true, true) if !path.ends_with('/') => redirect(&format!("{url}/")),
            (_, _, true) => None,
            (Some(facts), _, false) => {
                let overtaken = self.overtaken(collection).await;
                let facts = overtaken.get(name).unwrap_or(facts);
                hit(multistatus(&describe(split_url(&url).1, Some(facts))))
            }
            (None, true, false) => list(
                collection,
                &self.overtaken(collection).await,
                &folder,
                split_url(&url).1,
                fields::text(&request.head.headers, "depth"),
            ),
        }
    }

    /// All the keys of a bucket that begin as this one does, each as the rest of its path, if a collection knows.
    pub async fn keys_starting_with(&self, start: &Located) -> Option<Vec<(String, Facts)>> {
        let (all, path) = (self.walked(start), normal(start.target.path()));
        let (collection, rest) = all.iter().filter(|one| !one.is_outdated).find_map(|one| {
            Some((one, one.roots.iter().find_map(|root| path.strip_prefix(root))?))
        })?;
        let overtaken = self.overtaken(collection).await;
        let describe = |(name, facts): (&String, &Facts)| {
            (name[rest.len()..].to_owned(), overtaken.get(name).unwrap_or(facts).clone())
        };
        Some(collection.starting_with(rest).map(describe).collect())
    }
}

fn absent(collection: &Collection) -> Option<Response> {
    let mut response = Problem::new(
        StatusCode::NOT_FOUND,
        "the origin cannot be had, and did not list this name when it was pinned",
    )
    .bare();
    for (name, value) in &collection.absent_headers {
        response.headers_mut().insert(name.parse::<HeaderName>().ok()?, value.parse().ok()?);
    }
    hit(response)
}

/// With a final slash it is a collection.
fn describe(href: &str, facts: Option<&Facts>) -> String {
    let member = Member {
        href,
        length: facts.filter(|_| !href.ends_with('/')).map(|facts| facts.length.unwrap_or(0)),
        modified: facts.and_then(|facts| facts.modified),
        etag: facts.and_then(|facts| facts.etag.as_deref()),
        content_type: None,
    };
    member.to_xml(&Wanted::All)
}

fn list(
    collection: &Collection,
    overtaken: &Listed,
    folder: &str,
    href: &str,
    depth: Option<&str>,
) -> Option<Response> {
    let mut members = BTreeMap::from([("", collection.files.get(folder))]);
    for (name, facts) in collection.starting_with(folder).filter(|_| depth != Some("0")) {
        let rest = &name[folder.len()..];
        let folders = rest
            .match_indices('/')
            .map(|(end, _)| (&rest[..=end], collection.files.get(&name[..=folder.len() + end])));
        let file = (!name.ends_with('/')).then_some((rest, overtaken.get(name).or(Some(facts))));
        members.extend(folders.chain(file).take(if depth == Some("1") { 1 } else { usize::MAX }));
    }
    let href = href.trim_end_matches('/');
    hit(multistatus(
        &members
            .into_iter()
            .map(|(rest, facts)| describe(&format!("{href}/{rest}"), facts))
            .collect::<String>(),
    ))
}
