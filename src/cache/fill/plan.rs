//! The decisions of filling: which flight a reader joins, what a new one asks for, and when one
//! rests or stops.

use std::time::Duration;

use super::state::{Fill, Progress, RangeSupport, State};
use crate::policy::range::Span;
use crate::store::Version;

/// A cached stretch shorter than this is fetched through, as going around costs a round trip.
const ISLAND: u64 = 128 << 10;
/// A flight this near its end finishes whoever wants it, which keeps its connection usable.
const REMNANT: u64 = 128 << 10;
/// A reader always joins a flight this close behind it, and never one further than `FAR`.
const NEAR: u64 = 64 << 10;
const FAR: u64 = 8 << 20;
/// Added to the origin's latency wherever waiting is weighed against a new request.
const MARGIN: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Interest {
    None,
    /// A reader will want more, but not yet.
    Later,
    Now,
}

impl State {
    pub fn can_seek(&self, version: &Version) -> bool {
        self.ranges == RangeSupport::Works && version.is_resumable()
    }

    /// Whether waiting for a flight to reach `byte` is quicker than asking anew.
    fn arrives_soon(&self, flight: &Progress, byte: u64) -> bool {
        let (distance, patience) = (byte.saturating_sub(flight.next), 2 * self.latency + MARGIN);
        match flight.answered {
            _ if distance <= NEAR => true,
            _ if distance > FAR => false,
            None => flight.born.elapsed() < patience + MARGIN,
            Some(_) if flight.resting => distance <= FAR / 8,
            Some(answered) => {
                let flying = answered.elapsed().saturating_sub(flight.rested);
                let needed = flying.as_secs_f64() * distance as f64
                    / (flight.next - flight.start).max(1) as f64;
                flight.last_moved.elapsed() < patience
                    && (flying < MARGIN / 2 || needed < patience.as_secs_f64())
            }
        }
    }

    /// The flight to count on for `byte`, if any.
    pub fn flight_for(&self, version: &Version, byte: u64) -> Option<&Progress> {
        let nearest = self
            .flights
            .iter()
            .filter(|flight| flight.promise().contains(&byte))
            .max_by_key(|flight| flight.next)?;
        (!self.can_seek(version) || self.arrives_soon(nearest, byte)).then_some(nearest)
    }

    /// Whether a reader that joined this flight for `byte` should think again before long.
    pub fn is_gamble(&self, flight: &Progress, version: &Version, byte: u64) -> bool {
        self.can_seek(version) && byte.saturating_sub(flight.next) > NEAR
    }

    /// Where the bytes from `from` on stop being present or promised by one of `others`.
    fn covered_until(
        &self,
        version: &Version,
        span: Span,
        others: &impl Fn(&Progress) -> bool,
    ) -> u64 {
        let mut at = span.start;
        while let Some(missing) = version.first_missing(&(at..span.end)) {
            let promised = |flight: &&Progress| {
                !flight.done
                    && others(flight)
                    && (version.layout.floor(flight.written)..flight.end).contains(&missing)
            };
            match self.flights.iter().find(promised) {
                Some(flight) => at = flight.end,
                None => return missing,
            }
        }
        span.end
    }

    /// What a new flight for the missing `byte` asks for: the gaps up to `reach`, with small islands.
    pub fn gap(&self, version: &Version, byte: u64, reach: u64) -> Span {
        let (layout, length) = (version.layout, version.length());
        if self.ranges != RangeSupport::Works {
            return 0..length;
        }
        let (start, reach) = (layout.floor(byte), layout.ceil(reach.max(byte + 1)).min(length));
        let ahead = |flight: &Progress| flight.next > byte;
        let mut at = layout.ceil(byte + 1).min(reach);
        // The bound keeps a very patchy version from holding the lock for long.
        for _ in 0..256 {
            let promised = self
                .flights
                .iter()
                .filter(|flight| !flight.done && flight.next > byte && flight.end > at);
            let promised = promised.map(|flight| layout.ceil(flight.written).max(at));
            let Some(island) = version
                .first_present(&(at..reach))
                .into_iter()
                .chain(promised)
                .min()
                .filter(|&island| island < reach)
            else {
                return start..reach;
            };
            at = self.covered_until(version, island..reach, &ahead);
            if at - island >= ISLAND || at == reach || at == island {
                return start..island;
            }
        }
        start..at
    }

    /// Ends a flight early where it has run into bytes that are present or another's to bring.
    pub fn yield_to_others(&mut self, id: u64, version: &Version) {
        let Some(own) =
            self.flights.iter().find(|flight| flight.id == id).filter(|_| self.can_seek(version))
        else {
            return;
        };
        let edge = version.layout.ceil(own.next);
        if own.end.saturating_sub(edge) <= REMNANT {
            return;
        }
        let ahead = |other: &Progress| {
            other.id != id && (other.next > own.next || (other.next == own.next && other.id < id))
        };
        let covered = self.covered_until(version, edge..own.end, &ahead);
        if covered - edge >= ISLAND
            && let Some(own) = self.flight(id)
        {
            own.end = edge;
        }
    }

    /// Connections to the origin that nobody has, or is about to take.
    pub fn spare_connections(&self) -> usize {
        let about_to = self.flights.iter().filter(|flight| !flight.done && !flight.started).count();
        self.host_capacity
            .as_ref()
            .map_or(usize::MAX, |host_capacity| host_capacity.free().saturating_sub(about_to))
    }

    /// Moves a flight's end back to `end`, and returns that.
    pub fn cut_short(&mut self, id: u64, end: u64) -> u64 {
        if let Some(flight) = self.flight(id) {
            flight.end = end;
        }
        end
    }

    /// Takes the second half of what the flight with most to do has left, if a new request would
    /// be well into that before this one got there.
    pub fn halve_longest(&mut self, among: &[u64], version: &Version) -> Option<Span> {
        let own = self.flights.iter().filter(|flight| among.contains(&flight.id));
        let longest = own.max_by_key(|flight| flight.end.saturating_sub(flight.next))?;
        let (left, flying) = (
            longest.end.saturating_sub(longest.next),
            longest.answered?.elapsed().saturating_sub(longest.rested),
        );
        let rate = (longest.next - longest.start) as f64 / flying.as_secs_f64();
        let in_a_round_trip = (rate * self.latency.as_secs_f64()) as u64;
        if flying < MARGIN / 2
            || left < in_a_round_trip.saturating_mul(2).saturating_add(4 * REMNANT)
        {
            return None;
        }
        let (id, end) = (longest.id, longest.end);
        Some(
            self.cut_short(id, version.layout.ceil(longest.next + (left + in_a_round_trip) / 2))
                ..end,
        )
    }

    /// Whether a flight only reads ahead, so that nobody waits for it yet.
    pub fn is_speculative(&self, id: u64) -> bool {
        self.ranges_at_once.count() > 1
            && self.readers.values().all(|demand| demand.joined != Some(id))
    }

    pub fn interest(&self, flight: &Progress, version: &Version) -> Interest {
        let mut most = Interest::None;
        for demand in self.demands() {
            // A reader that is ahead and has its own flight does not keep this one going.
            let follows = demand.at <= flight.next
                || demand.joined == Some(flight.id)
                || !version.is_resumable();
            if follows && flight.next < demand.horizon && demand.at < flight.end {
                return Interest::Now;
            }
            if follows && flight.next < demand.end {
                most = Interest::Later;
            }
        }
        let has_company = !self.readers.is_empty() || flight.next > flight.start;
        if flight.end.saturating_sub(flight.next) <= REMNANT && has_company {
            Interest::Now
        } else {
            most
        }
    }
}

/// Whether running flights will bring every missing byte of `spans`, for a version that can get no
/// others. Unless `patient`, a byte that is far off does not count where the origin takes ranges.
pub fn will_land(version: &Version, spans: &[Span], patient: bool) -> bool {
    let fill = version.attachment::<Fill>();
    let state = fill.state.lock();
    let seekable = state.ranges == RangeSupport::Works
        && version
            .head
            .load()
            .headers
            .get(http::header::ACCEPT_RANGES)
            .is_some_and(|unit| unit == "bytes");
    spans.iter().all(|span| {
        let Some(missing) = version.first_missing(span) else { return true };
        state.flight_for(version, missing).is_some_and(|flight| {
            version.has(&(flight.promise().end..span.end))
                && (patient || !seekable || state.arrives_soon(flight, missing))
        })
    })
}

/// The first byte of `span` that is neither on disk nor in a flight's tail.
pub fn first_lacking(version: &Version, span: &Span) -> Option<u64> {
    version.first_missing(span)?;
    let fill = version.attachment::<Fill>();
    let state = fill.state.lock();
    let mut at = span.start;
    loop {
        let missing = version.first_missing(&(at..span.end))?;
        match state
            .flights
            .iter()
            .find(|flight| (flight.tail_start()..flight.next).contains(&missing))
        {
            Some(flight) => at = flight.next,
            None => return Some(missing),
        }
    }
}
