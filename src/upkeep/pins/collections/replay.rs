//! Answering from collections, where the origin cannot be had.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use http::{HeaderMap, Method, StatusCode, header};
use http_body_util::BodyStream;

use super::Collections;
use super::record::{Answer, Asked, Collection, key, object_key, split_query};
use crate::cache::{Body, CacheStatus, Located, Outcome, Request, Response};
use crate::config::below;
use crate::origin::Failure;
use crate::policy::fields;
use crate::policy::range::Ranges;
use crate::policy::request::fingerprint;
use crate::policy::spelling::normal;
use crate::policy::target::without_signature;
use crate::store::VersionHandle;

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

pub(super) fn hit(response: Response) -> Option<Response> {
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

    /// Where the origin redirected what lies below a folder such as `/latest/`.
    fn forwarded(&self, object: &Located) -> Option<Located> {
        let (from, to) = (self.forwarded_root.as_ref()?, self.roots.first()?);
        let (path, query) = split_query(object.target.as_str());
        let spelled = normal(path);
        let name = path.splitn(from.matches('/').count() + 1, '/').last();
        let name = name.filter(|_| spelled.starts_with(from) && !spelled.starts_with(to))?;
        Some(Located { target: format!("{to}{name}{query}").parse().ok()?, ..object.clone() })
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
    pub(super) fn walked(&self, object: &Located) -> Vec<Arc<Collection>> {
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

    /// What leads a client to the pinned files, where a later answer would lead it to others: a
    /// document, a redirect, or a part of a film that has been published again.
    pub(in crate::upkeep::pins) async fn document(&self, request: &Request) -> Option<Response> {
        let object =
            matches!(request.method, Method::GET | Method::HEAD).then(|| request.located())?;
        let (key, mut all) = (object_key(&object), self.walked(&object));
        // Other pins may hold parts of the film that has replaced a playlist's.
        all.sort_by_cached_key(|one| {
            let is_overtaken = self.with(&one.name, |kept| !kept.overtaken.is_empty());
            !(is_overtaken == Some(true) && one.is_playlist())
        });
        let Some((collection, answer)) =
            all.iter().find_map(|one| Some((one, one.answers.get(&key)?.last()?)))
        else {
            let pinned = |one: &Arc<Collection>| {
                one.forwarded(&object).filter(|moved| one.answers.contains_key(&object_key(moved)))
            };
            return redirect(&all.iter().find_map(pinned)?.url());
        };
        if let Some(id) = answer.version.filter(|_| !answer.is_document) {
            collection.roots.is_empty().then_some(())?;
            let version =
                self.engine.on_disk(move |store| store.version(id)).await.ok()?.ok()??;
            let has_rival = version.entry.find(|other| other.id != id).is_some();
            (has_rival && collection.is_playlist()).then_some(())?;
        }
        // The client's copy may be a later one, which a date cannot tell from this.
        let mut request = request.clone();
        request.head.headers.remove(header::IF_MODIFIED_SINCE);
        self.serve(vec![answer], &request, false).await
    }

    pub(in crate::upkeep::pins) async fn stand_in(&self, request: Request) -> Option<Response> {
        let all = self.walked(&request.located());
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
        if let Some(moved) = all.iter().find_map(|one| one.forwarded(&request.located())) {
            return redirect(&moved.url()).filter(|_| is_read);
        }
        self.answer_from_listing(&all, &request).await
    }
}
