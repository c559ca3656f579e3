//! Bodies to and from an origin. Their time-outs measure lack of progress, not age.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use tokio::sync::Notify;
use tokio::time::{Instant, Sleep};

use super::connection::ReadLimit;
use super::failure::{Failure, root_cause};
use super::limit::{HostCapacity, Permit};
use super::pacer::Pace;
use crate::metrics::Traffic;

pub type BoxError = Box<dyn std::error::Error + Send + Sync>;
pub type Upload = UnsyncBoxBody<Bytes, BoxError>;

/// The trailer in which Pelican's servers say how a transfer went.
pub const TRANSFER_STATUS: http::HeaderName = http::HeaderName::from_static("x-transfer-status");
const MAX_DOCUMENT: usize = 8 << 20;

pub fn upload_of(bytes: Bytes) -> Upload {
    Full::new(bytes).map_err(Into::into).boxed_unsync()
}

/// A request body that signals each piece it gives up.
#[derive(Default)]
pub struct Outgoing {
    pub upload: Upload,
    pub moved: Option<Arc<Notify>>,
}

impl Body for Outgoing {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let frame = ready!(Pin::new(&mut self.upload).poll_frame(context));
        if let Some(moved) = &self.moved {
            moved.notify_one();
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.upload.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.upload.size_hint()
    }
}

/// A response body. It holds one of its host's connection permits until it is dropped.
pub struct Download {
    body: Incoming,
    /// What `peek_whole` has taken from the body.
    peeked: VecDeque<Result<Frame<Bytes>, Failure>>,
    read_limit: ReadLimit,
    permit: Permit,
    timeout: Duration,
    stall: Pin<Box<Sleep>>,
    waiting: bool,
    traffic: Arc<Traffic>,
    pub(super) pace: Option<Pace>,
}

impl Download {
    pub(super) fn new(
        body: Incoming,
        read_limit: ReadLimit,
        permit: Permit,
        timeout: Duration,
        traffic: Arc<Traffic>,
    ) -> Self {
        permit.set_unread(true);
        Self {
            body,
            peeked: VecDeque::new(),
            read_limit,
            permit,
            timeout,
            stall: Box::pin(tokio::time::sleep(timeout)),
            waiting: false,
            traffic,
            pace: None,
        }
    }

    /// Keeps the pieces to come this small, and with them the connection's buffer.
    pub fn limit_pieces(&self, bytes: u64) {
        self.read_limit.set(bytes as usize);
    }

    /// Gives background work a client's share of `origin_rate` from now on, if a client has come to want it.
    pub fn hasten_if(&mut self, is_wanted: impl FnOnce() -> bool) {
        if let Some(pace) = self.pace.as_mut().filter(|pace| pace.is_background) {
            pace.is_background = !is_wanted();
        }
    }

    pub fn broken(&self, cause: impl ToString) -> Failure {
        Failure::Broken { host: self.permit.host().to_owned(), cause: cause.to_string() }
    }

    /// The whole of a body that is only a document.
    pub async fn small(self) -> Result<Bytes, Failure> {
        let host = self.permit.host().to_owned();
        let collected = Limited::new(self, MAX_DOCUMENT).collect().await;
        collected
            .map(|body| body.to_bytes())
            .map_err(|error| Failure::Broken { host, cause: error.to_string() })
    }

    /// The whole body, if it ends soon, at this length and with no trailer. It can still be read afterwards.
    pub async fn peek_whole(&mut self, length: u64, patience: Duration) -> Option<Bytes> {
        self.peek_within(length, patience).await.filter(|whole| whole.len() as u64 == length)
    }

    /// The same for any length up to `most`.
    pub async fn peek_within(&mut self, most: u64, patience: Duration) -> Option<Bytes> {
        let seen = self.peeked.iter().map(|frame| frame.as_ref().ok()?.data_ref().cloned());
        let mut pieces = seen.collect::<Option<Vec<_>>>()?;
        let mut left = most.checked_sub(pieces.iter().map(|piece| piece.len() as u64).sum())?;
        let gather = async {
            while !self.body.is_end_stream()
                && let Some(frame) = std::future::poll_fn(|context| self.poll_body(context)).await
            {
                let piece = frame.as_ref().ok().and_then(Frame::data_ref).cloned();
                self.peeked.push_back(frame);
                left = left.checked_sub(piece.as_ref()?.len() as u64)?;
                pieces.extend(piece);
            }
            Some(())
        };
        tokio::time::timeout(patience, gather).await.ok()??;
        Some(if pieces.len() == 1 { pieces.swap_remove(0) } else { pieces.concat().into() })
    }

    /// The whole of a body that is only a document. It can still be read afterwards.
    pub async fn peek_document(&mut self) -> Result<Bytes, Failure> {
        let collected = Limited::new(&mut *self, MAX_DOCUMENT).collect().await;
        let document = collected.map_err(|error| self.broken(error))?.to_bytes();
        self.peeked.push_back(Ok(Frame::data(document.clone())));
        Ok(document)
    }

    pub fn host_capacity(&self) -> HostCapacity {
        self.permit.host_capacity()
    }

    fn poll_body(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        if let Some(pace) = &mut self.pace {
            ready!(pace.poll_turn(context));
        }
        if let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(context) {
            self.waiting = false;
            self.permit.set_unread(true);
            let data = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref());
            self.traffic.origin_bytes.add(data.map_or(0, |data| data.len() as u64));
            if let Some(pace) = &mut self.pace {
                pace.count(data.map_or(0, Bytes::len));
            }
            let verdict = frame
                .as_ref()
                .and_then(|frame| frame.as_ref().ok()?.trailers_ref()?.get(TRANSFER_STATUS));
            if let Some(verdict) = verdict.filter(|verdict| !verdict.as_bytes().starts_with(b"2")) {
                return Poll::Ready(Some(Err(Failure::FailedInTrailer(
                    String::from_utf8_lossy(verdict.as_bytes()).into(),
                ))));
            }
            return Poll::Ready(
                frame.map(|frame| frame.map_err(|error| self.broken(root_cause(&error)))),
            );
        }
        if !std::mem::replace(&mut self.waiting, true) {
            self.permit.set_unread(false);
            self.stall.as_mut().reset(Instant::now() + self.timeout);
        }
        ready!(self.stall.as_mut().poll(context));
        Poll::Ready(Some(Err(Failure::Timeout {
            host: self.permit.host().to_owned(),
            after: self.timeout,
        })))
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        match self.peeked.pop_front() {
            Some(frame) => Poll::Ready(Some(frame)),
            None => self.poll_body(context),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.peeked.is_empty() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        if self.peeked.is_empty() { self.body.size_hint() } else { SizeHint::default() }
    }
}
