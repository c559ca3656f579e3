//! A small body that arrives at once is stored in one step, with no planner and no flight.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::{Fills, RangeBody, RangeSupport};
use crate::cache::context::Context;
use crate::cache::request::Request;
use crate::store::{Pieces, Store, VersionHandle};

/// A client that stalls holds all of its body.
const LARGEST: u64 = 256 << 10;
/// A body that takes longer than this is streamed, so that its client sees it begin.
const PATIENCE: Duration = Duration::from_millis(20);

struct Write {
    version: VersionHandle,
    content: Bytes,
    done: oneshot::Sender<bool>,
}

/// Writes that become due together share one hand-over to a thread that may wait for the disk.
#[derive(Default)]
pub struct SmallWrites {
    waiting: Arc<Mutex<Vec<Write>>>,
    landed: Notify,
}

/// Has other requests for a version wait until it is dropped.
struct Landing<'a>(&'a SmallWrites, &'a VersionHandle);

impl<'a> Landing<'a> {
    fn begin(writes: &'a SmallWrites, version: &'a VersionHandle) -> Self {
        version.set_landing(true);
        Self(writes, version)
    }
}

impl Drop for Landing<'_> {
    fn drop(&mut self) {
        self.1.set_landing(false);
        self.0.landed.notify_waiters();
    }
}

fn write(store: &Store, version: &VersionHandle, content: Bytes) -> bool {
    let mut pieces = Pieces::default();
    pieces.push(content);
    store.write(version, 0, pieces).is_ok()
}

impl SmallWrites {
    /// False if the store refuses it.
    async fn write(&self, context: &Arc<Context>, version: &VersionHandle, content: Bytes) -> bool {
        if Store::writes_inline(version) {
            return write(&context.store, version, content);
        }
        let (done, outcome) = oneshot::channel();
        if self.add(Write { version: version.clone(), content, done }) {
            context.tasks.spawn(run_batch(context.clone(), self.waiting.clone()));
        }
        outcome.await.unwrap_or(false)
    }

    /// True for the first of a batch.
    fn add(&self, write: Write) -> bool {
        let mut waiting = self.waiting.lock();
        waiting.push(write);
        waiting.len() == 1
    }
}

async fn run_batch(context: Arc<Context>, waiting: Arc<Mutex<Vec<Write>>>) {
    tokio::task::yield_now().await;
    let batch = std::mem::take(&mut *waiting.lock());
    let write_all = |store: &Store| {
        let write = |own: Write| (write(store, &own.version, own.content), own.done);
        batch.into_iter().map(write).collect::<Vec<_>>()
    };
    for (is_stored, done) in context.on_disk(write_all).await.unwrap_or_default() {
        let _ = done.send(is_stored);
    }
}

impl Fills {
    /// Returns when a version has its small body, or a flight that brings it.
    pub(in crate::cache) async fn await_landing(&self, version: &VersionHandle) {
        loop {
            let landed = self.small_writes.landed.notified();
            if !version.is_landing() {
                return;
            }
            landed.await;
        }
    }

    /// Takes the response that has made a version. Returns its bytes if they are all stored by then
    /// and await no checksum. Otherwise readers get them from the store or a flight.
    pub(in crate::cache) async fn take_first(
        self: &Arc<Self>,
        request: &Arc<Request>,
        version: &VersionHandle,
        mut response: RangeBody,
        ranges: RangeSupport,
    ) -> Option<Bytes> {
        let length = version.length();
        let is_small = response.is_all && length <= request.piece_size.0.min(LARGEST);
        if !is_small || version.is_removed() {
            self.adopt(request, version, response, ranges);
            return None;
        }
        let _landing = Landing::begin(&self.small_writes, version);
        let _lease = version.lease(0..length);
        let mut content = response.body.peek_whole(length, PATIENCE).await;
        if let Some(whole) = content.clone()
            && !self.small_writes.write(&self.context, version, whole).await
        {
            content = None;
        }
        if content.is_none() {
            self.adopt(request, version, response, ranges);
        }
        content.filter(|_| !version.awaits_verification())
    }
}
