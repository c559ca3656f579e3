//! The answer to a PROPFIND, with the queued writes laid over the origin's.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use http::{StatusCode, header};

use crate::cache::{
    CacheStatus, IfUnreadable, Outcome, Request, Response, edit_multistatus, multistatus,
};
use crate::config::{below, split_url};
use crate::origin::{Upload, upload_of};
use crate::policy::multistatus::Editor;
use crate::policy::propfind::{Member, Wanted};
use crate::policy::spelling::{ancestors, loose};
use crate::policy::storable::is_gone;
use crate::policy::{fields, path};
use crate::upload::queue::{PathQueue, Place, Summary};

/// The writes as they stood before the origin was asked. So none is missed that is delivered meanwhile.
/// Members are named by what follows the collection's path, such as `/sub/file`.
pub struct Listing {
    /// The request's URL at the origin.
    url: String,
    /// Its path, loosely spelled.
    path: String,
    depth: usize,
    writes: BTreeMap<String, Arc<Summary>>,
    /// Those that written files lie in and the origin has not listed, each with its latest write's time.
    collections: BTreeMap<String, u64>,
    wanted: Wanted,
    /// Nothing that the origin has counts.
    is_complete: bool,
}

impl Listing {
    fn new(request: &Request) -> Self {
        let url = request.namespace().origin_url(request.target.path());
        let depth = match fields::text(&request.head.headers, "depth") {
            Some("0") => 0,
            Some(depth) if depth.starts_with('1') => 1,
            _ => usize::MAX,
        };
        let path = loose(split_url(&url).1).into_owned();
        Self {
            url,
            path,
            depth,
            writes: BTreeMap::new(),
            collections: BTreeMap::new(),
            wanted: Wanted::All,
            is_complete: false,
        }
    }

    pub(super) fn of_file(request: &Request, summary: Arc<Summary>) -> Self {
        let writes = BTreeMap::from([(String::new(), summary)]);
        Self { writes, is_complete: true, ..Self::new(request) }
    }

    pub(super) fn of_collection(
        request: &Request,
        place: &Place,
        members: &[Arc<PathQueue>],
    ) -> Self {
        let mut listing = Self::new(request);
        for path in members {
            let Some(summary) = path.summary() else { continue };
            let name = &path.place().resource()[place.resource().len()..];
            let within = ancestors(name).take(listing.depth.saturating_add(1));
            for collection in within.filter(|_| summary.length.is_some()) {
                let latest = listing.collections.entry(collection.to_owned()).or_default();
                *latest = summary.last_accepted.max(*latest);
            }
            let is_newest = listing
                .writes
                .get(name)
                .is_none_or(|other| other.last_accepted < summary.last_accepted);
            if is_newest && name.matches('/').count() <= listing.depth {
                listing.writes.insert(name.to_owned(), summary);
            }
        }
        listing
    }

    /// For a collection whose DELETE is queued. None unless later writes make it anew.
    pub(super) fn without_origin(self) -> Option<Self> {
        (!self.collections.is_empty()).then_some(Self { is_complete: true, ..self })
    }

    pub async fn answer<F: Future<Output = Response>>(
        mut self,
        mut request: Request,
        body: Bytes,
        beneath: impl FnOnce(Request, Option<Upload>) -> F,
    ) -> Response {
        self.wanted = Wanted::parse(&body);
        let alone = |listing: &mut Self| {
            CacheStatus::from(Outcome::Hit).stamp(multistatus(&listing.additions()))
        };
        if self.is_complete {
            return alone(&mut self);
        }
        request.head.headers.insert(header::CONTENT_LENGTH, body.len().into());
        let response = beneath(request, (!body.is_empty()).then(|| upload_of(body))).await;
        match response.status() {
            StatusCode::MULTI_STATUS => edit_multistatus(response, self, IfUnreadable::Fail).await,
            status if is_gone(status) && !self.collections.is_empty() => alone(&mut self),
            _ => response,
        }
    }

    fn name_of(&self, href: &str) -> Option<String> {
        let url = path::resolve(&self.url, href.as_bytes())?;
        // Some servers leave a question mark in a name as it is.
        Some(below(&loose(&split_url(&url).1.replace('?', "%3F")), &self.path)?.to_owned())
    }
}

impl Editor for Listing {
    fn keeps(&mut self, href: &str) -> bool {
        let Some(name) = self.name_of(href) else { return true };
        let is_replaced =
            ancestors(&name).chain([&*name]).any(|name| self.writes.contains_key(name));
        if !is_replaced {
            self.collections.remove(&name);
        }
        !is_replaced
    }

    fn additions(&mut self) -> String {
        let own = split_url(&self.url).1.trim_end_matches('/');
        let collections = self.collections.iter().map(|(name, latest)| {
            let href = &format!("{own}{name}/");
            let modified = Some(latest / 1000);
            Member { href, length: None, modified, etag: None, content_type: None }
                .to_xml(&self.wanted)
        });
        let files =
            self.writes.iter().filter(|(_, write)| write.length.is_some()).map(|(name, write)| {
                let member = Member {
                    href: &format!("{own}{name}"),
                    length: write.length,
                    modified: Some(write.last_accepted / 1000),
                    etag: Some(&write.etag),
                    content_type: write.content_type.as_deref(),
                };
                member.to_xml(&self.wanted)
            });
        collections.chain(files).collect()
    }
}
