//! Recording what a command reads, so that it can run again with no network.
//!
//! An answer that came from a stored version keeps that version. Any other is copied as it passes,
//! to a version that only the recording leads to.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use http::{Method, StatusCode, header};
use http_body::Frame;
use http_body_util::{BodyExt, BodyStream};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio_util::task::TaskTracker;

use super::Collections;
use super::fetch::head_of;
use super::holding::Holding;
use super::record::{Answer, Asked, Collection};
use super::replay::Question;
use crate::cache::{Body, DocumentWriter, Outcome, Problem, Response};
use crate::clock;
use crate::origin::Failure;
use crate::policy::head::{Head, remove_body_digests};
use crate::policy::range::{ContentRange, Span};
use crate::policy::storable::is_transient_error;
use crate::policy::{fields, path};
use crate::store::{Store, UNKNOWN, VersionHandle};

const MOST_ANSWERS: usize = 100_000;
/// What is gathered for one write, and what is still read after the client has left.
const STEP: usize = 1 << 20;
/// How long bodies get to end, and the last bytes to reach the disk.
const SETTLING: Duration = Duration::from_secs(10);

/// What a response was to send of its version, and how many bytes it has sent.
type Read = (VersionHandle, Span, Arc<AtomicU64>);
type Pieces = mpsc::Sender<Result<Frame<Bytes>, Failure>>;

#[derive(Default)]
struct State {
    collection: Collection,
    reads: Vec<Read>,
    /// The bytes asked of each version so far.
    asked: std::collections::HashMap<crate::store::VersionId, u64>,
    failure: Option<Problem>,
}

pub struct Recorder {
    collections: Arc<Collections>,
    name: String,
    holding: Arc<Holding>,
    copies: TaskTracker,
    skipped: Mutex<Vec<String>>,
    state: Mutex<State>,
}

pub fn stored_bytes(version: &VersionHandle) -> u64 {
    version.cached_spans().iter().map(|span| span.end - span.start).sum()
}

impl Recorder {
    pub(super) fn new(
        collections: &Arc<Collections>,
        name: &str,
        holding: Arc<Holding>,
    ) -> Arc<Self> {
        Arc::new(Self {
            collections: collections.clone(),
            name: name.into(),
            holding,
            copies: TaskTracker::new(),
            skipped: Mutex::default(),
            state: Mutex::default(),
        })
    }

    /// The URLs whose answers could not be cached and were not read to their end.
    pub fn skipped(&self) -> Vec<String> {
        self.skipped.lock().clone()
    }

    fn fail(&self, key: &str, problem: Problem) {
        let detail = format!("{}: {}", path::redacted(key), problem.detail);
        self.state.lock().failure.get_or_insert(Problem { detail, ..problem });
    }

    fn add(&self, key: String, answer: Answer) {
        if self.state.lock().collection.answers.len() >= MOST_ANSWERS {
            let detail = format!("a pin may have at most {MOST_ANSWERS} URLs");
            return self.fail(&key, Problem::new(StatusCode::INSUFFICIENT_STORAGE, detail));
        }
        self.state.lock().collection.add(key, answer);
    }

    /// The client gets its response whatever becomes of the recording.
    pub async fn record(self: &Arc<Self>, question: Question, mut response: Response) -> Response {
        let (status, cache_status) = (response.status(), response.body().status);
        if is_transient_error(status)
            || matches!(status.as_u16(), 304 | 412)
            || cache_status.outcome == Outcome::Refused
        {
            return response;
        }
        let (key, mut asked) = (question.key(), question.asked());
        let (length, mut headers) =
            (fields::content_length(response.headers()), response.headers().clone());
        let source = response.body_mut().source.take();
        asked.range.take_if(|_| source.is_some() || !matches!(status.as_u16(), 206 | 416));
        if question.method == Method::HEAD
            || (source.is_none() && http_body::Body::is_end_stream(response.body()))
        {
            self.add(
                key,
                Answer { asked, head: Some(head_of(status, headers)), length, ..Answer::default() },
            );
            return response;
        }
        let (parts, body) = response.into_parts();
        let mut body = match source {
            None => self.copying(key, asked, head_of(status, headers), body),
            Some(version) => {
                let start =
                    ContentRange::of(&headers).and_then(|range| range.span).map(|span| span.start);
                let (own, is_multipart) = (
                    version.head.load_full(),
                    start.is_none() && status == StatusCode::PARTIAL_CONTENT,
                );
                if is_multipart {
                    headers.remove(header::CONTENT_TYPE);
                    headers.extend(
                        own.headers
                            .get(header::CONTENT_TYPE)
                            .map(|kind| (header::CONTENT_TYPE, kind.clone())),
                    );
                }
                // Other ranges may be cut from it.
                headers.remove(header::CONTENT_RANGE);
                remove_body_digests(&mut headers);
                let headers = headers
                    .iter()
                    .filter(|(name, _)| !name.as_str().starts_with("x-amz-checksum-"));
                let head = head_of(
                    own.status,
                    headers.map(|(name, value)| (name.clone(), value.clone())).collect(),
                );
                let answer = Answer {
                    asked,
                    head: Some(head),
                    version: Some(version.id),
                    ..Answer::default()
                };
                let sent =
                    self.keep(key, answer, *version, start.unwrap_or(0), length.unwrap_or(0)).await;
                let count = move |frame: &Frame<Bytes>| {
                    sent.fetch_add(
                        frame.data_ref().filter(|_| !is_multipart).map_or(0, Bytes::len) as u64,
                        Relaxed,
                    );
                };
                Body::stream(BodyStream::new(body.map_err(Failure::local)).inspect_ok(count))
            }
        };
        body.status = cache_status;
        Response::from_parts(parts, body)
    }

    /// Returns the counter for the bytes that are sent from `start` on.
    async fn keep(
        &self,
        key: String,
        answer: Answer,
        version: VersionHandle,
        start: u64,
        length: u64,
    ) -> Arc<AtomicU64> {
        let sent = Arc::<AtomicU64>::default();
        let asked = {
            let mut state = self.state.lock();
            state.reads.push((version.clone(), start..start + length, sent.clone()));
            *state
                .asked
                .entry(version.id)
                .and_modify(|asked| *asked = asked.saturating_add(length))
                .or_insert(length)
        };
        match self.holding.hold(&version, asked.min(version.length())).await {
            Ok(()) => self.add(key, answer),
            Err(problem) => self.fail(&key, problem),
        }
        sent
    }

    fn copying(self: &Arc<Self>, key: String, asked: Asked, head: Head, body: Body) -> Body {
        let (this, (client, mut pieces)) = (self.clone(), mpsc::channel(1));
        self.holding.engine.spawn(self.copies.track_future(async move {
            let mut body = body;
            match this.copy(&mut body, head, &client).await {
                Ok(Some(version)) => {
                    let length = version.length();
                    this.add(
                        key,
                        Answer {
                            asked,
                            version: Some(version.id),
                            length: Some(length),
                            held_bytes: length,
                            ..Answer::default()
                        },
                    );
                }
                Ok(None) => this.skipped.lock().push(path::redacted(&key).into_owned()),
                Err(problem) => {
                    this.fail(&key, problem);
                    while let Some(frame) = body.frame().await
                        && client.send(frame.map_err(Failure::local)).await.is_ok()
                    {
                    }
                }
            }
        }));
        Body::stream(stream::poll_fn(move |context| pieces.poll_recv(context)))
    }

    /// Passes a body on and stores it. None if it does not end.
    async fn copy(
        &self,
        body: &mut Body,
        head: Head,
        client: &Pieces,
    ) -> Result<Option<VersionHandle>, Problem> {
        let (engine, mut writer, mut gathered, mut total) =
            (&self.holding.engine, None, Vec::new(), 0);
        let mut unread = 0;
        loop {
            let deserted = async {
                client.closed().await;
                tokio::time::sleep(SETTLING / 5).await;
            };
            let frame = tokio::select! {
                frame = body.frame() => frame.map(|frame| frame.map_err(Failure::local)),
                () = deserted => return Ok(None),
            };
            let is_last = frame.is_none();
            if let Some(frame) = frame {
                let (is_broken, piece) = (
                    frame.is_err(),
                    frame.as_ref().ok().and_then(Frame::data_ref).cloned().unwrap_or_default(),
                );
                unread += client.send(frame).await.map_or(piece.len(), |()| 0);
                if is_broken || unread > STEP {
                    return Ok(None);
                }
                gathered.extend(piece);
            }
            if !is_last && gathered.len() < STEP {
                continue;
            }
            total += gathered.len() as u64;
            let (holding, head, earlier, bytes) = (
                self.holding.clone(),
                head.clone(),
                writer.take(),
                Bytes::from(std::mem::take(&mut gathered)),
            );
            let write = move |store: &Store| {
                let label = holding.engine.runs_origin.namespace.label();
                let begin = || {
                    DocumentWriter::unnamed(
                        store,
                        label,
                        head,
                        if is_last { total } else { UNKNOWN },
                    )
                };
                let mut writer: DocumentWriter =
                    earlier.map_or_else(begin, Ok).map_err(Failure::local)?;
                holding.hold_on_disk(store, &writer.version, total)?;
                writer.write(store, bytes).map_err(Failure::local)?;
                Ok::<_, Problem>(writer)
            };
            let written = engine.on_disk(write).await??;
            if is_last {
                return Ok(Some(
                    engine
                        .on_disk(|store| written.finish(store, Bytes::new()))
                        .await?
                        .map_err(Failure::local)?,
                ));
            }
            writer = Some(written);
        }
    }

    /// Returns how many URLs were recorded, once that would survive a crash.
    pub async fn save(&self) -> Result<u64, Problem> {
        let engine = &self.holding.engine;
        self.copies.close();
        let _ = tokio::time::timeout(SETTLING, self.copies.wait()).await;
        let State { mut collection, reads, failure, .. } = std::mem::take(&mut *self.state.lock());
        failure.map_or(Ok(()), Err)?;
        let is_stored = |(version, span, sent): &Read| {
            let end = span.start + sent.load(Relaxed);
            // One that was broken off has sent more than its client read, and more than was stored.
            let end = if end < span.end { span.start } else { end };
            version.has(&(span.start..end))
        };
        let landed = async {
            // The last bytes may have gone to the client before they went to the disk.
            while reads.iter().any(|read| {
                (!read.0.has(&read.1) || read.0.length() == UNKNOWN)
                    && engine.fills.is_filling(&read.0)
            }) {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        let _ = tokio::time::timeout(SETTLING, landed).await;
        let mut held = std::collections::HashMap::new();
        for read @ (version, ..) in reads.iter().filter(|read| read.0.length() != UNKNOWN) {
            if !is_stored(read) || version.is_removed() {
                let detail = format!(
                    "{} could not be stored, or changed meanwhile; check max_size and the disk",
                    path::redacted(&version.entry.name)
                );
                return Err(Problem::new(StatusCode::INSUFFICIENT_STORAGE, detail));
            }
            held.insert(version.id, stored_bytes(version));
        }
        for answers in collection.answers.values_mut() {
            answers.retain_mut(|answer| {
                let Some(id) = answer.version.filter(|_| answer.length.is_none()) else {
                    return true;
                };
                held.get(&id).map(|bytes| answer.held_bytes = *bytes).is_some()
            });
        }
        let count = collection.answers.len() as u64;
        let merge = |old: Option<&Collection>| {
            let mut merged =
                Collection { saved_at: clock::now(), ..old.cloned().unwrap_or_default() };
            for (key, answers) in collection.answers {
                answers.into_iter().for_each(|answer| merged.add(key.clone(), answer));
            }
            Ok(merged)
        };
        self.collections.change(&self.name, merge).await?;
        let holding = self.holding.clone();
        engine.on_disk(move |store| holding.release(store)).await?;
        Ok(count)
    }
}
