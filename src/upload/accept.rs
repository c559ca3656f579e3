//! Accepting PUT, PATCH and DELETE.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, Method, StatusCode, header};
use http_body_util::BodyExt;

use super::extents::{Extent, Extents};
use super::receive::{Draft, no_room};
use super::record::{Content, Identity, LOCAL_ETAG, Record, Remote};
use super::slot::{Changing, Pending, Slot};
use super::{Uploads, key_of};
use crate::cache::{Ask, Located, Problem, Purpose, Response};
use crate::clock;
use crate::origin::{Failure, Upload};
use crate::policy::conditional::{self, Verdict};
use crate::policy::range::{ContentRange, Span};
use crate::policy::{digest, fields};
use crate::store::{Hasher, Role, UNKNOWN};

const MAX_PATHS: usize = 100_000;
const MAX_EXTENTS: usize = 16_384;
/// Past this many stored writes to one path, the smaller half is merged, to keep its note small.
const MAX_BLOBS: usize = 64;
/// How long a refused body is read on, so that closing does not cost the client its answer.
const DRAIN: Duration = Duration::from_secs(2);
/// How long a conditional write waits to learn the origin's state.
const ASK_ORIGIN: Duration = Duration::from_secs(3);

/// Whether a request is written back. One that carries the client's own credentials for the origin
/// cannot be sent later without them, and a query or a collection is not a plain object.
pub fn takes(ask: &Ask) -> bool {
    let headers = &ask.request.headers;
    let is_write = matches!(ask.method, Method::PUT | Method::DELETE)
        || (ask.method == Method::PATCH && headers.contains_key(header::CONTENT_RANGE));
    let is_credential = |name: &str| {
        name == "if"
            || ["auth", "cookie", "token", "api-key", "signature", "copy-source"]
                .iter()
                .any(|word| name.contains(word))
    };
    is_write
        && ask.namespace().write_back
        && ask.target.query().is_none()
        && !ask.target.path().ends_with('/')
        && !headers.keys().any(|name| is_credential(name.as_str()))
}

fn bad(detail: &str) -> Problem {
    Problem::new(StatusCode::BAD_REQUEST, detail)
}

/// An object as the cache knows it, apart from queued writes.
struct Known {
    remote: Remote,
    headers: HeaderMap,
    /// Its other parts can be fetched later and proved to be the same version.
    joinable: bool,
}

impl Uploads {
    pub(super) async fn accept(
        self: &Arc<Self>,
        ask: Ask,
        upload: Option<Upload>,
    ) -> Result<Response, Problem> {
        let mut body = upload.unwrap_or_default();
        let mut started = !ask.request.headers.contains_key(header::EXPECT);
        let accepted = self.take_write(&ask, &mut body, &mut started).await;
        if accepted.is_err() && started {
            let _ = tokio::time::timeout(DRAIN, async {
                while let Some(Ok(_)) = body.frame().await {}
            })
            .await;
        }
        let mut response = Response::default();
        *response.status_mut() = StatusCode::ACCEPTED;
        response.headers_mut().extend(
            accepted?
                .parse()
                .ok()
                .filter(|_| ask.method != Method::DELETE)
                .map(|etag| (header::ETAG, etag)),
        );
        self.accepted.add(1);
        Ok(response)
    }

    /// Returns the new state's ETag.
    async fn take_write(
        self: &Arc<Self>,
        ask: &Ask,
        body: &mut Upload,
        started: &mut bool,
    ) -> Result<String, Problem> {
        let (headers, located) = (
            &ask.request.headers,
            Located { origin: ask.origin.clone(), target: ask.target.clone(), token: None },
        );
        let patch = match (ContentRange::of(headers), &ask.method) {
            (Some(ContentRange { span: Some(span), length }), &Method::PATCH) => {
                Some((span, length))
            }
            (_, &Method::PATCH) => {
                return Err(bad(
                    "write Content-Range as bytes FIRST-LAST/* or bytes FIRST-LAST/LENGTH",
                ));
            }
            _ if headers.contains_key(header::CONTENT_RANGE) => {
                return Err(bad("a range is written with PATCH"));
            }
            _ => None,
        };
        // Judged before the body, to refuse early, and again after it, which is what counts.
        let queued = self.pending_at(located.target.path()).map(|(_, pending)| pending);
        next_state(
            ask,
            queued.as_deref(),
            &self.known(ask, &located, queued.is_some()).await?,
            patch.as_ref(),
        )?;
        let draft = match ask.method {
            Method::DELETE => None,
            _ => {
                let length = patch
                    .as_ref()
                    .map(|(span, _)| span.end - span.start)
                    .or(fields::content_length(headers));
                Some(self.receive_checked(ask, &located, length, body, started).await?)
            }
        };

        let (slot, lock) = self.claim(&located).await?;
        let committed = async {
            let queued = slot.pending();
            let mut pending = next_state(
                ask,
                queued.as_deref(),
                &self.known(ask, &located, queued.is_some()).await?,
                patch.as_ref(),
            )?;
            let mut drafts = Vec::new();
            if let (Some(content), Some(draft)) = (&mut pending.record.content, draft) {
                let span = patch.map_or(0..draft.blob().length(), |(span, _)| span);
                content.length = content.length.max(span.end);
                content.extents.overlay(Extent { span, blob: draft.blob().id, offset: 0 });
                pending.blobs.push(draft.blob().clone());
                drafts.push(draft);
            }
            drop_unused_blobs(&mut pending);
            if pending.blobs.len() > MAX_BLOBS {
                drafts.push(self.merge_small_blobs(&slot, &mut pending).await?);
            }
            drafts
                .into_iter()
                .filter(|draft| pending.blobs.iter().any(|blob| blob.id == draft.blob().id))
                .for_each(|draft| drop(draft.hand_over()));
            let (etag, woken) = (pending.record.etag.clone(), slot.clone());
            self.replace(&slot, lock, Some(pending), move |_| woken.wake.notify_one())
                .await
                .map_err(|failure| no_room(failure.to_string()))?;
            Ok(etag)
        };
        committed.await
    }

    /// The path's slot, locked. Its task takes the lock before it looks, so it sees this write.
    async fn claim(self: &Arc<Self>, located: &Located) -> Result<(Arc<Slot>, Changing), Problem> {
        let key = key_of(located.target.path());
        loop {
            let slot = {
                let mut slots = self.slots.write();
                match slots.get(&key) {
                    Some(slot) => slot.clone(),
                    None if slots.len() >= MAX_PATHS => {
                        return Err(no_room(format!(
                            "{MAX_PATHS} paths have unsent writes already; wait for them"
                        )));
                    }
                    None => {
                        let slot = Slot::new(key, self.note_name(located), located.clone(), true);
                        let lock =
                            slot.changing.clone().try_lock_owned().map_err(Failure::local)?;
                        return Ok((self.open(&mut slots, slot), lock));
                    }
                }
            };
            let closed = slot.change().await;
            if !*closed {
                return Ok((slot, closed));
            }
        }
    }

    async fn receive_checked(
        self: &Arc<Self>,
        ask: &Ask,
        located: &Located,
        length: Option<u64>,
        body: &mut Upload,
        started: &mut bool,
    ) -> Result<Draft, Problem> {
        let mut of_body = ask.request.headers.clone();
        if ask.method == Method::PATCH {
            of_body.remove("repr-digest");
        }
        let stated = digest::stated(&of_body, true);
        let (mut hasher, patience) =
            (Hasher::new(stated.keys().copied()), self.engine.config.send_timeout);
        let pieces = stream::try_unfold((body, started), |(body, started)| async move {
            *started = true;
            match tokio::time::timeout(patience, body.frame()).await {
                Ok(Some(Ok(frame))) => {
                    Ok(Some((frame.into_data().unwrap_or_default(), (body, started))))
                }
                Ok(None) => Ok(None),
                _ => Err(bad("the body broke off, so nothing was written")),
            }
        });
        let draft =
            self.receive(located, length, pieces.inspect_ok(|piece| hasher.update(piece))).await?;
        match digest::conflict(&stated, &hasher.finish()) {
            Some(algorithm) => {
                Err(bad(&format!("the body does not match its {} checksum", algorithm.name())))
            }
            None => Ok(draft),
        }
    }

    /// Asks the origin only for a write that depends on the answer.
    async fn known(&self, ask: &Ask, located: &Located, is_queued: bool) -> Result<Known, Problem> {
        let unknown = Known { remote: Remote::Unknown, headers: HeaderMap::new(), joinable: false };
        if is_queued {
            return Ok(unknown);
        }
        let mut answer = None;
        if ask.method == Method::PATCH || ask.request.conditional {
            let head = Arc::into_inner(located.ask(None, Purpose::Read, HeaderMap::new()))
                .map(|get| Ask { method: Method::HEAD, ..get });
            answer = tokio::time::timeout(
                ASK_ORIGIN,
                self.engine.answer(head.ok_or_else(|| bad("no request"))?, None),
            )
            .await
            .ok();
        }
        let entry = self.engine.entry(&located.origin, located.target.as_str()).await?;
        let cached = entry.find(|version| {
            let head = version.head.load();
            version.role() == Role::Current
                && head.status == StatusCode::OK
                && fields::content_coding(&head.headers).is_empty()
        });
        let present = |headers: &HeaderMap, length, joinable| Known {
            remote: Remote::Present(Identity::of(headers, length)),
            headers: headers.clone(),
            joinable,
        };
        Ok(match (answer, cached) {
            (Some(answer), _) if crate::policy::storable::is_gone(answer.status()) => {
                Known { remote: Remote::Absent, ..unknown }
            }
            (Some(answer), None) if answer.status() == StatusCode::OK => {
                let joinable = crate::policy::validator::Validator::of(
                    answer.headers(),
                    ask.rules().validator,
                )
                .is_some();
                present(answer.headers(), fields::content_length(answer.headers()), joinable)
            }
            (_, Some(version)) => present(
                &version.head.load().headers,
                Some(version.length()).filter(|&length| length != UNKNOWN),
                version.is_resumable(),
            ),
            _ => unknown,
        })
    }

    async fn merge_small_blobs(
        self: &Arc<Self>,
        slot: &Slot,
        pending: &mut Pending,
    ) -> Result<Draft, Problem> {
        pending.blobs.sort_by_key(|blob| blob.length());
        let (source, small) = (self.composer(slot, pending, None), &pending.blobs[..MAX_BLOBS / 2]);
        let extents = pending.record.content.iter_mut().flat_map(|content| &mut content.extents.0);
        let moved: Vec<_> =
            extents.filter(|extent| small.iter().any(|blob| blob.id == extent.blob)).collect();
        let spans: Vec<_> = moved.iter().map(|extent| extent.span.clone()).collect();
        let draft = self
            .receive(
                &slot.located,
                None,
                stream::iter(spans)
                    .flat_map(move |span| source.stream(span))
                    .map_err(Problem::from),
            )
            .await?;
        let mut offset = 0;
        for extent in moved {
            (extent.blob, extent.offset) = (draft.blob().id, offset);
            offset += extent.span.end - extent.span.start;
        }
        pending.blobs.push(draft.blob().clone());
        drop_unused_blobs(pending);
        Ok(draft)
    }
}

fn drop_unused_blobs(pending: &mut Pending) {
    let extents = pending.record.content.as_ref().map_or(&[][..], |content| &content.extents.0);
    pending.blobs.retain(|blob| extents.iter().any(|extent| extent.blob == blob.id));
}

/// The state that a write leads to, before its own bytes are laid over it.
fn next_state(
    ask: &Ask,
    queued: Option<&Pending>,
    known: &Known,
    patch: Option<&(Span, Option<u64>)>,
) -> Result<Pending, Problem> {
    let (request, now) = (&ask.request.headers, clock::now());
    let replaces = judge_conditions(ask, queued, known)?;
    let absent = || Problem::new(StatusCode::NOT_FOUND, "there is no such object");
    let current = match (queued, &known.remote) {
        (Some(queued), _) => queued.record.content.clone().ok_or_else(absent),
        (None, Remote::Present(Identity { length: Some(length), .. })) if known.joinable => {
            Ok(Content {
                length: *length,
                extents: Extents::default(),
                headers: Content::headers_from(&known.headers),
            })
        }
        (None, Remote::Present(_)) => Err(Problem::new(
            StatusCode::CONFLICT,
            "the object has no strong validator or no length, so a range cannot be joined to it; PUT it whole",
        )),
        (None, Remote::Absent) => Err(absent()),
        (None, _) => Err(Problem::new(
            StatusCode::GATEWAY_TIMEOUT,
            "the cache does not know this object and the origin does not answer, so a range cannot be placed in it",
        )),
    };
    let content = match (patch, &ask.method) {
        (Some((span, total)), _) => {
            let current = current?;
            if span.start > current.length
                || total.is_some_and(|total| total != current.length.max(span.end))
            {
                let detail = format!(
                    "the object has {} bytes; a range may overwrite or extend it, but neither cut it nor leave a hole",
                    current.length
                );
                return Err(Problem::new(StatusCode::RANGE_NOT_SATISFIABLE, detail));
            }
            if current.extents.0.len() >= MAX_EXTENTS {
                return Err(no_room(format!(
                    "the object has {MAX_EXTENTS} unsent ranges already; wait for its upload"
                )));
            }
            Some(current)
        }
        (None, &Method::DELETE) if queued.is_some_and(|queued| queued.record.content.is_none()) => {
            return Err(absent());
        }
        (None, &Method::DELETE) => None,
        (None, _) => {
            Some(Content { headers: Content::headers_from(request), ..Content::default() })
        }
    };
    let record = Record {
        object: queued
            .map_or_else(|| ask.target.to_string(), |queued| queued.record.object.clone()),
        etag: format!(
            "\"local-{}\"",
            hex::encode(crate::store::random::<12>().map_err(Failure::local)?)
        ),
        first_accepted: queued.map_or(now, |queued| queued.record.first_accepted),
        last_accepted: now,
        content,
        replaces,
        attempts: queued.map(|queued| queued.record.attempts.clone()).unwrap_or_default(),
        parked: None,
    };
    Ok(Pending { record, blobs: queued.map(|queued| queued.blobs.clone()).unwrap_or_default() })
}

/// Judges a client's preconditions against the newest local state, and returns what the upload
/// must find at the origin. Where nothing is known, the upload carries the condition out.
fn judge_conditions(ask: &Ask, queued: Option<&Pending>, known: &Known) -> Result<Remote, Problem> {
    let request = &ask.request.headers;
    let replaces = queued.map_or(&known.remote, |queued| &queued.record.replaces).clone();
    let current = match (queued, &known.remote) {
        _ if !ask.request.conditional => return Ok(replaces),
        (Some(queued), _) => queued
            .record
            .content
            .as_ref()
            .map(|content| super::read::local_headers(&queued.record, content)),
        (None, Remote::Present(_)) => Some(known.headers.clone()),
        (None, Remote::Absent) => None,
        (None, _) => {
            return match (
                fields::text(request, header::IF_NONE_MATCH),
                &fields::list(request, header::IF_MATCH).collect::<Vec<_>>()[..],
            ) {
                (Some("*"), []) => Ok(Remote::Absent),
                (None, [etag]) if *etag != "*" => Ok(Remote::Present(Identity {
                    etag: Some((*etag).to_owned()),
                    modified: None,
                    length: None,
                })),
                _ => Err(Problem::new(
                    StatusCode::GATEWAY_TIMEOUT,
                    "the precondition cannot be judged while the origin does not answer",
                )),
            };
        }
    };
    let mut conditions = request.clone();
    conditions.remove(header::IF_MODIFIED_SINCE);
    let holds = |state: &HeaderMap| {
        !matches!(conditional::judge(&conditions, state), Verdict::Failed | Verdict::NotModified)
    };
    let holds = match current {
        None => !request.contains_key(header::IF_MATCH),
        // A client may still have the ETag that it was given before delivery.
        Some(state) => {
            holds(&state)
                || state.get(LOCAL_ETAG).is_some_and(|local| {
                    request.contains_key(header::IF_MATCH)
                        && holds(&HeaderMap::from_iter([(header::ETAG, local.clone())]))
                })
        }
    };
    if holds {
        Ok(replaces)
    } else {
        Err(Problem::new(
            StatusCode::PRECONDITION_FAILED,
            "the object is not in the state that the request names",
        ))
    }
}
