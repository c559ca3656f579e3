//! Taking a body onto the disk, within the quota. Its blocks are synced when the journal names them.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use futures_util::TryStreamExt;
use tokio::task::JoinHandle;

use super::body::RequestBody;
use super::request::{WriteRequest, bad_request};
use crate::cache::{Engine, Located, Problem};
use crate::origin::Failure;
use crate::policy::digest;
use crate::store::{Hasher, Pieces};
use crate::upload::queue::{Draft, PathQueue, Pending, Queue, no_room};
use crate::upload::read::Composer;

const BATCH: usize = 2 << 20;
/// So that one batch is sealed, and the next arrives, while another is written.
const BATCHES_UNDER_WAY: usize = 2;

pub struct Receiver {
    engine: Arc<Engine>,
    queue: Arc<Queue>,
}

impl Receiver {
    pub fn new(engine: &Arc<Engine>, queue: &Arc<Queue>) -> Self {
        Self { engine: engine.clone(), queue: queue.clone() }
    }

    /// Stores a whole body that agrees with the request's length and checksums, or nothing.
    pub async fn receive(
        &self,
        write: &WriteRequest<'_>,
        body: &mut RequestBody,
    ) -> Result<Draft, Problem> {
        let mut of_body = write.request.head.headers.clone();
        if write.patch.is_some() {
            of_body.remove("repr-digest");
        }
        let stated = digest::stated(&of_body, true);
        let mut hasher = Hasher::new(stated.keys().copied());
        let mut writer = self.writer(&write.located, write.body_length()).await?;
        while let Some(piece) = body.next(self.engine.config.send_timeout).await? {
            hasher.update(&piece);
            writer.push(piece).await?;
        }
        let draft = writer.finish().await?;
        if let Some(algorithm) = digest::conflict(&stated, &hasher.finish()) {
            let name = algorithm.name();
            return Err(bad_request(&format!("the body does not match its {name} checksum")));
        }
        Ok(draft)
    }

    /// Copies what is still in use of a state's `count` smallest blobs into one new blob.
    pub async fn merge_smallest(
        &self,
        path: &PathQueue,
        pending: &mut Pending,
        count: usize,
    ) -> Result<Draft, Problem> {
        pending.blobs.sort_by_key(|blob| blob.length());
        let source = Composer::new(&self.engine, path, pending, None);
        let small: Vec<_> = pending.blobs.iter().take(count).map(|blob| blob.id).collect();
        let mut writer = self.writer(path.located(), None).await?;
        if let Some(content) = &mut pending.record.content {
            for extent in &mut content.extents.0 {
                if !small.contains(&extent.blob) {
                    continue;
                }
                extent.blob = writer.draft.blob().id;
                extent.offset = writer.received;
                let mut pieces = source.stream(extent.span.clone());
                while let Some(piece) = pieces.try_next().await? {
                    writer.push(piece).await?;
                }
            }
        }
        let draft = writer.finish().await?;
        pending.blobs.push(draft.blob().clone());
        pending.drop_unused_blobs();
        Ok(draft)
    }

    async fn writer(
        &self,
        located: &Located,
        length: Option<u64>,
    ) -> Result<DraftWriter<'_>, Problem> {
        Ok(DraftWriter {
            engine: &self.engine,
            draft: self.queue.draft(located, length).await?,
            stated_length: length,
            received: 0,
            unwritten: Pieces::default(),
            writing: VecDeque::new(),
        })
    }
}

/// Fills a draft in batches of whole blocks.
struct DraftWriter<'a> {
    engine: &'a Engine,
    draft: Draft,
    stated_length: Option<u64>,
    received: u64,
    unwritten: Pieces,
    writing: VecDeque<JoinHandle<Result<(), String>>>,
}

impl DraftWriter<'_> {
    async fn push(&mut self, piece: Bytes) -> Result<(), Problem> {
        self.received += piece.len() as u64;
        if self.stated_length.is_some_and(|length| self.received > length) {
            return Err(wrong_length());
        }
        self.draft.reserve(self.received)?;
        self.unwritten.push(piece);
        if self.unwritten.remaining() >= BATCH {
            self.await_batches(BATCHES_UNDER_WAY - 1).await?;
            self.write_up_to(self.draft.blob().layout.floor(self.received));
        }
        Ok(())
    }

    async fn finish(mut self) -> Result<Draft, Problem> {
        if self.stated_length.is_some_and(|length| self.received < length) {
            return Err(wrong_length());
        }
        self.await_batches(0).await?;
        self.engine.store.set_length(self.draft.blob(), self.received);
        self.write_up_to(self.received);
        self.await_batches(0).await?;
        if !self.draft.blob().is_complete() {
            return Err(no_room("a disk failed during the write"));
        }
        Ok(self.draft)
    }

    fn write_up_to(&mut self, end: u64) {
        let start = self.received - self.unwritten.remaining() as u64;
        let batch = self.unwritten.split_to((end - start) as usize);
        let store = self.engine.store.clone();
        let blob = self.draft.blob().clone();
        self.writing.push_back(self.engine.tasks.spawn_blocking(move || {
            store
                .write(&blob, blob.layout.block_at(start), batch)
                .map_err(|error| error.to_string())
        }));
    }

    /// Waits for the oldest batches until only `left` are under way.
    async fn await_batches(&mut self, left: usize) -> Result<(), Problem> {
        let count = self.writing.len().saturating_sub(left);
        for batch in self.writing.drain(..count) {
            let written = batch.await.map_err(Failure::local)?;
            written.map_err(|cause| no_room(format!("cannot store the write: {cause}")))?;
        }
        Ok(())
    }
}

fn wrong_length() -> Problem {
    bad_request("the body is not as long as its headers say")
}
