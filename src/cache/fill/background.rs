//! Readers that take no bytes, and only see to it that they are stored.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Fills;
use super::cursor::{Cursor, Ready};
use super::driver::Driver;
use super::planner::{Event, Flight, Intent, TICK};
use super::state::State;
use crate::cache::request::Request;
use crate::origin::Failure;
use crate::store::{Store, UNKNOWN, VersionHandle};

/// How long, and for how many bytes, a range waits for a body of unstated length to end.
const LENGTH_WAIT: Duration = Duration::from_secs(2);
const LENGTH_WINDOW: u64 = 16 << 20;
/// Background work takes a step at least this often.
const LONGEST_YIELD: Duration = Duration::from_millis(500);

impl Cursor {
    /// Has the span stored without reading it. `report` hears of each advance.
    pub async fn warm(&mut self, mut report: impl FnMut(u64)) -> Result<(), Failure> {
        let (fill, version) = (self.driver.fill.clone(), self.driver.version.clone());
        let refusals = fill.state.lock().refusals.0;
        let mut yielding = false;
        loop {
            let rest = self.rest();
            let present_to = version.first_missing(&rest).unwrap_or(rest.end);
            if present_to > self.at {
                self.advance_to(present_to);
            }
            report(self.at);
            if self.wish.intent == Intent::Job {
                yielding = self.yield_to_clients(yielding).await;
            }
            let ready = self.wait_for_bytes(false).await?;
            if let (count, cause) = &fill.state.lock().refusals
                && *count > refusals
            {
                return Err(Failure::local(cause));
            }
            match ready {
                Ready::InMemory(piece) => self.advance_to(self.at + piece.len() as u64),
                Ready::OnDisk => {}
                Ready::End => return Ok(()),
            }
        }
    }

    /// Lets this reader's flights rest while clients wait for the same origin, though not for ever.
    /// True if they still wait.
    async fn yield_to_clients(&mut self, mut yielding: bool) -> bool {
        let since = Instant::now();
        loop {
            let here = self.driver.fill.state.lock().planner.others_waiting(self.id);
            let others_wait = self.request.origin.traffic.waiting_clients.get() > here as u64;
            if others_wait != yielding {
                yielding = others_wait;
                self.tell(|reader| Event::Yielding(reader, yielding));
            }
            if !others_wait || since.elapsed() >= LONGEST_YIELD {
                return yielding;
            }
            tokio::time::sleep(TICK).await;
        }
    }
}

impl Driver {
    /// Fetches the rest of a small version in the background.
    pub(super) fn complete_if_small(&self, state: &mut State, request: &Arc<Request>) {
        let version = &self.version;
        let is_small = version.length()
            < request.namespace().fill_below.min(self.fills.most_unread)
            && !Store::writes_inline(version);
        if !is_small
            || request.is_in_a_crowd()
            || version.is_removed()
            || std::mem::replace(&mut state.completing, true)
        {
            return;
        }
        let (Driver { fills, version, fill }, request) = (self.clone(), request.clone());
        self.fills.context.spawn(async move {
            let mut cursor = fills.cursor(&request, &version, 0..version.length(), Ok(()));
            cursor.wish.intent = Intent::Completion;
            if let Err(failure) = cursor.warm(|_| {}).await {
                tracing::debug!(%failure, "cannot complete a small object");
            }
            drop(cursor);
            fill.state.lock().completing = false;
        });
    }
}

impl Fills {
    /// Gives a body of unstated length a short while to end.
    pub(in crate::cache) async fn await_length(
        self: &Arc<Self>,
        request: &Arc<Request>,
        version: &VersionHandle,
    ) {
        // It stays at the start, so that nothing is dropped which the real reader will need.
        let mut cursor = self.cursor(request, version, 0..UNKNOWN, Ok(()));
        cursor.wish.first_window = LENGTH_WINDOW;
        cursor.look_ahead();
        let (fill, Some(id)) = (cursor.driver.fill.clone(), cursor.id) else { return };
        let is_arriving = || {
            let planner = &fill.state.lock().planner;
            let arrives = |flight: &Flight| flight.is_live() && flight.next < planner.horizon(id);
            planner.flights().iter().any(arrives)
        };
        let ended = async {
            loop {
                let landed = fill.landed.notified();
                if !is_arriving() {
                    return;
                }
                landed.await;
            }
        };
        tokio::time::timeout(LENGTH_WAIT, ended).await.unwrap_or_default();
    }
}
