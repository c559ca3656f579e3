//! A tree of WebDAV or Pelican collections, or of HTML index pages.

use std::collections::VecDeque;
use std::sync::Arc;

use percent_encoding::percent_decode_str;

use super::page;
use super::walker::{Facts, MAX_DEPTH, Member, Walker, probe, refusal};
use crate::cache::{Located, Problem};
use crate::config::split_url;
use crate::policy::index_page::INDEX_FILE;
use crate::policy::spelling::normal;
use crate::policy::xml::Node;
use crate::policy::{path, propfind};

/// A folder's members, each by its path below the root.
type Found = Vec<(String, Facts)>;

struct Tree<'a, 'b> {
    walker: &'a mut Walker<'b>,
    root: Located,
    unread: VecDeque<Located>,
}

/// `root` has a final slash.
pub async fn walk(walker: &mut Walker<'_>, root: &Located) -> Result<(), Problem> {
    walker.is_new(root);
    let mut tree = Tree { walker, root: root.clone(), unread: VecDeque::new() };
    match tree.list_collection(root).await? {
        Some(found) => tree.walk_collections(found).await?,
        None => tree.walk_pages().await?,
    }
    tree.walker.plan.roots.push(tree.root.target.path().to_owned());
    Ok(())
}

impl Tree<'_, '_> {
    async fn walk_collections(&mut self, in_root: Found) -> Result<(), Problem> {
        self.add(in_root)?;
        while let Some(folder) = self.unread.pop_front() {
            let found = self.list_collection(&folder).await?.ok_or_else(|| Problem {
                status: http::StatusCode::BAD_GATEWAY,
                ..refusal(&folder, "the origin would not list it")
            })?;
            self.add(found)?;
        }
        Ok(())
    }

    /// None unless the origin speaks WebDAV.
    async fn list_collection(&mut self, folder: &Located) -> Result<Option<Found>, Problem> {
        let Some(members) = dav_members(self.walker, folder).await? else { return Ok(None) };
        // Some servers also have a page for each collection.
        if folder.origin.pelican().is_none()
            && let Ok(page) = self.walker.read(folder).await
        {
            self.walker.plan.documents.push(page);
        }
        let root = self.root.url();
        let name = |(url, facts): (String, _)| Some((name_below(&root, &url)?.to_owned(), facts));
        Ok(Some(members.into_iter().filter_map(name).collect()))
    }

    async fn walk_pages(&mut self) -> Result<(), Problem> {
        let asked = self.root.clone();
        self.walker.plan.is_from_pages = true;
        self.read_page(&asked).await?;
        while let Some(folder) = self.unread.pop_front() {
            match self.read_page(&folder).await {
                Err(problem) if problem.status == http::StatusCode::NOT_FOUND => {
                    let name = folder
                        .target
                        .path()
                        .strip_prefix(self.root.target.path())
                        .ok_or(problem)?;
                    // It may have files, though it has no page.
                    self.walker.list(name, Facts { is_left_out: true, ..Facts::default() })?;
                }
                read => read?,
            }
        }
        if self.walker.plan.listed.keys().all(|name| name == INDEX_FILE) {
            return Err(refusal(&self.root, "its page links to nothing below it"));
        }
        if asked.target != self.root.target
            && page::is_forwarded(self.walker, &asked, &self.root).await
        {
            self.walker.plan.forwarded_root = Some(asked.target.path().to_owned());
        }
        Ok(())
    }

    async fn read_page(&mut self, folder: &Located) -> Result<(), Problem> {
        let (object, page) = page::read(self.walker, folder).await?;
        // The files of a root that redirects are where it leads.
        if folder.target == self.root.target && object.target.path().ends_with('/') {
            self.walker.is_new(&object);
            self.root = object.clone();
        }
        if !page.marks_folders {
            page::note_index_file(self.walker, &self.root, &object).await?;
        }
        if self.root.target.path().contains("zarr") {
            page::add_hidden_metadata(self.walker, &self.root, &object).await?;
        }
        let mut names = self.names_of(&page.links, false);
        if !page.marks_folders {
            names = page::mark_folders(self.walker, &self.root, names).await;
        }
        names.extend(self.names_of(&page.embedded, true));
        self.add(names.into_iter().map(|name| (name, Facts::default())).collect())
    }

    /// A link with a query is a way to sort the page, or else a file that is noted as left out.
    /// On what a page embeds, a query only tells versions apart.
    fn names_of(&mut self, links: &[String], is_embedded: bool) -> Vec<String> {
        let (root, mut names) = (self.root.url(), Vec::new());
        for link in links {
            let (plain, query) = link.split_at(link.find('?').unwrap_or(link.len()));
            let Some(name) = name_below(&root, plain) else { continue };
            if !query.is_empty() && !name.ends_with('/') {
                let left_out = Facts { is_left_out: true, ..Facts::default() };
                self.walker.plan.listed.entry(normal(name).into_owned()).or_insert(left_out);
            }
            if query.is_empty() || (is_embedded && !name.ends_with('/')) {
                names.push(format!("{name}{query}"));
            }
        }
        names
    }

    fn add(&mut self, found: Found) -> Result<(), Problem> {
        let Self { walker, root, unread } = self;
        for (name, facts) in found {
            let Ok(object) = walker.below(root, &name) else { continue };
            let name = name.split('?').next().unwrap_or(&name);
            let (length, is_left_out) = (facts.length, !Arc::ptr_eq(&object.origin, &root.origin));
            if !walker.is_new(&object) || !walker.list(name, Facts { is_left_out, ..facts })? {
                continue;
            }
            if name.matches('/').count() > MAX_DEPTH {
                return Err(refusal(
                    &object,
                    format!(
                        "a walk goes at most {MAX_DEPTH} folders deep; if this is a loop, use --exclude"
                    ),
                ));
            }
            if name.ends_with('/') {
                unread.push_back(object);
            } else {
                let may_be_absent = walker.plan.is_from_pages;
                walker.add(Member { may_be_absent, ..Member::new(object, length) })?;
            }
        }
        Ok(())
    }
}

/// The rest of a URL that lies below the root, in the URL's own spelling.
fn name_below<'a>(root: &str, url: &'a str) -> Option<&'a str> {
    let root = root.split('?').next()?;
    let (edge, _) = url.match_indices('/').nth(root.matches('/').count() - 1)?;
    let (start, name) = url.split_at(edge + 1);
    let is_plain = !name.is_empty()
        && !name.contains('?')
        && !name.starts_with('/')
        && path::liberal_reading(&format!("/{name}")).is_some();
    (is_plain && normal(start) == normal(root)).then_some(name)
}

/// A server behind a proxy may name itself by another host.
fn path_of<'a>(member: &propfind::Member<'a>) -> &'a str {
    if member.href.contains("://") { split_url(member.href).1 } else { member.href }
}

fn as_link(path: &str, is_raw: bool) -> String {
    path.replace('%', if is_raw { "%25" } else { "%" }).replace('#', "%23").replace('?', "%3F")
}

/// XRootD escapes nothing, so its `a%20b` is a file of that very name. One file tells for a listing.
async fn has_raw_hrefs(
    walker: &Walker<'_>,
    folder: &Located,
    members: &[propfind::Member<'_>],
) -> bool {
    let mut files = members.iter().filter(|member| member.length.is_some()).map(path_of);
    let has_escape = |path: &&str| percent_decode_str(path).count() < path.len();
    let Some(doubtful) = files.find(has_escape) else { return false };
    let exists = |is_raw| async move {
        let file = walker.engine.locate_link(folder, &as_link(doubtful, is_raw));
        match file.filter(|file| name_below(&folder.url(), &file.url()).is_some()) {
            Some(file) => probe(walker.engine, &file).await.is_ok(),
            None => false,
        }
    };
    !exists(false).await && exists(true).await
}

async fn dav_members(
    walker: &mut Walker<'_>,
    folder: &Located,
) -> Result<Option<Vec<(String, Facts)>>, Problem> {
    let Some(document) = walker.propfind(folder).await? else { return Ok(None) };
    let (root, url) = (Node::parse(&String::from_utf8_lossy(&document)), folder.url());
    let members = root
        .as_ref()
        .and_then(propfind::members)
        .ok_or_else(|| refusal(folder, "its listing is not a multistatus in UTF-8"))?;
    let is_raw = has_raw_hrefs(walker, folder, &members).await;
    let describe = |member: propfind::Member| {
        let href = path_of(&member);
        let slash = if member.length.is_none() && !href.ends_with('/') { "/" } else { "" };
        let link = path::resolve_link(&url, &(as_link(href, is_raw) + slash))?;
        Some((
            link,
            Facts {
                length: member.length,
                etag: member.etag.map(str::to_owned),
                modified: member.modified,
                is_left_out: false,
            },
        ))
    };
    Ok(Some(members.into_iter().filter_map(describe).collect()))
}
