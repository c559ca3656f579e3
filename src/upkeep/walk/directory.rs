//! A tree of WebDAV or Pelican collections, or of HTML index pages.

use std::collections::VecDeque;
use std::sync::Arc;

use super::walker::{Facts, MAX_DEPTH, Member, Walker, refusal};
use crate::cache::{Located, Problem};
use crate::config::split_url;
use crate::policy::spelling::normal;
use crate::policy::xml::Node;
use crate::policy::{fields, index_page, path, propfind};

/// `root` has a final slash.
pub async fn walk(walker: &mut Walker<'_>, root: &Located) -> Result<(), Problem> {
    let (mut root, mut is_dav) = (root.clone(), None);
    let mut folders = VecDeque::from([root.clone()]);
    walker.is_new(&root);
    while let Some(folder) = folders.pop_front() {
        let by_dav =
            if is_dav == Some(false) { None } else { dav_members(walker, &folder).await? };
        let found = match (*is_dav.get_or_insert(by_dav.is_some()), by_dav) {
            (_, Some(found)) => {
                // Some servers also have a page for each collection.
                if folder.origin.pelican().is_none()
                    && let Ok(page) = walker.read(&folder).await
                {
                    walker.plan.documents.push(page);
                }
                found
            }
            (true, None) => {
                return Err(Problem {
                    status: http::StatusCode::BAD_GATEWAY,
                    ..refusal(&folder, "the origin would not list it")
                });
            }
            (false, None) => {
                let (page, links) = page_links(walker, &folder).await?;
                // The files of a root that redirects are where it leads.
                if folder.target == root.target && page.target.path().ends_with('/') {
                    root = page.clone();
                }
                if root.target.path().contains("zarr") {
                    add_hidden_metadata(walker, &root, &page).await?;
                }
                links
            }
        };
        let root_url = root.url();
        for (url, facts) in found {
            let Some(name) = name_below(&root_url, &url) else {
                let plain = url.split_once('?').and_then(|(plain, _)| name_below(&root_url, plain));
                if let Some(name) = plain.filter(|name| !name.ends_with('/')) {
                    let left_out = Facts { is_left_out: true, ..Facts::default() };
                    walker.plan.listed.entry(normal(name).into_owned()).or_insert(left_out);
                }
                continue;
            };
            let Ok(object) = walker.below(&root, name) else { continue };
            if !walker.is_new(&object) {
                continue;
            }
            let (length, is_left_out) = (facts.length, !Arc::ptr_eq(&object.origin, &root.origin));
            if !walker.list(name, Facts { is_left_out, ..facts })? {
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
                folders.push_back(object)
            } else {
                walker.add(Member::new(object, length))?
            }
        }
    }
    walker.plan.is_from_pages = is_dav == Some(false);
    if walker.plan.is_from_pages && walker.plan.listed.is_empty() {
        return Err(refusal(&root, "its page links to nothing below it"));
    }
    walker.plan.roots.push(root.target.path().to_owned());
    Ok(())
}

/// Index pages leave out dot files, which is where a zarr store of version 2 keeps its metadata.
async fn add_hidden_metadata(
    walker: &mut Walker<'_>,
    root: &Located,
    folder: &Located,
) -> Result<(), Problem> {
    let Some(within) = folder.target.path().strip_prefix(root.target.path()) else { return Ok(()) };
    let parent = within.trim_end_matches('/').rfind('/').map_or("", |end| &within[..=end]);
    if !within.is_empty() && !walker.plan.listed.contains_key(&*normal(&format!("{parent}.zgroup")))
    {
        return Ok(());
    }
    for names in [[".zgroup", ".zarray"], [".zattrs", ".zmetadata"]] {
        let mut has_any = false;
        for name in names {
            let object = walker.below(folder, name)?;
            if let Ok(Some(found)) = walker.glance(&object).await
                && found.content.trim_ascii_start().starts_with(b"{")
            {
                has_any = true;
                if walker.is_new(&object)
                    && walker.list(&format!("{within}{name}"), Facts::default())?
                {
                    walker.add(Member::new(object, Some(found.content.len() as u64)))?;
                }
            }
        }
        if !has_any {
            break;
        }
    }
    Ok(())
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
    let describe = |member: propfind::Member| {
        // A server behind a proxy may name itself by another host.
        let href = if member.href.contains("://") { split_url(member.href).1 } else { member.href };
        let slash = if member.length.is_none() && !href.ends_with('/') { "/" } else { "" };
        let link = path::resolve_link(
            &url,
            &format!("{}{slash}", href.replace('#', "%23").replace('?', "%3F")),
        )?;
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

async fn page_links(
    walker: &mut Walker<'_>,
    folder: &Located,
) -> Result<(Located, Vec<(String, Facts)>), Problem> {
    let page = walker.read(folder).await?;
    let (text, kind) =
        (page.text(), fields::text(&page.headers, "content-type").unwrap_or_default());
    if !kind.contains("html") && !text.trim_start().starts_with('<') {
        return Err(refusal(folder, "it is neither a WebDAV collection nor an HTML page"));
    }
    let links = index_page::links(&text, &page.object.url());
    let object = page.object.clone();
    walker.plan.documents.push(page);
    Ok((object, links.into_iter().map(|link| (link, Facts::default())).collect()))
}
