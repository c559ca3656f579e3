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
    let (root_url, mut is_dav) = (root.url(), None);
    let mut folders = VecDeque::from([root.clone()]);
    walker.is_new(root);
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
            (false, None) => page_links(walker, &folder).await?,
        };
        for (url, facts) in found {
            let Some(name) = name_below(&root_url, &url) else { continue };
            let Ok(object) = walker.below(root, name) else { continue };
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
    walker.plan.roots.push(root.target.path().to_owned());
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
) -> Result<Vec<(String, Facts)>, Problem> {
    let page = walker.read(folder).await?;
    let (text, kind) =
        (page.text(), fields::text(&page.headers, "content-type").unwrap_or_default());
    if !kind.contains("html") && !text.trim_start().starts_with('<') {
        return Err(refusal(folder, "it is neither a WebDAV collection nor an HTML page"));
    }
    let links = index_page::links(&text, &page.object.url());
    walker.plan.documents.push(page);
    Ok(links.into_iter().map(|link| (link, Facts::default())).collect())
}
