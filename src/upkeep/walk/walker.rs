//! What a walk has found so far, within its limits.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use wildmatch::WildMatch;

use super::Choice;
use crate::cache::{Engine, Located, Problem, Purpose, Request, Response, Unavailable};
use crate::config::show_size;
use crate::policy::playlist::{MAX_BYTES, has_playlist_type};
use crate::policy::spelling::normal;
use crate::policy::{fields, path, text};
use crate::upkeep::jobs::Job;
use crate::upkeep::prefetch::{Hop, follow};

pub const MAX_DEPTH: usize = 32;
const MAX_FILES: usize = 100_000;
const MAX_PAGES: usize = 20_000;
const MAX_PAGE_BYTES_IN_ALL: usize = 256 << 20;

/// What a listing says of a file.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Facts {
    pub length: Option<u64>,
    pub etag: Option<String>,
    /// Seconds since 1970.
    pub modified: Option<u64>,
    pub is_left_out: bool,
}

pub struct Member {
    pub object: Located,
    pub length: Option<u64>,
    /// Other proxy paths that mean it.
    pub aliases: Vec<String>,
    /// A 404 for it is no failure.
    pub may_be_absent: bool,
}

/// A listing, a playlist or a key, which the walk has read whole.
pub struct Document {
    pub object: Located,
    pub headers: HeaderMap,
    pub content: Bytes,
    /// The redirects that led to it.
    pub hops: Vec<Hop>,
    pub aliases: Vec<String>,
    pub is_trimmed: bool,
}

#[derive(Default)]
pub struct Plan {
    pub members: Vec<Member>,
    pub documents: Vec<Document>,
    /// The proxy paths, each with a final slash, under which `listed` is all that there is.
    pub roots: Vec<String>,
    /// By the rest of their paths. A folder's has a final slash.
    pub listed: BTreeMap<String, Facts>,
    /// The proxy path that was asked for, where the origin redirects all below it to the first root.
    pub forwarded_root: Option<String>,
    pub absent_headers: Vec<(String, String)>,
    /// HTML pages gave `listed`, and they may leave names out.
    pub is_from_pages: bool,
}

pub struct Walker<'a> {
    pub engine: &'a Arc<Engine>,
    pub choice: &'a Choice,
    pub purpose: Purpose,
    pub plan: Plan,
    /// Those with a page of their own in place of a listing.
    pub unlisted_folders: usize,
    seen: HashSet<String>,
    pages: usize,
    page_bytes: usize,
    left_out: usize,
    example_left_out: String,
}

pub fn refusal(object: &Located, fault: impl std::fmt::Display) -> Problem {
    Problem::new(
        StatusCode::CONFLICT,
        format!("{}: {fault}", path::redacted(object.target.as_str())),
    )
}

pub fn naming(object: &Located, problem: Problem) -> Problem {
    Problem { status: problem.status, ..refusal(object, problem.detail) }
}

fn over(limit: impl std::fmt::Display) -> Problem {
    Problem::new(
        StatusCode::CONFLICT,
        format!("a walk may have at most {limit}; take a part of it, or use --exclude"),
    )
}

/// A pin asks the origin whether what is stored is still current.
pub fn request(object: &Located, purpose: Purpose) -> Arc<Request> {
    let is_due = (purpose == Purpose::Pin)
        .then_some((header::CACHE_CONTROL, HeaderValue::from_static("no-cache")));
    object.request(None, purpose, is_due.into_iter().collect())
}

/// The object at the end of another's redirects, with the headers of its answer to a HEAD.
pub async fn probe(engine: &Engine, object: &Located) -> Result<(Located, HeaderMap), Problem> {
    let (mut object, mut hops) = (object.clone(), Vec::new());
    loop {
        let head =
            Request { method: Method::HEAD, ..(*request(&object, Purpose::Prefetch)).clone() };
        let response = engine.answer(head, None).await;
        if response.status().is_success() {
            return Ok((object, response.into_parts().0.headers));
        }
        match Unavailable::answered(response.status(), response.headers()) {
            Unavailable::Redirect(status, headers) => {
                object = follow(engine, &mut hops, (object, status, *headers))?
            }
            other => return Err(other.into()),
        }
    }
}

impl Document {
    pub fn text(&self) -> Cow<'_, str> {
        text::readable(&self.content)
    }
}

impl<'a> Walker<'a> {
    pub fn new(engine: &'a Arc<Engine>, choice: &'a Choice, purpose: Purpose) -> Self {
        Self {
            engine,
            choice,
            purpose,
            plan: Plan::default(),
            unlisted_folders: 0,
            seen: HashSet::new(),
            pages: 0,
            page_bytes: 0,
            left_out: 0,
            example_left_out: String::new(),
        }
    }

    /// An object's path with more added.
    pub fn below(&self, folder: &Located, rest: &str) -> Result<Located, Problem> {
        let target = format!("{}{rest}", folder.target.path())
            .parse()
            .map_err(|_| refusal(folder, "it lists a name that no URL can have"))?;
        self.engine.resolve(target).map_err(|problem| naming(folder, problem))
    }

    pub fn is_empty(&self) -> bool {
        self.plan.documents.is_empty() && self.plan.listed.is_empty()
    }

    pub fn is_new(&mut self, object: &Located) -> bool {
        self.seen.insert(normal(object.target.as_str()).into_owned())
    }

    pub fn count_page(&mut self, bytes: usize) -> Result<(), Problem> {
        (self.pages, self.page_bytes) = (self.pages + 1, self.page_bytes + bytes);
        if self.pages > MAX_PAGES || self.page_bytes > MAX_PAGE_BYTES_IN_ALL {
            return Err(over(format!(
                "{MAX_PAGES} listings, of {} in all",
                show_size(MAX_PAGE_BYTES_IN_ALL as u64)
            )));
        }
        Ok(())
    }

    pub async fn content(
        &mut self,
        object: &Located,
        response: &mut Response,
    ) -> Result<Bytes, Problem> {
        let too_large = || {
            refusal(
                object,
                format!("a listing or playlist may have at most {}", show_size(MAX_BYTES as u64)),
            )
        };
        if fields::content_length(response.headers()) > Some(MAX_BYTES as u64) {
            return Err(too_large());
        }
        let body = response.body_mut();
        let Some(content) = body.peek(MAX_BYTES).await else {
            return Err(body
                .failure()
                .map_or_else(too_large, |failure| naming(object, failure.into())));
        };
        self.count_page(content.len()).map(|()| content)
    }

    /// The success at the end of an object's redirects.
    async fn open(&self, object: &Located) -> Result<(Located, Response, Vec<Hop>), Problem> {
        let (mut object, mut hops) = (object.clone(), Vec::new());
        loop {
            // A listing is worth nothing unless it is current.
            let request =
                Request { purpose: self.purpose, ..(*request(&object, Purpose::Pin)).clone() };
            let mut response = self.engine.answer(request, None).await;
            if response.status() == StatusCode::OK && response.body().status.stale_by.is_none() {
                return Ok((object, response, hops));
            }
            let problem = match Unavailable::answered(response.status(), response.headers()) {
                Unavailable::Redirect(status, headers) => {
                    object = follow(self.engine, &mut hops, (object, status, *headers))?;
                    continue;
                }
                _ if response.status() == StatusCode::OK => {
                    Problem::new(StatusCode::BAD_GATEWAY, "the origin cannot be reached")
                }
                other => Problem::from(other).with_detail_of(&mut response).await,
            };
            return Err(naming(&object, problem));
        }
    }

    async fn document(
        &mut self,
        (object, mut response, hops): (Located, Response, Vec<Hop>),
    ) -> Result<Document, Problem> {
        let content = self.content(&object, &mut response).await?;
        Ok(Document {
            object,
            content,
            hops,
            headers: response.into_parts().0.headers,
            aliases: Vec::new(),
            is_trimmed: false,
        })
    }

    pub async fn read(&mut self, object: &Located) -> Result<Document, Problem> {
        let opened = self.open(object).await?;
        self.document(opened).await
    }

    /// None if it is too large to be anything but a file.
    pub async fn glance(&mut self, object: &Located) -> Result<Option<Document>, Problem> {
        let opened = self.open(object).await?;
        let headers = opened.1.headers();
        if fields::content_length(headers) > Some(1 << 20)
            && !has_playlist_type(headers)
            && !opened.0.target.path().ends_with('/')
        {
            return Ok(None);
        }
        self.document(opened).await.map(Some)
    }

    /// None unless the origin lists a folder in WebDAV's way.
    pub async fn propfind(&mut self, folder: &Located) -> Result<Option<Bytes>, Problem> {
        let depth = HeaderMap::from_iter([(
            header::HeaderName::from_static("depth"),
            HeaderValue::from_static("1"),
        )]);
        let Ok(method) = Method::from_bytes(b"PROPFIND") else { return Ok(None) };
        let request = Request { method, ..(*folder.request(None, self.purpose, depth)).clone() };
        let mut response = self.engine.answer(request, None).await;
        if matches!(response.status().as_u16(), 429 | 502..=504) {
            let problem =
                Problem::from(Unavailable::answered(response.status(), response.headers()));
            return Err(naming(folder, problem.with_detail_of(&mut response).await));
        }
        if response.status() != StatusCode::MULTI_STATUS {
            return Ok(None);
        }
        self.content(folder, &mut response).await.map(Some)
    }

    /// `name` is a path below the root, which has a final slash for a folder.
    pub fn wants(&self, name: &str) -> bool {
        let name = percent_decode_str(name).decode_utf8_lossy();
        let mut paths: Vec<_> =
            name.match_indices('/').map(|(end, _)| &name[..end]).chain([&*name]).collect();
        paths.extend(name.split('/').filter(|segment| !segment.is_empty()));
        let matches = |pattern: &String| {
            paths.iter().any(|path| WildMatch::new(pattern.trim_matches('/')).matches(path))
        };
        let Choice { include, exclude, .. } = self.choice;
        !exclude.iter().any(matches)
            && (name.ends_with('/') || include.is_empty() || include.iter().any(matches))
    }

    /// Notes a name below the root, and says whether it is wanted.
    pub fn list(&mut self, name: &str, mut facts: Facts) -> Result<bool, Problem> {
        facts.is_left_out |= !self.wants(name);
        let is_wanted = !facts.is_left_out;
        if !is_wanted {
            self.left_out += 1;
            name.clone_into(&mut self.example_left_out);
        }
        self.plan.listed.insert(normal(name).into_owned(), facts);
        if self.plan.listed.len() > 10 * MAX_FILES {
            return Err(over(format!("{} names", 10 * MAX_FILES)));
        }
        Ok(is_wanted)
    }

    pub fn add(&mut self, member: Member) -> Result<(), Problem> {
        self.plan.members.push(member);
        if self.plan.members.len() > MAX_FILES {
            Err(over(format!("{MAX_FILES} files")))
        } else {
            Ok(())
        }
    }

    pub fn add_lone_file(&mut self, object: Located) -> Result<(), Problem> {
        self.plan.roots.clear();
        self.add(Member::new(object, None))
    }

    pub fn finish(self, job: &Job) -> Result<Plan, Problem> {
        let has_patterns = !(self.choice.include.is_empty() && self.choice.exclude.is_empty());
        if has_patterns && self.left_out > 0 && self.plan.members.is_empty() {
            return Err(Problem::new(
                StatusCode::CONFLICT,
                format!(
                    "the patterns leave out all that it has, such as {}; change --include or --exclude",
                    self.example_left_out
                ),
            ));
        }
        let notes = [
            (self.left_out, format!("left out {} of its names", self.left_out)),
            (
                self.unlisted_folders,
                format!(
                    "an index.html hides the listing of {} of its folders, so only linked files were found there",
                    self.unlisted_folders
                ),
            ),
        ];
        let notes = notes.into_iter().filter(|(count, _)| *count > 0).map(|(_, note)| note);
        if let Some(note) = notes.reduce(|a, b| a + "; " + &b) {
            job.note.get_or_init(|| note);
        }
        job.total_objects.get_or_init(|| self.plan.members.len() as u64);
        job.total.store(
            self.plan
                .members
                .iter()
                .filter_map(|member| member.length)
                .fold(0, u64::saturating_add),
            Relaxed,
        );
        Ok(self.plan)
    }
}

impl Member {
    pub fn new(object: Located, length: Option<u64>) -> Self {
        Self { object, length, aliases: Vec::new(), may_be_absent: false }
    }
}
