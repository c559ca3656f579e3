//! Filling a draft. Its blocks are synced when the journal names them.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use http::StatusCode;
use tokio::task::JoinHandle;

use super::quota::{Draft, no_room};
use crate::cache::{Engine, Problem};
use crate::origin::Failure;
use crate::store::{Pieces, VersionId};

const BATCH: usize = 2 << 20;
/// So that one batch is sealed, and the next arrives, while another is written.
const BATCHES_UNDER_WAY: usize = 2;

/// Fills a draft in batches of whole blocks.
pub struct DraftWriter {
    engine: Arc<Engine>,
    draft: Draft,
    stated_length: Option<u64>,
    received: u64,
    unwritten: Pieces,
    writing: VecDeque<JoinHandle<Result<(), String>>>,
}

impl DraftWriter {
    pub(super) fn new(engine: &Arc<Engine>, draft: Draft, stated_length: Option<u64>) -> Self {
        let (unwritten, writing) = Default::default();
        Self { engine: engine.clone(), draft, stated_length, received: 0, unwritten, writing }
    }

    /// The blob, and the offset in it of the next byte.
    pub fn position(&self) -> (VersionId, u64) {
        (self.draft.blob().id, self.received)
    }

    pub async fn push(&mut self, piece: Bytes) -> Result<(), Problem> {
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

    pub async fn finish(mut self) -> Result<Draft, Problem> {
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
    Problem::new(StatusCode::BAD_REQUEST, "the body is not as long as its headers say")
}
