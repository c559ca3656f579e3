//! A response to a client, and its body.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::stream::{BoxStream, Stream, StreamExt};
use http::{HeaderName, HeaderValue, header};
use http_body::{Frame, SizeHint};

use super::status::CacheStatus;
use crate::origin::Failure;
use crate::store::VersionHandle;

const VIA: HeaderValue = HeaderValue::from_static("1.1 rangecache");
const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

pub type Response = http::Response<Body>;

impl CacheStatus {
    /// Adds this cache to the response's Cache-Status and Via, after those nearer the origin.
    pub fn stamp(self, mut response: Response) -> Response {
        response.headers_mut().append(CACHE_STATUS, self.value());
        response.headers_mut().append(header::VIA, VIA);
        response.body_mut().status = self;
        response
    }
}

/// A response body. An error means that the transfer must be aborted, not ended.
#[derive(Default)]
pub struct Body {
    first: Bytes,
    second: Bytes,
    rest: Option<BoxStream<'static, Result<Frame<Bytes>, Failure>>>,
    failure: Option<Box<Failure>>,
    /// For the log. It rides here because response extensions cost an allocation.
    pub(crate) status: CacheStatus,
    /// The version that a command is answered from, so that it can be pinned.
    pub(crate) source: Option<Box<VersionHandle>>,
}

impl Body {
    pub(crate) fn whole(bytes: impl Into<Bytes>) -> Self {
        Self { first: bytes.into(), ..Self::default() }
    }

    pub(crate) fn pair(first: Bytes, second: Bytes) -> Self {
        Self { first, second, ..Self::default() }
    }

    pub(crate) fn stream(
        frames: impl Stream<Item = Result<Frame<Bytes>, Failure>> + Send + 'static,
    ) -> Self {
        Self { rest: Some(frames.boxed()), ..Self::default() }
    }
}

impl Body {
    /// Why `peek` found it broken.
    pub(crate) fn failure(&self) -> Option<Failure> {
        self.failure.as_deref().cloned()
    }

    /// All of its bytes, if there are no more than `most`. It can still be sent afterwards.
    pub(crate) async fn peek(&mut self, most: usize) -> Option<Bytes> {
        let mut whole =
            [std::mem::take(&mut self.first), std::mem::take(&mut self.second)].concat();
        while whole.len() <= most
            && let Some(rest) = &mut self.rest
        {
            match rest.next().await {
                Some(Ok(frame)) => whole.extend(frame.into_data().unwrap_or_default()),
                ending => {
                    (self.rest, self.failure) = (None, ending.and_then(Result::err).map(Box::new))
                }
            }
        }
        self.first = whole.into();
        (self.first.len() <= most && self.failure.is_none()).then(|| self.first.clone())
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = std::io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<std::io::Result<Frame<Bytes>>>> {
        if !self.first.is_empty() {
            let second = std::mem::take(&mut self.second);
            return Poll::Ready(Some(Ok(Frame::data(std::mem::replace(&mut self.first, second)))));
        }
        if let Some(failure) = self.failure.take() {
            return Poll::Ready(Some(Err(std::io::Error::other(*failure))));
        }
        let Some(rest) = &mut self.rest else { return Poll::Ready(None) };
        match ready!(rest.poll_next_unpin(context)) {
            Some(Ok(frame)) => Poll::Ready(Some(Ok(frame))),
            Some(Err(failure)) => {
                tracing::warn!(%failure, "aborting a response");
                self.rest = None;
                self.failure = Some(Box::new(failure));
                // hyper drops what it has buffered when it meets an error, so it gets a turn to send that.
                context.waker().wake_by_ref();
                Poll::Pending
            }
            None => {
                self.rest = None;
                Poll::Ready(None)
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.first.is_empty() && self.rest.is_none() && self.failure.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        match (&self.rest, &self.failure) {
            (None, None) => SizeHint::with_exact((self.first.len() + self.second.len()) as u64),
            _ => SizeHint::default(),
        }
    }
}
