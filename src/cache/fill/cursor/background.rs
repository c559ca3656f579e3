//! Readers that take no bytes, and only see to it that they are stored.

use std::sync::Arc;
use std::time::Duration;

use super::{Cursor, RECHECK, Ready};
use crate::cache::fill::Fills;
use crate::cache::request::{Purpose, Request};
use crate::origin::Failure;
use crate::store::{UNKNOWN, VersionHandle};

/// How long, and for how many bytes, a range waits for a body of unstated length to end.
const LENGTH_WAIT: (Duration, u64) = (Duration::from_secs(2), 16 << 20);
/// Background work takes a step at least this often.
const LONGEST_YIELD: Duration = Duration::from_millis(500);

impl Cursor {
    /// Has the span stored without reading it. `report` hears of each advance.
    pub async fn warm(&mut self, mut report: impl FnMut(u64)) -> Result<(), Failure> {
        let refusals = self.fill.state.lock().refusals.0;
        loop {
            let rest = self.rest();
            let present_to = self.version.first_missing(&rest).unwrap_or(rest.end).max(self.at);
            if present_to > self.at {
                self.advance_to(present_to);
            }
            report(self.at);
            self.yield_to_clients().await;
            let step = self.wait(false).await?;
            if let (count, cause) = &self.fill.state.lock().refusals
                && *count > refusals
            {
                return Err(Failure::local(cause));
            }
            match step {
                Ready::InMemory(piece) => self.advance_to(self.at + piece.len() as u64),
                Ready::End => return Ok(()),
                Ready::OnDisk => {}
            }
        }
    }

    /// Lets this reader's flights rest while clients wait for the same origin, though not for ever.
    async fn yield_to_clients(&mut self) {
        let since = tokio::time::Instant::now();
        let others_wait = |reader: &Self| {
            let here = reader
                .fill
                .state
                .lock()
                .readers
                .iter()
                .filter(|(id, demand)| demand.waiting && Some(**id) != reader.demand)
                .count();
            reader.request.origin.traffic.waiting_clients.get() > here as u64
        };
        while matches!(self.request.purpose, Purpose::Prefetch | Purpose::Pin)
            && others_wait(self)
            && since.elapsed() < LONGEST_YIELD
        {
            self.yielding = true;
            self.window.shrink();
            self.look_ahead();
            tokio::time::sleep(RECHECK).await;
        }
        self.yielding &= others_wait(self);
    }
}

impl Fills {
    /// Fetches the rest of a small version in the background.
    pub(in crate::cache) async fn complete(
        self: Arc<Self>,
        request: Arc<Request>,
        version: VersionHandle,
    ) {
        let mut reader = self.cursor(&request, &version, 0..version.length(), Ok(()));
        let _ = reader.warm(|_| {}).await;
        reader.fill.state.lock().completing = false;
    }

    /// Gives a body of unstated length a short while to end.
    pub(in crate::cache) async fn await_length(
        self: &Arc<Self>,
        request: &Arc<Request>,
        version: &VersionHandle,
    ) {
        let mut reader = self.cursor(request, version, 0..UNKNOWN, Ok(()));
        // It stays at the start, so that nothing is dropped which the real reader will need.
        reader.window.grow_to(LENGTH_WAIT.1);
        let fill = reader.fill.clone();
        let ended = async {
            loop {
                let landed = fill.landed.notified();
                reader.look_ahead();
                let horizon = reader.horizon_and_reach().0;
                if !fill
                    .state
                    .lock()
                    .flights
                    .iter()
                    .any(|flight| !flight.done && flight.next < horizon)
                {
                    return;
                }
                landed.await;
            }
        };
        let _ = tokio::time::timeout(LENGTH_WAIT.0, ended).await;
    }
}
