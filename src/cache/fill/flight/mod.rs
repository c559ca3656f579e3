//! A flight: one stretch of a version on its way from the origin to readers and to the disk.
//!
//! It is a task of its own, so it outlives the reader that began it. It reads only while some
//! reader wants what comes next, and if its response breaks or ends early it asks for the rest.

mod pump;
mod resume;

use std::sync::Arc;
use std::time::Duration;

use bytes::Buf;
use tokio::task::JoinHandle;
use tokio::time::{Instant, Interval, MissedTickBehavior};

use super::Fills;
use super::download::RangeBody;
use super::state::{Fill, Progress, RangeSupport, State};
use crate::cache::request::Request;
use crate::origin::Failure;
use crate::policy::range::Span;
use crate::store::{Lease, Pieces, Store, UNKNOWN, VersionHandle};

const TICK: Duration = Duration::from_millis(100);
/// How long a flight waits for a reader to turn up or come back.
const DESERTED: Duration = Duration::from_millis(400);

impl Fills {
    /// Makes a flight of the response to a miss or a revalidation.
    pub(in crate::cache) fn adopt(
        self: &Arc<Self>,
        request: &Arc<Request>,
        version: &VersionHandle,
        response: RangeBody,
        support: RangeSupport,
    ) {
        let fill = version.attachment::<Fill>();
        let mut state = fill.state.lock();
        state.ranges = if support == RangeSupport::Unknown { RangeSupport::Works } else { support };
        // What surely fits is read back once the trailer has named its algorithm, which is far cheaper.
        if response.announces_checksum && version.length() > self.read_ahead.size {
            fill.hashing.lock().get_or_insert_with(super::verify::Running::of_every_kind);
        }
        let id = state.add_flight(response.span.clone());
        answered(&mut state, id, &response);
        start(self, request, version, &mut state, id, Some(response));
    }
}

/// Starts a flight for `span`, and returns its id.
pub fn launch(
    fills: &Arc<Fills>,
    request: &Arc<Request>,
    version: &VersionHandle,
    state: &mut State,
    span: Span,
) -> u64 {
    let id = state.add_flight(span);
    start(fills, request, version, state, id, None);
    id
}

fn start(
    fills: &Arc<Fills>,
    request: &Arc<Request>,
    version: &VersionHandle,
    state: &mut State,
    id: u64,
    response: Option<RangeBody>,
) {
    let mut tick = tokio::time::interval_at(Instant::now() + TICK, TICK);
    tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let next = state.flight(id).map_or(0, |flight| flight.next);
    let parts = (fills.clone(), request.clone(), version.clone(), version.lease(0..0));
    let flight = move || {
        let (fills, request, version, _lease) = parts;
        Flight {
            fills,
            request,
            fill: version.attachment(),
            version,
            id,
            next,
            unsaved: Pieces::default(),
            writing: None,
            tick,
            _lease,
        }
    };
    // A runtime that is shutting down drops a new task at once, and `Flight::drop` takes the lock
    // that the caller holds. So the task is given only the parts, and makes the flight when it runs.
    fills.context.tasks.spawn(async move { Flight::run(flight(), response).await });
    let small = version.length() < request.namespace().fill_below && !Store::writes_inline(version);
    if small && !version.is_removed() && !std::mem::replace(&mut state.completing, true) {
        fills.context.spawn(fills.clone().complete(request.clone(), version.clone()));
    }
}

fn answered(state: &mut State, id: u64, response: &RangeBody) {
    state.host_capacity = Some(response.body.host_capacity());
    state.latency = response.latency;
    state.resolved_url = response.resolved_url.clone();
    if let Some(flight) = state.flight(id) {
        flight.last_moved = Instant::now();
        flight.answered.get_or_insert(flight.last_moved);
    }
}

struct Flight {
    fills: Arc<Fills>,
    request: Arc<Request>,
    version: VersionHandle,
    fill: Arc<Fill>,
    id: u64,
    next: u64,
    /// The bytes just before `next` that no write has taken yet. They start at a block edge.
    unsaved: Pieces,
    /// The write under way, which ends with the offset that it settles.
    writing: Option<JoinHandle<(u64, Result<(), String>)>>,
    tick: Interval,
    _lease: Lease,
}

impl Flight {
    async fn run(mut self, first: Option<RangeBody>) {
        self.progress(|flight| flight.started = true);
        self.fills.active.add(&self.version, self.id);
        let stopping = self.fills.context.stopping.clone();
        let outcome = stopping.run_until_cancelled(self.fly(first)).await.unwrap_or(Ok(()));
        for _ in 0..2 {
            self.finish_write().await;
            self.save();
        }
        self.conclude(outcome);
        // Readers may still need bytes that only the tail has.
        while self.fill.state.lock().trim_tail(self.id, &self.version) > 0
            && !stopping.is_cancelled()
        {
            tokio::select! {
                () = self.fill.wanted.notified() => {}
                _ = self.tick.tick() => {}
            }
        }
    }

    fn progress<T>(&self, change: impl FnOnce(&mut Progress) -> T) -> Option<T> {
        self.fill.state.lock().flight(self.id).map(change)
    }

    /// Starts writing the whole blocks that have landed. False if there are none or a write is under way.
    fn save(&mut self) -> bool {
        let layout = self.version.layout;
        let from = self.next - self.unsaved.remaining() as u64;
        let to =
            if self.next == self.version.length() { self.next } else { layout.floor(self.next) };
        if self.writing.is_some() || to <= from {
            return false;
        }
        let (store, version, content) = (
            self.fills.context.store.clone(),
            self.version.clone(),
            self.unsaved.split_to((to - from) as usize),
        );
        let write = move || {
            (
                to,
                store
                    .write(&version, layout.block_at(from), content)
                    .map_err(|error| error.to_string()),
            )
        };
        if Store::writes_inline(&self.version) || self.version.is_removed() {
            self.settle(Some(write()));
        } else {
            self.writing = Some(self.fills.context.tasks.spawn_blocking(write));
        }
        true
    }

    async fn finish_write(&mut self) {
        if let Some(writing) = &mut self.writing {
            let written = writing.await.ok();
            self.settle(written);
        }
    }

    fn settle(&mut self, written: Option<(u64, Result<(), String>)>) {
        self.writing = None;
        let (to, outcome) = written.unwrap_or_else(|| {
            (self.next - self.unsaved.remaining() as u64, Err("the write was lost".into()))
        });
        let mut state = self.fill.state.lock();
        if let Err(cause) = outcome {
            state.refusals = (state.refusals.0 + 1, cause);
        }
        if let Some(flight) = state.flight(self.id) {
            flight.written = to;
        }
        drop(state);
        self.fill.landed.notify_waiters();
    }

    /// Tells readers that nothing more will land, and why if that is a failure.
    fn conclude(&self, outcome: Result<(), Failure>) {
        let changed = matches!(outcome, Err(Failure::Changed));
        if changed || self.version.length() == UNKNOWN && !self.version.is_resumable() {
            self.fills.context.store.remove(&self.version);
        }
        let mut state = self.fill.state.lock();
        state.changed |= changed;
        let Some(own) = state.flight(self.id) else { return };
        let lost = own.written.min(own.next)..own.end;
        own.done = true;
        own.resting = true;
        if let Err(failure) = outcome {
            tracing::debug!(%failure, at = self.next, "a fill failed");
            for demand in state
                .readers
                .values_mut()
                .filter(|demand| demand.at < lost.end && demand.horizon > lost.start)
            {
                demand.failure =
                    Some((failure.clone(), demand.waiting && demand.joined == Some(self.id)));
            }
        }
        drop(state);
        self.fill.landed.notify_waiters();
    }
}

/// However the task ends, no reader goes on waiting for it.
impl Drop for Flight {
    fn drop(&mut self) {
        self.fills.active.remove(&self.version, self.id);
        self.fill.state.lock().flights.retain(|flight| flight.id != self.id);
        self.fill.landed.notify_waiters();
    }
}
