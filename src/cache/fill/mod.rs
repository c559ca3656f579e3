//! Fetching the blocks that a version lacks.
//!
//! The `planner` decides, and does no I/O. A `cursor` tells it where a reader is, and a `flight`
//! what has come from the origin. The `driver` passes those events on and carries out its orders.

mod active;
mod background;
mod cursor;
mod download;
mod driver;
mod flight;
mod planner;
mod small;
mod state;
mod tail;
mod verify;

use std::sync::Arc;
use std::time::{Duration, Instant};

pub use active::FlightInfo;
pub use cursor::{Cursor, Ready};
pub use download::RangeBody;
pub use planner::{OriginAccess, RangeSupport};

use super::context::Context;
use super::request::Request;
use crate::config::split_url;
use crate::policy::range::Span;
use crate::store::{UNKNOWN, Version, VersionHandle};
use active::ActiveFlights;
use driver::Driver;
use flight::Start;
use planner::{Budget, Event, HostRecord};
use small::SmallWrites;
use state::Fill;
use tail::Tail;

const HOSTS_REMEMBERED: usize = 256;
/// How long an origin may take to notice that a connection has closed.
const CLOSE_NOTICED: Duration = Duration::from_millis(100);

/// What the fills of all versions share.
pub struct Fills {
    context: Arc<Context>,
    active: ActiveFlights,
    small_writes: SmallWrites,
    read_ahead: Budget,
    /// The most of one object that is fetched with no reader near it. More might evict its own start.
    most_unread: u64,
    hosts: quick_cache::sync::Cache<String, Arc<HostRecord>>,
}

impl Fills {
    pub(super) fn new(context: &Arc<Context>) -> Self {
        let config = &context.config;
        let sizes = config.directories.iter().map(|directory| directory.size.of(u64::MAX >> 12));
        let capacity = sizes.fold(0, u64::saturating_add);
        // Bytes fetched ahead cannot be evicted, so they get no more than a tenth of a small cache.
        let budget = config.read_ahead_budget.min(capacity / 10);
        Self {
            context: context.clone(),
            active: ActiveFlights::default(),
            small_writes: SmallWrites::default(),
            read_ahead: Budget::new(budget),
            most_unread: capacity / 4,
            hosts: quick_cache::sync::Cache::new(HOSTS_REMEMBERED),
        }
    }

    pub fn flights(&self) -> Vec<FlightInfo> {
        self.active.list()
    }

    /// Whether a response is still adding to a version.
    pub fn is_filling(&self, version: &Version) -> bool {
        self.active.versions().iter().any(|other| other.id == version.id)
    }

    /// Makes a flight of the response to a miss or a revalidation.
    pub(super) fn adopt(
        self: &Arc<Self>,
        request: &Arc<Request>,
        version: &VersionHandle,
        response: RangeBody,
        ranges: RangeSupport,
    ) {
        let driver = Driver::new(self, version);
        if let Some(length) = response.length {
            self.context.store.set_length(version, length);
        }
        // What surely fits is read back once the trailer has named its algorithm, which is far cheaper.
        if response.announces_checksum && version.length() > self.read_ahead.size {
            driver.fill.hashing.lock().get_or_insert_with(verify::Running::of_every_kind);
        }
        let mut state = driver.fill.state.lock();
        driver.meet_host(&mut state, request);
        let id = state.planner.new_flight();
        let mut answer = response.register(&mut state, ranges);
        answer.span.end = answer.span.end.min(version.length());
        flight::spawn(
            &driver,
            &mut state,
            id,
            request,
            Tail::default(),
            Start::Adopt(Box::new(response)),
        );
        driver.report(&mut state, Event::Adopted(id, answer));
    }

    /// Whether one more reader may count on the response in hand, for a version that cannot be
    /// fetched again. Without room on disk, the readers of one response would have to keep in step.
    pub(super) fn has_room_to_share(&self, version: &Version) -> bool {
        let is_refused = version.attachment::<Fill>().state.lock().planner.is_unstored();
        let length = version.length();
        !is_refused && (length == UNKNOWN || length <= self.context.store.room_to_keep() / 2)
    }

    /// Closes the flights to a request's host that no client needs, as it may limit connections.
    /// True if there were any.
    pub(super) async fn make_way(self: &Arc<Self>, request: &Request) -> bool {
        let host = self.host_record(request);
        let mut has_closed = false;
        for version in self.active.versions() {
            let driver = Driver::new(self, &version);
            let mut state = driver.fill.state.lock();
            if state.host.as_ref().is_some_and(|own| Arc::ptr_eq(own, &host)) {
                driver.report(&mut state, Event::MakeWay);
                has_closed |= state.planner.flights().iter().any(|flight| !flight.is_live());
            }
        }
        if has_closed {
            tokio::time::sleep(CLOSE_NOTICED).await;
        }
        has_closed
    }

    fn host_record(&self, request: &Request) -> Arc<HostRecord> {
        let url = request.namespace().origin_url(request.target.path());
        let host = split_url(&url).0;
        self.hosts.get(host).unwrap_or_else(|| {
            let record = Arc::<HostRecord>::default();
            self.hosts.insert(host.to_owned(), record.clone());
            record
        })
    }
}

/// Whether a request for missing bytes could be joined to those that are here.
pub fn is_joinable(version: &Version) -> bool {
    version.is_resumable() && !version.attachment::<Fill>().state.lock().planner.is_unjoinable()
}

/// Whether running flights will bring every missing byte of `spans`, for a version that can get no
/// others. Unless `patient`, a byte that is far off does not count where the origin takes ranges.
pub fn will_land(version: &Version, spans: &[Span], patient: bool) -> bool {
    let patient = patient || !version.head.load().offers_ranges();
    let (fill, now) = (version.attachment::<Fill>(), Instant::now());
    let planner = &fill.state.lock().planner;
    spans.iter().all(|span| planner.will_land(version, span, patient, now))
}

/// The first byte of `span` that is neither on disk nor in a flight's tail.
pub fn first_lacking(version: &Version, span: &Span) -> Option<u64> {
    version.first_missing(span)?;
    version.attachment::<Fill>().state.lock().planner.first_lacking(version, span.clone())
}
