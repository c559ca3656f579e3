//! What a write leads to, judged against the newest state that is known here.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, Method, StatusCode, header};

use super::Uploads;
use super::accept::bad;
use super::extents::Extents;
use super::receive::no_room;
use super::record::{Content, Identity, LOCAL_ETAG, Record, Remote, new_etag};
use super::slot::Pending;
use crate::cache::{Ask, Located, Problem, Purpose};
use crate::clock;
use crate::policy::conditional::{self, Verdict};
use crate::policy::fields;
use crate::policy::range::Span;
use crate::store::{Role, UNKNOWN};

const MAX_EXTENTS: usize = 16_384;
/// How long a conditional write waits to learn the origin's state.
const ASK_ORIGIN: Duration = Duration::from_secs(3);

/// An object as the cache knows it, apart from queued writes.
pub struct Known {
    remote: Remote,
    headers: HeaderMap,
    /// Its other parts can be fetched later and proved to be the same version.
    joinable: bool,
}

impl Uploads {
    /// Asks the origin only for a write that depends on the answer.
    pub(super) async fn known(
        &self,
        ask: &Ask,
        located: &Located,
        is_queued: bool,
    ) -> Result<Known, Problem> {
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
}

/// The state that a write leads to, before its own bytes are laid over it.
pub fn next_state(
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
        etag: new_etag()?,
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
