//! A response body made of a version's spans, plain or as multipart/byteranges.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream;
use http_body::Frame;

use super::body::Body;
use super::multipart::Multipart;
use super::reader::{Reader, Readers};
use super::serving::Serving;
use crate::cache::fill::{OriginAccess, first_lacking, is_joinable, will_land};
use crate::cache::request::Request;
use crate::origin::Failure;
use crate::policy::range::{Span, Spans, Spec};
use crate::store::VersionHandle;

/// Parts that are fetched at the same time, so that many small ones do not each cost a round trip.
const PARTS_AHEAD: usize = 4;

pub struct Content {
    opener: Arc<Readers>,
    request: Arc<Request>,
    version: VersionHandle,
    access: OriginAccess,
    fetched_for_this: bool,
    /// Bytes that go out before anything more is read.
    ready: VecDeque<Bytes>,
    /// The current part and the next few, each with the label that has yet to precede it.
    readers: VecDeque<(Option<Bytes>, Reader)>,
    later: VecDeque<Span>,
    multipart: Option<Multipart>,
}

impl Content {
    pub(super) fn new(
        opener: &Arc<Readers>,
        request: &Arc<Request>,
        serving: &Serving,
        spans: Spans,
        multipart: Option<Multipart>,
    ) -> Self {
        Self {
            opener: opener.clone(),
            request: request.clone(),
            version: serving.version.clone(),
            access: serving.access.clone(),
            fetched_for_this: serving.fetched_for_this,
            ready: VecDeque::new(),
            readers: VecDeque::new(),
            later: spans.into_iter().collect(),
            multipart,
        }
    }

    fn open_readers(&mut self) {
        while self.readers.len() < PARTS_AHEAD
            && let Some(span) = self.later.pop_front()
        {
            let label = self.multipart.as_ref().map(|multipart| multipart.before(&span));
            let mut reader =
                self.opener.open(&self.request, &self.version, span, self.access.clone());
            if self.fetched_for_this {
                reader.cursor.owns_first_response();
            }
            reader.look_ahead();
            self.readers.push_back((label, reader));
        }
    }

    pub fn has_fetched(&self) -> bool {
        self.readers.iter().any(|(_, reader)| reader.cursor.has_fetched())
    }

    /// Finds out what can go wrong before the head is sent, while an error or a new start is still
    /// possible. True if the missing blocks are all on their way for someone else.
    pub async fn prepare(&mut self, serving: &Serving) -> Result<bool, Failure> {
        let version = &self.version;
        let lacking = self
            .later
            .iter()
            .find_map(|span| first_lacking(version, span).map(|missing| missing > span.start));
        // A player asks for all that follows, and would rather have a start of it than an error.
        let takes_a_start = lacking == Some(true)
            && matches!(self.request.head.ranges.0[..], [Spec::From(_)])
            && self.opener.context().pinned(&version.entry).is_none();
        match &self.access {
            _ if lacking.is_none() => {}
            Err(failure) if !takes_a_start || matches!(failure, Failure::NotCached) => {
                return Err(failure.clone());
            }
            Ok(()) if !is_joinable(version) && !self.may_share_response() => {
                return Err(Failure::Changed);
            }
            _ => {}
        }
        self.open_readers();
        for (_, reader) in &mut self.readers {
            let lacks_bytes = !self.version.has(&reader.cursor.rest());
            match reader.cursor.confirm().await {
                Err(failure) if takes_a_start && failure.is_outage() => {}
                confirmed => confirmed?,
            }
            // One answer confirms the version, and an origin may queue the next behind it.
            if lacks_bytes {
                break;
            }
        }
        if let Some((label, reader)) =
            self.readers.front_mut().filter(|(_, reader)| reader.cursor.starts_on_disk())
        {
            self.ready.extend(label.take());
            self.ready.extend(reader.next().await?);
        }
        Ok(lacking.is_some()
            && !serving.fetched_for_this
            && !self.has_fetched()
            && self.later.is_empty()
            && self.access.is_ok())
    }

    /// Whether the response in hand can serve this request, as no other can be joined to it.
    fn may_share_response(&self) -> bool {
        let spans: Vec<_> = self.later.iter().cloned().collect();
        let has_room = || self.opener.fills().has_room_to_share(&self.version);
        // Parts that go backwards need the disk as much as a second reader does.
        let needs_disk = !self.fetched_for_this || !spans.is_sorted_by_key(|span| span.start);
        will_land(&self.version, &spans, self.fetched_for_this) && (!needs_disk || has_room())
    }

    async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        loop {
            if let Some(piece) = self.ready.pop_front() {
                return Ok(Some(piece));
            }
            let Some((label, reader)) = self.readers.front_mut() else {
                return Ok(self.multipart.take().map(|multipart| multipart.ending()));
            };
            if let Some(piece) = match label.take() {
                Some(label) => Some(label),
                None => reader.next().await?,
            } {
                return Ok(Some(piece));
            }
            // The next reader registers before this one leaves, so that no flight stops between them.
            let finished = self.readers.pop_front();
            self.open_readers();
            drop(finished);
        }
    }

    pub fn into_body(mut self) -> Body {
        if self.multipart.is_none()
            && self.ready.len() == 1
            && self.readers.iter().all(|(_, reader)| reader.cursor.is_done())
        {
            return Body::whole(self.ready.pop_front().unwrap_or_default());
        }
        Body::stream(stream::try_unfold(self, |mut content| async move {
            Ok(content.next().await?.map(|piece| (Frame::data(piece), content)))
        }))
    }
}
