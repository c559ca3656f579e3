//! What an HTML page shows of a folder, and what it only hints at.

use futures_util::{StreamExt, stream};
use http::{HeaderMap, header};

use super::walker::{Document, Facts, Member, Walker, probe, refusal};
use crate::cache::{Engine, Located, Problem, Purpose};
use crate::policy::fields;
use crate::policy::index_page::{INDEX_FILE, Page};
use crate::policy::spelling::normal;

fn is_html(headers: &HeaderMap) -> bool {
    fields::text(headers, header::CONTENT_TYPE).is_some_and(|kind| kind.contains("html"))
}

/// With the object that gave it, after any redirects.
pub async fn read(walker: &mut Walker<'_>, folder: &Located) -> Result<(Located, Page), Problem> {
    let document = walker.read(folder).await?;
    let text = document.text();
    if !is_html(&document.headers)
        && !text.trim_start_matches('\u{feff}').trim_start().starts_with('<')
    {
        return Err(refusal(folder, "it is neither a WebDAV collection nor an HTML page"));
    }
    let (object, page) = (document.object.clone(), Page::parse(&text, &document.object.url()));
    if page.is_cut_short {
        return Err(refusal(folder, "a page may have at most 64 MiB of links"));
    }
    walker.plan.documents.push(document);
    Ok((object, page))
}

/// Notes it if the page that was just read is a file, and so no listing of its folder. A name that
/// nothing links to is asked for only by a pin, and only where the page was served as files are.
pub async fn note_index_file(
    walker: &mut Walker<'_>,
    root: &Located,
    folder: &Located,
) -> Result<(), Problem> {
    let Some(within) = folder.target.path().strip_prefix(root.target.path()) else { return Ok(()) };
    let is_like_a_file = |page: &Document| page.headers.contains_key(header::LAST_MODIFIED);
    if walker.purpose != Purpose::Pin || !walker.plan.documents.last().is_some_and(is_like_a_file) {
        return Ok(());
    }
    let file = walker.below(folder, INDEX_FILE)?;
    if let Ok((_, headers)) = probe(walker.engine, &file).await
        && let Some(page) = walker.plan.documents.last_mut()
        && is_html(&headers)
        && fields::content_length(&headers).is_none_or(|length| length == page.content.len() as u64)
    {
        page.aliases.push(file.target.to_string());
        walker
            .plan
            .listed
            .insert(normal(&format!("{within}{INDEX_FILE}")).into_owned(), Facts::default());
        walker.unlisted_folders += 1;
    }
    Ok(())
}

/// Gives a final slash to those names below the root which prove to be folders.
pub async fn mark_folders(walker: &Walker<'_>, root: &Located, names: Vec<String>) -> Vec<String> {
    let mark = |name: String| async move {
        let folder = format!("{name}/");
        let is_known = |name: &str| walker.plan.listed.contains_key(&*normal(name));
        if may_name_a_folder(&name)
            && !is_known(&name)
            && walker.wants(&folder)
            && let (Ok(bare), Ok(marked)) = (walker.below(root, &name), walker.below(root, &folder))
            && (is_known(&folder) || is_folder(walker.engine, &bare, &marked).await)
        {
            return folder;
        }
        name
    };
    stream::iter(names).map(mark).buffered(walker.engine.config.prefetch_workers).collect().await
}

/// `v1.2` may, and `a.txt` may not.
fn may_name_a_folder(name: &str) -> bool {
    let last = name.rsplit('/').next().unwrap_or(name);
    let ending = last.rsplit_once('.').map_or("", |(_, ending)| ending);
    !last.is_empty()
        && (ending.len() > 5 || !ending.contains(|letter: char| letter.is_ascii_alphabetic()))
}

/// A server either redirects to the name with a slash, or gives a page under both.
async fn is_folder(engine: &Engine, bare: &Located, marked: &Located) -> bool {
    let is_page_at_marked = |(object, headers): &(Located, HeaderMap)| {
        is_html(headers) && normal(object.target.as_str()) == normal(marked.target.as_str())
    };
    match probe(engine, bare).await {
        Ok(found) if is_page_at_marked(&found) => true,
        Ok((_, headers)) if is_html(&headers) => {
            probe(engine, marked).await.is_ok_and(|found| is_page_at_marked(&found))
        }
        _ => false,
    }
}

/// Whether the origin sends what is below one folder to the same name below another, as it does with `/latest/`.
pub async fn is_forwarded(walker: &Walker<'_>, from: &Located, to: &Located) -> bool {
    let Some(Member { object: file, .. }) = walker.plan.members.first() else { return false };
    let name = file.target.path().strip_prefix(to.target.path());
    let Some(asked) = name.and_then(|name| walker.below(from, name).ok()) else { return false };
    let found = probe(walker.engine, &asked).await;
    found.is_ok_and(|(object, _)| normal(object.target.as_str()) == normal(file.target.as_str()))
}

/// Index pages leave out dot files, which is where a zarr store of version 2 keeps its metadata.
pub async fn add_hidden_metadata(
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
