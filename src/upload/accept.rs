//! Accepting PUT, PATCH and DELETE.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use http::{Method, StatusCode, header};
use http_body_util::BodyExt;

use super::extents::Extent;
use super::judge::next_state;
use super::receive::{Draft, no_room};
use super::slot::{Changing, Pending, Slot};
use super::{Uploads, key_of};
use crate::cache::{Ask, CacheStatus, Located, Outcome, Problem, Response};
use crate::origin::{Failure, Upload};
use crate::policy::range::ContentRange;
use crate::policy::{digest, fields};
use crate::store::Hasher;

const MAX_PATHS: usize = 100_000;
/// Past this many stored writes to one path, the smaller half is merged, to keep its note small.
const MAX_BLOBS: usize = 64;
/// How long a refused body is read on, so that closing does not cost the client its answer.
const DRAIN: Duration = Duration::from_secs(2);

pub async fn drain(mut body: Upload) {
    let to_the_end = async { while let Some(Ok(_)) = body.frame().await {} };
    let _ = tokio::time::timeout(DRAIN, to_the_end).await;
}

/// Whether a request is written back. One that carries the client's own credentials for the origin
/// cannot be sent later without them, and a query or a collection is not a plain object.
pub fn takes(ask: &Ask) -> bool {
    let headers = &ask.request.headers;
    let is_write = matches!(ask.method, Method::PUT | Method::DELETE)
        || (ask.method == Method::PATCH && headers.contains_key(header::CONTENT_RANGE));
    is_write
        && ask.namespace().write_back
        && ask.target.query().is_none()
        && !ask.target.path().ends_with('/')
        && !headers.keys().any(|name| must_be_sent(name.as_str()))
}

/// Whether a header is a credential, or tells S3 how to keep the object. The journal holds neither.
fn must_be_sent(name: &str) -> bool {
    let credentials = ["auth", "cookie", "token", "-key", "apikey", "signature"];
    let orders =
        ["acl", "copy-source", "grant-", "object-lock", "server-side", "storage-class", "tagging"];
    let s3 = name.strip_prefix("x-amz-").unwrap_or_default();
    !s3.starts_with("meta-")
        && (name == "if"
            || credentials.iter().any(|word| name.contains(word))
            || orders.iter().any(|order| s3.starts_with(order)))
}

pub fn bad(detail: &str) -> Problem {
    Problem::new(StatusCode::BAD_REQUEST, detail)
}

impl Uploads {
    pub(super) async fn accept(
        self: &Arc<Self>,
        ask: Ask,
        upload: Option<Upload>,
    ) -> Result<Response, Problem> {
        let mut body = upload.unwrap_or_default();
        let mut started = !ask.request.headers.contains_key(header::EXPECT);
        let accepted = async {
            self.load().await.map_err(|problem| {
                if self.engine.store.is_out_of_space() {
                    return no_room("the cache's disk is full; free some space on it");
                }
                problem
            })?;
            self.await_writes_below(&ask).await?;
            self.take_write(&ask, &mut body, &mut started).await
        };
        let accepted = accepted.await;
        if accepted.is_err() && started {
            drain(body).await;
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
        Ok(CacheStatus::from(Outcome::Queued).stamp(response))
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
            // Delivery clears only what is cached under the slot's own spelling of the path.
            if located.target != slot.located.target {
                self.forget_cached(&located).await?;
            }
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
