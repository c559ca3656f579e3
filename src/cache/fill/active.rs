//! The flights under way, for people to look at.

use std::collections::BTreeMap;
use std::time::Instant;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::planner::{FlightId, Phase};
use super::state::Fill;
use crate::store::{UNKNOWN, VersionHandle, VersionId};

#[derive(Default)]
pub struct ActiveFlights(Mutex<BTreeMap<(VersionId, FlightId), VersionHandle>>);

#[derive(Serialize, Deserialize, ToSchema)]
pub struct FlightInfo {
    pub object: String,
    pub first_byte: u64,
    pub received_bytes: u64,
    /// Absent while the length is unknown.
    pub remaining_bytes: Option<u64>,
    pub bytes_per_second: u64,
    pub seconds_left: Option<f64>,
    pub readers: u64,
    /// It waits for its readers to catch up.
    pub resting: bool,
}

impl ActiveFlights {
    pub(super) fn add(&self, version: &VersionHandle, flight: FlightId) {
        self.0.lock().insert((version.id, flight), version.clone());
    }

    pub(super) fn remove(&self, version: &VersionHandle, flight: FlightId) {
        self.0.lock().remove(&(version.id, flight));
    }

    pub(super) fn versions(&self) -> Vec<VersionHandle> {
        let mut versions: Vec<_> = self.0.lock().values().cloned().collect();
        versions.dedup_by_key(|version| version.id);
        versions
    }

    pub fn list(&self) -> Vec<FlightInfo> {
        let all: Vec<_> =
            self.0.lock().iter().map(|(&(_, id), version)| (id, version.clone())).collect();
        let describe = |(id, version): (FlightId, VersionHandle)| {
            let fill = version.attachment::<Fill>();
            let planner = &fill.state.lock().planner;
            let flight =
                planner.flights().iter().find(|flight| flight.id == id && flight.is_live())?;
            let received_bytes = flight.next - flight.start;
            let rate = flight.rate(Instant::now());
            let remaining_bytes =
                (flight.end != UNKNOWN).then(|| flight.end.saturating_sub(flight.next));
            Some(FlightInfo {
                object: version.entry.name.to_string(),
                first_byte: flight.start,
                received_bytes,
                remaining_bytes,
                bytes_per_second: rate as u64,
                seconds_left: remaining_bytes
                    .filter(|_| rate > 0.0)
                    .map(|bytes| bytes as f64 / rate),
                readers: planner.readers_of(flight) as u64,
                resting: flight.phase == Phase::Resting,
            })
        };
        all.into_iter().filter_map(describe).collect()
    }
}
