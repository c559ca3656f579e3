//! What HTTP/2 responses have handed over and the client has yet to take.
//!
//! hyper asks a body for more whether or not the client's window is open, so without a count each
//! stalled stream would hold several pieces. A stream that holds nothing may always take one, which
//! keeps a paused stream from stalling the others, and streams in a crowd are given small pieces.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;

use crate::cache::PieceSize;

/// While a connection holds less than this, its streams prepare their next pieces early.
const PREPARE_BELOW: usize = 512 << 10;
/// No stream goes on above this. Only pieces larger than were asked for can reach it.
const CEILING: usize = 5 << 20;

/// For a stream that opens as one of `streams`. With all 128 stalled, these add up to 3.5 MiB.
pub fn piece_size(streams: usize) -> PieceSize {
    match streams {
        ..=4 => PieceSize::LARGEST,
        5..=16 => PieceSize(64 << 10),
        _ => PieceSize(16_000),
    }
}

/// A connection's unsent bytes.
#[derive(Default)]
pub struct Backlog {
    bytes: AtomicUsize,
    moved: AtomicBool,
    at_ceiling: Mutex<Vec<Waker>>,
}

impl Backlog {
    pub fn is_empty(&self) -> bool {
        self.bytes.load(SeqCst) == 0
    }

    /// Whether a stream has opened or sent bytes since the last call.
    pub fn has_moved(&self) -> bool {
        self.moved.swap(false, SeqCst)
    }
}

/// One stream's part of the backlog.
pub struct Outbox {
    backlog: Arc<Backlog>,
    bytes: AtomicUsize,
    moved: AtomicBool,
    sent_one: AtomicWaker,
}

tokio::task_local! {
    static OUTBOX: Arc<Outbox>;
}

impl Outbox {
    /// That of the stream whose task this is. HTTP/1 has none.
    pub fn current() -> Option<Arc<Self>> {
        OUTBOX.try_with(Arc::clone).ok()
    }

    /// Ready when the stream may take another piece.
    pub fn poll_room(&self, context: &Context<'_>) -> Poll<()> {
        if self.backlog.bytes.load(SeqCst) < PREPARE_BELOW {
            return Poll::Ready(());
        }
        std::task::ready!(self.poll_empty(context));
        let mut waiting = self.backlog.at_ceiling.lock();
        if self.backlog.bytes.load(SeqCst) < CEILING {
            return Poll::Ready(());
        }
        waiting.push(context.waker().clone());
        Poll::Pending
    }

    pub fn poll_empty(&self, context: &Context<'_>) -> Poll<()> {
        self.sent_one.register(context.waker());
        if self.bytes.load(SeqCst) == 0 { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Returns when the client has taken none of the waiting bytes for `timeout`.
    async fn stalled(&self, timeout: Duration) {
        const TICKS: u32 = 8;
        let mut quiet = 0;
        while quiet <= TICKS {
            tokio::time::sleep(timeout / TICKS).await;
            let moving = self.moved.swap(false, SeqCst) || self.bytes.load(SeqCst) == 0;
            quiet = if moving { 0 } else { quiet + 1 };
        }
    }
}

/// Bytes that count against their outbox until they are sent or thrown away.
pub struct Piece {
    bytes: Bytes,
    size: usize,
    outbox: Option<Arc<Outbox>>,
}

impl Piece {
    pub fn new(bytes: Bytes, outbox: Option<Arc<Outbox>>) -> Self {
        if let Some(outbox) = &outbox {
            outbox.bytes.fetch_add(bytes.len(), SeqCst);
            outbox.backlog.bytes.fetch_add(bytes.len(), SeqCst);
        }
        Self { size: bytes.len(), bytes, outbox }
    }
}

impl Buf for Piece {
    fn remaining(&self) -> usize {
        self.bytes.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.bytes
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
        if let Some(outbox) = &self.outbox {
            outbox.moved.store(true, SeqCst);
            outbox.backlog.moved.store(true, SeqCst);
        }
    }
}

impl Drop for Piece {
    fn drop(&mut self) {
        let Some(outbox) = &self.outbox else { return };
        outbox.bytes.fetch_sub(self.size, SeqCst);
        if outbox.backlog.bytes.fetch_sub(self.size, SeqCst) >= CEILING {
            let waiting = std::mem::take(&mut *outbox.backlog.at_ceiling.lock());
            waiting.into_iter().for_each(Waker::wake);
        }
        outbox.sent_one.wake();
    }
}

/// Runs each stream of a connection with an outbox, and resets one that stays stalled.
#[derive(Clone)]
pub struct StreamExecutor {
    pub backlog: Arc<Backlog>,
    pub send_timeout: Duration,
}

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for StreamExecutor {
    fn execute(&self, stream: F) {
        self.backlog.moved.store(true, SeqCst);
        let outbox = Arc::new(Outbox {
            backlog: self.backlog.clone(),
            bytes: 0.into(),
            moved: false.into(),
            sent_one: AtomicWaker::new(),
        });
        let (stream, timeout) = (Box::pin(stream), self.send_timeout);
        tokio::spawn(OUTBOX.scope(outbox.clone(), async move {
            tokio::select! {
                biased;
                () = stream => {}
                () = outbox.stalled(timeout) => {}
            }
        }));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outbox(backlog: &Arc<Backlog>) -> Arc<Outbox> {
        let (bytes, moved, sent_one) = Default::default();
        Arc::new(Outbox { backlog: backlog.clone(), bytes, moved, sent_one })
    }

    /// Takes pieces for as long as it may.
    fn stall(outbox: &Arc<Outbox>, size: u64) -> Vec<Piece> {
        let context = Context::from_waker(Waker::noop());
        let piece = || Piece::new(vec![0; size as usize].into(), Some(outbox.clone()));
        std::iter::from_fn(|| outbox.poll_room(&context).is_ready().then(piece)).collect()
    }

    #[test]
    fn a_full_connection_of_stalled_streams_holds_little_and_lets_each_one_start() {
        let backlog = Arc::default();
        let held: Vec<_> =
            (1..=128).map(|nth| stall(&outbox(&backlog), piece_size(nth).0)).collect();
        assert!(held.iter().all(|pieces| !pieces.is_empty()));
        assert!(backlog.bytes.load(SeqCst) < 4 << 20);
        drop(held);
        assert!(backlog.is_empty());
    }

    #[test]
    fn large_pieces_stop_at_the_ceiling_until_some_are_sent() {
        let backlog = Arc::default();
        let mut held: Vec<_> = (0..128).flat_map(|_| stall(&outbox(&backlog), 400 << 10)).collect();
        assert!(backlog.bytes.load(SeqCst) < 6 << 20);
        held.pop();
        assert!(backlog.at_ceiling.lock().is_empty(), "those who waited were not woken");
        assert_eq!(stall(&outbox(&backlog), 400 << 10).len(), 1);
    }
}
