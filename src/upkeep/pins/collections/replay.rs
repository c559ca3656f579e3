//! Answering from collections, where the origin cannot be had.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::StreamExt;
use http::{HeaderMap, HeaderName, Method, StatusCode, header};
use http_body_util::BodyStream;

use super::Collections;
use super::record::{Answer, Asked, Collection, key, object_key};
use crate::cache::{Body, CacheStatus, Located, Outcome, Problem, Request, Response, multistatus};
use crate::config::{below, split_url};
use crate::origin::Failure;
use crate::policy::fields;
use crate::policy::index_page::INDEX_FILE;
use crate::policy::propfind::{Member, Wanted};
use crate::policy::range::Ranges;
use crate::policy::request::fingerprint;
use crate::policy::spelling::normal;
use crate::policy::target::without_signature;
use crate::store::VersionHandle;
use crate::upkeep::walk::Facts;

/// Breaking a response off discards what its client has yet to read, so it gets this long to do so.
const TIME_TO_LEAVE: Duration = Duration::from_secs(5);

/// A GET or HEAD, as a recording knows it.
pub struct Question {
    pub target: String,
    pub method: Method,
    pub headers: HeaderMap,
}

impl Question {
    pub(super) fn key(&self) -> String {
        // A command's next run is given new signatures, and only its owner can replay it.
        key(without_signature(&self.target).as_deref().unwrap_or(&self.target))
    }

    pub(super) fn asked(&self) -> Asked {
        let text = |name| fields::text(&self.headers, name).map(str::to_owned);
        Asked {
            is_head: self.method == Method::HEAD,
            is_authorised: self.headers.contains_key(header::AUTHORIZATION),
            accept: text(header::ACCEPT),
            person: [header::AUTHORIZATION, header::COOKIE, header::ACCEPT_LANGUAGE]
                .map(|name| {
                    text(name).map_or_else(String::new, |value| fingerprint(value.as_bytes()))
                })
                .join(","),
            range: text(header::RANGE),
        }
    }
}

fn hit(response: Response) -> Option<Response> {
    Some(CacheStatus::from(Outcome::Hit).stamp(response))
}

pub fn redirect(location: &str) -> Option<Response> {
    let mut response = Response::default();
    *response.status_mut() = StatusCode::TEMPORARY_REDIRECT;
    response.headers_mut().insert(header::LOCATION, location.parse().ok()?);
    hit(response)
}

impl Collection {
    /// Those that can answer a request, the likeliest first.
    fn answers_to(&self, key: &str, asked: &Asked) -> Vec<&Answer> {
        let suits = |Answer { asked: own, .. }: &&Answer| {
            (asked.is_head || !own.is_head)
                && own.range.as_ref().is_none_or(|range| Some(range) == asked.range.as_ref())
        };
        let mut answers: Vec<_> =
            self.answers.get(key).into_iter().flatten().rev().filter(suits).collect();
        answers.sort_by_key(|Answer { asked: own, .. }| {
            (
                own.is_authorised != asked.is_authorised,
                own.is_head != asked.is_head,
                own.accept != asked.accept,
                own.person != asked.person,
            )
        });
        answers
    }

    /// The rest of a path that lies in one of its roots, or names one.
    pub(super) fn within<'a>(&self, path: &'a str) -> Option<&'a str> {
        self.roots.iter().find_map(|root| {
            path.strip_prefix(root).or((root.strip_suffix('/') == Some(path)).then_some(""))
        })
    }

    /// The proxy path to which the origin would redirect one.
    fn forwarded(&self, path: &str) -> Option<String> {
        let name = path.strip_prefix(self.forwarded_root.as_ref()?)?;
        let root = self.roots.first().filter(|root| !path.starts_with(*root))?;
        Some(format!("{root}{name}"))
    }

    /// Whether a write to this proxy path changes what its walk would find.
    pub(super) fn covers(&self, path: &str) -> bool {
        let (key, folder) = (key(path), key(&format!("{}/", path.trim_end_matches('/'))));
        self.selection.is_some()
            && (self.within(&key).is_some()
                || self.answers.contains_key(&key)
                || self.roots.iter().any(|root| root.starts_with(&folder)))
    }

    /// The keys of its documents that a write to this proxy path has made wrong. Being copies, they
    /// are not marked as files are.
    pub(super) fn documents_changed_by(&self, path: &str) -> impl Iterator<Item = &String> {
        let written = key(path.trim_end_matches('/'));
        let is_changed = move |own: &str| {
            below(own, &written).is_some() || (own.ends_with('/') && written.starts_with(own))
        };
        let documents =
            self.answers.iter().filter(|(_, all)| all.iter().any(|answer| answer.is_document));
        documents.map(|(own, _)| own).filter(move |own| is_changed(own))
    }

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
    async fn serve(
        &self,
        answers: Vec<&Answer>,
        request: &Request,
        is_replay: bool,
    ) -> Option<Response> {
        let count = answers.len();
        for (place, answer) in answers.into_iter().enumerate() {
            let Some(id) = answer.version else {
                let (head, mut response) = (answer.head.clone()?, Response::default());
                (*response.status_mut(), *response.headers_mut()) = (head.status, head.headers);
                let length = answer.length.filter(|_| request.is_head());
                response
                    .headers_mut()
                    .extend(length.map(|length| (header::CONTENT_LENGTH, length.into())));
                return hit(response);
            };
            let Ok(Ok(Some(version))) = self.engine.on_disk(move |store| store.version(id)).await
            else {
                continue;
            };
            let own = version.head.load_full();
            let coding = fields::content_coding(&own.headers);
            let is_readable = coding.is_empty()
                || fields::list(&request.head.headers, header::ACCEPT_ENCODING)
                    .any(|offered| offered.starts_with(&coding));
            if (is_readable || (is_replay && place + 1 == count))
                // A replay gives what the command read, whatever was written since.
                && (!own.arrival.overwritten || is_replay)
            {
                let whole = self
                    .engine
                    .answer_from(request.clone(), version.clone(), answer.head.clone())
                    .await;
                let response = match whole {
                    None if is_replay => self.serve_start(request, version, answer).await,
                    whole => whole,
                };
                if response.is_some() {
                    return response;
                }
            }
        }
        None
    }

    /// For a command that asked for all of a file and left early. It breaks off at the first gap.
    async fn serve_start(
        &self,
        request: &Request,
        version: VersionHandle,
        answer: &Answer,
    ) -> Option<Response> {
        let mut open = request.head.ranges.0.is_empty().then(|| request.clone())?;
        open.head.ranges = Ranges::parse("bytes=0-").ok()?;
        let mut response = self.engine.answer_from(open, version, answer.head.clone()).await?;
        if response.headers_mut().remove(header::CONTENT_RANGE).is_some() {
            *response.status_mut() = StatusCode::OK;
        }
        let linger = |frame: Result<_, _>| async move {
            if frame.is_err() {
                tokio::time::sleep(TIME_TO_LEAVE).await;
            }
            frame.map_err(Failure::local)
        };
        hit(response.map(|body| Body::stream(BodyStream::new(body).then(linger))))
    }

    /// From the recording with this name, or else from the newest that has an answer.
    pub async fn replay(
        &self,
        name: Option<&str>,
        question: &Question,
        request: &Request,
    ) -> Option<Response> {
        let is_chosen = |collection: &Collection| {
            collection.selection.is_none() && name.is_none_or(|name| name == collection.name)
        };
        for recording in self.snapshot().iter().filter(|collection| is_chosen(collection)) {
            if let Some(response) = self
                .serve(recording.answers_to(&question.key(), &question.asked()), request, true)
                .await
            {
                return Some(response);
            }
        }
        None
    }

    /// Those that were walked, if the request is in the namespace that its path belongs to.
    fn walked(&self, object: &Located) -> Vec<std::sync::Arc<Collection>> {
        let is_routed = self.engine.route(object.target.path()).is_some_and(|origin| {
            origin.namespace.is_url_mode() == object.origin.namespace.is_url_mode()
        });
        let source = object.origin.namespace.identity(object.origin.namespace.prefix.as_str());
        let mut all = self.snapshot();
        all.retain(|collection| {
            is_routed && collection.selection.is_some() && collection.sources.contains(&source)
        });
        all
    }

    pub(in crate::upkeep::pins) async fn document(&self, request: &Request) -> Option<Response> {
        let object =
            matches!(request.method, Method::GET | Method::HEAD).then(|| request.located())?;
        let (key, all) = (object_key(&object), self.walked(&object));
        let answers = all.iter().find_map(|collection| collection.answers.get(&key))?;
        // The client's copy may be a later one, which a date cannot tell from this.
        let mut request = request.clone();
        request.head.headers.remove(header::IF_MODIFIED_SINCE);
        self.serve(answers.iter().filter(|answer| answer.is_document).collect(), &request, false)
            .await
    }

    pub(in crate::upkeep::pins) async fn stand_in(&self, request: Request) -> Option<Response> {
        let (all, path) = (self.walked(&request.located()), normal(request.target.path()));
        let is_read = matches!(request.method, Method::GET | Method::HEAD);
        let (key, asked) = (
            object_key(&request.located()),
            Asked { is_head: request.is_head(), ..Asked::default() },
        );
        for collection in all.iter().filter(|_| is_read) {
            let answers = collection.answers_to(&key, &asked);
            if let Some(response) = self.serve(answers, &request, false).await {
                return Some(response);
            }
        }
        if let Some(moved) = all.iter().find_map(|collection| collection.forwarded(&path)) {
            return redirect(&request.namespace().origin_url(&moved)).filter(|_| is_read);
        }
        let (collection, name) =
            all.iter().find_map(|collection| Some((collection, collection.within(&path)?)))?;
        let folder = if name.is_empty() || name.ends_with('/') {
            name.to_owned()
        } else {
            format!("{name}/")
        };
        if collection.is_outdated
            || collection.has_skipped(&folder)
            || !(is_read || request.method == "PROPFIND")
        {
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
            (Some(facts), _, false) => hit(multistatus(&describe(split_url(&url).1, Some(facts)))),
            (None, true, false) => list(
                collection,
                &folder,
                split_url(&url).1,
                fields::text(&request.head.headers, "depth"),
            ),
        }
    }

    /// All the keys of a bucket that begin as this one does, each as the rest of its path, if a collection knows.
    pub fn keys_starting_with(&self, start: &Located) -> Option<Vec<(String, Facts)>> {
        let (all, path) = (self.walked(start), normal(start.target.path()));
        all.iter().find_map(|collection| {
            let rest = collection
                .roots
                .iter()
                .find_map(|root| path.strip_prefix(root))
                .filter(|_| !collection.is_outdated)?;
            Some(
                collection
                    .starting_with(rest)
                    .map(|(name, facts)| (name[rest.len()..].to_owned(), facts.clone()))
                    .collect(),
            )
        })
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
        let file = (!name.ends_with('/')).then_some((rest, Some(facts)));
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
