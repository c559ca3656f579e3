//! Taking a body onto the disk, within the quota.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::{Buf, Bytes};
use futures_util::{Stream, TryStreamExt};
use http::StatusCode;

use super::Uploads;
use crate::cache::{Located, Problem};
use crate::config::show_size;
use crate::origin::Failure;
use crate::store::{Held, Pieces, Store, UNKNOWN};

const BATCH: usize = 2 << 20;
/// So that one batch is sealed, and the next arrives, while another is written.
const BATCHES_UNDER_WAY: usize = 2;

/// A stored write that no note names yet. Dropping it gives its space back.
pub struct Draft {
    uploads: Arc<Uploads>,
    blob: Held,
    counted: u64,
    handed_over: bool,
}

impl Draft {
    pub fn blob(&self) -> &Held {
        &self.blob
    }

    /// From here on `Uploads::replace` answers for it.
    pub fn hand_over(mut self) -> Held {
        self.handed_over = true;
        self.blob.clone()
    }

    fn count_up_to(&mut self, length: u64, quota: u64) -> Result<(), Problem> {
        let more = length.saturating_sub(self.counted);
        let fits =
            |dirty: u64| dirty.checked_add(more).filter(|&total| total <= quota || more == 0);
        self.uploads.dirty_bytes.fetch_update(Relaxed, Relaxed, fits).map_err(|dirty| {
            let [length, others, quota] = [length, dirty - self.counted, quota].map(show_size);
            no_room(format!("this write needs {length}, and unsent ones take {others} of the {quota} allowed; wait for them, or raise write_back_quota and max_size"))
        })?;
        self.counted += more;
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.handed_over {
            self.uploads.release(&self.blob, self.counted);
        }
    }
}

pub fn no_room(detail: impl Into<String>) -> Problem {
    Problem::new(StatusCode::INSUFFICIENT_STORAGE, detail)
}

impl Uploads {
    /// Stores a whole body, or nothing. The blocks are synced when a note names them.
    pub(super) async fn receive(
        self: &Arc<Self>,
        located: &Located,
        length: Option<u64>,
        body: impl Stream<Item = Result<Bytes, Problem>>,
    ) -> Result<Draft, Problem> {
        let (engine, mut body) = (&self.engine, std::pin::pin!(body));
        let entry = engine.entry(&located.origin, located.target.as_str()).await?;
        let blob = engine.store.draft(&entry, length.unwrap_or(UNKNOWN)).map_err(Failure::local)?;
        let mut draft =
            Draft { uploads: self.clone(), blob: blob.clone(), counted: 0, handed_over: false };
        let room = engine.on_disk(Store::room_to_keep).await?;
        let quota = engine.config.write_back_quota.of(room).min(room);
        draft.count_up_to(length.unwrap_or(0), quota)?;

        let (mut unwritten, mut received, mut writing) = (Pieces::default(), 0, VecDeque::new());
        loop {
            let piece = body.try_next().await?;
            received += piece.as_ref().map_or(0, |piece| piece.len() as u64);
            if length
                .is_some_and(|length| received > length || (piece.is_none() && received < length))
            {
                return Err(Problem::new(
                    StatusCode::BAD_REQUEST,
                    "the body is not as long as its headers say",
                ));
            }
            draft.count_up_to(received, quota)?;
            let ended = piece.is_none();
            unwritten.push(piece.unwrap_or_default());
            if !ended && unwritten.remaining() < BATCH {
                continue;
            }
            finish(&mut writing, if ended { 0 } else { BATCHES_UNDER_WAY - 1 }).await?;
            if ended {
                engine.store.set_length(&blob, received);
            }
            let from = received - unwritten.remaining() as u64;
            let content = unwritten.split_to(
                (if ended { received } else { blob.layout.floor(received) } - from) as usize,
            );
            let (store, blob) = (engine.store.clone(), blob.clone());
            writing.push_back(engine.tasks.spawn_blocking(move || {
                store
                    .write(&blob, blob.layout.block_at(from), content)
                    .map_err(|error| error.to_string())
            }));
            if ended {
                break;
            }
        }
        finish(&mut writing, 0).await?;
        if blob.is_complete() { Ok(draft) } else { Err(no_room("a disk failed during the write")) }
    }
}

/// Waits for the oldest writes until only `left` are under way.
async fn finish(
    writing: &mut VecDeque<tokio::task::JoinHandle<Result<(), String>>>,
    left: usize,
) -> Result<(), Problem> {
    for write in writing.drain(..writing.len().saturating_sub(left)) {
        let written = write.await.map_err(Failure::local)?;
        written.map_err(|cause| no_room(format!("cannot store the write: {cause}")))?;
    }
    Ok(())
}
