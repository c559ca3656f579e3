//! A repository of the Hugging Face Hub at a revision, with the API's answers that its client asks for.

use serde::Deserialize;

use super::walker::{Facts, Member, Walker, refusal};
use crate::cache::{Located, Problem};
use crate::policy::hub::{Repository, next_page};
use crate::policy::index_page::Page;
use crate::policy::sigv4::encode;
use crate::policy::spelling::normal;

/// As the client asks for it.
const WHOLE_TREE: &str = "?recursive=true&expand=false";

#[derive(Deserialize)]
struct Revision {
    sha: String,
}

#[derive(Deserialize)]
struct TreeEntry {
    r#type: String,
    path: String,
    size: Option<u64>,
}

/// Whether a URL with a final slash shows a repository and not a folder.
pub async fn may_be_home(walker: &mut Walker<'_>, root: &Located) -> bool {
    let document = match walker.glance(root).await {
        Ok(Some(document)) => document,
        other => return other.is_err_and(|problem| problem.status == http::StatusCode::NOT_FOUND),
    };
    let url = root.url();
    let links = Page::parse(&document.text(), &document.object.url()).links;
    let mut names = links.iter().filter_map(|link| link.strip_prefix(&url)).peekable();
    names.peek().is_none() || names.any(|name| name.starts_with("tree/"))
}

/// False if the server knows no such repository, or is no Hub.
pub async fn walk(
    walker: &mut Walker<'_>,
    root: &Located,
    Repository { api, home, revision, folder }: &Repository,
) -> Result<bool, Problem> {
    let engine = walker.engine;
    let locate = |url: &str| {
        engine.locate_link(root, url).ok_or_else(|| {
            refusal(root, "it links to a URL that is under none of this cache's origins")
        })
    };
    let path_of = |url: String| locate(&url).map(|object| object.target.to_string());
    let Ok(info) = locate(&format!("{api}/revision/{revision}")) else { return Ok(false) };
    let mut info = match walker.read(&info).await {
        Err(problem) if problem.status.is_client_error() => return Ok(false),
        info => info?,
    };
    let Ok(Revision { sha: commit }) = serde_json::from_slice(&info.content) else {
        return Ok(false);
    };
    let commit = encode(&commit);
    info.aliases.push(path_of(format!("{api}/revision/{commit}"))?);
    info.aliases.extend(path_of(api.clone()).ok().filter(|_| revision == "main"));
    walker.plan.documents.push(info);

    let (at_commit, at_revision) = (
        locate(&format!("{home}/resolve/{commit}/"))?,
        path_of(format!("{home}/resolve/{revision}/"))?,
    );
    let mut aliases = vec![path_of(format!("{api}/tree/{revision}{WHOLE_TREE}"))?];
    let mut next = Some(locate(&format!("{api}/tree/{commit}{WHOLE_TREE}"))?);
    while let Some(object) = next.take().filter(|object| walker.is_new(object)) {
        let mut page = walker.read(&object).await?;
        let entries: Vec<TreeEntry> = serde_json::from_slice(&page.content)
            .map_err(|_| refusal(&object, "it is not a list of files"))?;
        for entry in entries.into_iter().filter(|entry| entry.r#type == "file") {
            let name = encode(&entry.path).replace("%2F", "/");
            let is_left_out = !normal(&name).starts_with(&*normal(folder));
            if walker.list(&name, Facts { length: entry.size, is_left_out, ..Facts::default() })?
                && crate::policy::path::liberal_reading(&format!("/{name}")).is_some()
            {
                let member = Member::new(walker.below(&at_commit, &name)?, entry.size);
                walker.add(Member { aliases: vec![format!("{at_revision}{name}")], ..member })?;
            }
        }
        next = next_page(&page.headers)
            .filter(|url| url.contains("/tree/"))
            .map(locate)
            .transpose()?;
        page.aliases = std::mem::take(&mut aliases);
        walker.plan.documents.push(page);
    }
    if walker.plan.members.is_empty() {
        return Err(refusal(root, "the repository has no such files; name it, or a folder in it"));
    }
    walker.plan.roots = vec![at_commit.target.to_string(), at_revision];
    walker.plan.absent_headers =
        vec![("x-error-code".into(), "EntryNotFound".into()), ("x-repo-commit".into(), commit)];
    Ok(true)
}
