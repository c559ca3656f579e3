//! An HLS or DASH playlist, with the playlists, keys and segments that it names.

use std::collections::VecDeque;
use std::sync::Arc;

use super::walker::{Document, Facts, Member, Walker, refusal};
use crate::cache::{Problem, Purpose};
use crate::policy::playlist::{Kind, Playlist, Variables};
use crate::policy::{path, text};

/// HLS has two levels.
const MAX_DEPTH: usize = 4;

pub fn is_playlist(document: &Document) -> bool {
    Playlist::parse(&document.text()).is_some()
}

/// Takes the other renditions out.
fn trim(document: &mut Document, choice: &str) -> Result<(), Problem> {
    let mut fault = None;
    let trimmed = text::edited(&document.content, |text| {
        Playlist::parse(text)?.with_rendition(choice).map_err(|why| fault = Some(why)).ok()?
    });
    if let Some(trimmed) = trimmed {
        (document.content, document.is_trimmed) = (trimmed.into(), true);
    }
    fault.map_or(Ok(()), |fault| Err(refusal(&document.object, fault)))
}

pub async fn walk(walker: &mut Walker<'_>, mut first: Document) -> Result<(), Problem> {
    if let Some(choice) = &walker.choice.rendition {
        trim(&mut first, choice)?;
    }
    let folder = first
        .object
        .target
        .path()
        .rsplit_once('/')
        .map_or(String::new(), |(folder, _)| format!("{folder}/"));
    walker.is_new(&first.object);
    let mut playlists = VecDeque::from([(first, 0, Arc::<Variables>::default())]);
    while let Some((document, depth, imported)) = playlists.pop_front() {
        let (text, from) = (document.text(), document.object.clone());
        let mut playlist = Playlist::parse(&text)
            .ok_or_else(|| refusal(&from, "it is neither an HLS nor a DASH playlist"))?;
        if playlist.is_live() && walker.purpose == Purpose::Pin {
            return Err(refusal(
                &from,
                "it is live, and so cannot be kept whole; pin it when it has ended",
            ));
        }
        if depth > MAX_DEPTH {
            return Err(refusal(
                &from,
                format!("playlists may be nested at most {MAX_DEPTH} deep"),
            ));
        }
        playlist.import(&imported);
        let variables = Arc::new(playlist.variables(&from.url()));
        for link in playlist.links(&from.url()).map_err(|fault| refusal(&from, fault))? {
            let outside = || {
                refusal(
                    &from,
                    format!(
                        "it names {}, which is under none of this cache's origins; add that origin, or use URL mode",
                        path::redacted(&link.url)
                    ),
                )
            };
            let object = walker.engine.locate_link(&from, &link.url).ok_or_else(outside)?;
            let name = object
                .target
                .path()
                .strip_prefix(&folder)
                .unwrap_or(object.target.path())
                .to_owned();
            match link.kind {
                _ if !walker.is_new(&object) => {}
                Kind::Playlist => {
                    playlists.push_back((walker.read(&object).await?, depth + 1, variables.clone()))
                }
                Kind::Key => {
                    let key = walker.read(&object).await?;
                    walker.plan.documents.push(key);
                }
                _ if !walker.list(&name, Facts::default())? => {}
                kind => walker.add(Member {
                    may_be_absent: kind == Kind::PossibleSegment,
                    ..Member::new(object, None)
                })?,
            }
        }
        walker.plan.documents.push(document);
    }
    // A playlist does not say what else its folder holds.
    walker.plan.listed.clear();
    Ok(())
}
