//! How many ranges of one version to fetch side by side.
//!
//! Where an origin limits each connection's rate, more connections are quicker; anywhere else they
//! only cost it something. Nothing but trying tells the two apart, so the number is doubled for as
//! long as that pays, and the result is remembered for the origin.

use std::time::Duration;

use tokio::time::Instant;

/// A stream this fast, in bytes a second, is not one that an origin is holding back.
const FAST_ENOUGH: f64 = 100e6;
/// A stream that was that fast must stay slow this long, or its recovery would pass for a trial's gain.
const LONGEST_HICCUP: Duration = Duration::from_secs(3);
/// A trial stands if it brings this part of what its added lanes would bring at best.
const WORTHWHILE: f64 = 0.5;
/// A rate is measured over at least this time and these bytes for each lane, or else the longest time.
const SHORTEST_SAMPLE: Duration = Duration::from_millis(80);
const SAMPLE_BYTES: u64 = 384 << 10;
const LONGEST_SAMPLE: Duration = Duration::from_secs(1);
/// How long a result holds before more lanes are tried again.
pub const VERDICT_LIFE: Duration = Duration::from_secs(120);

/// The flights that serve a reader, at one moment.
#[derive(Clone, Copy)]
pub struct Observation {
    pub now: Instant,
    /// Bytes landed by all flights so far.
    pub landed: u64,
    /// Flights that the origin has answered.
    pub flying: usize,
    /// Some flight waits for its reader, so the origin is not what limits the rate.
    pub resting: bool,
    /// The most lanes allowed.
    pub limit: usize,
}

#[derive(Default)]
pub struct Parallelism {
    added: usize,
    /// When the number last changed.
    changed: Option<Instant>,
    sample: Option<(Instant, u64)>,
    /// The number and rate before the trial that is under way.
    before: Option<(usize, f64)>,
    settled: Option<Instant>,
    /// When the stream was last as fast as need be, or as this machine allows.
    was_fast: Option<Instant>,
}

impl Parallelism {
    pub fn count(&self) -> usize {
        self.added + 1
    }

    /// `known` gives the origin's last result. Returns a new result when there is one.
    pub fn observe(
        &mut self,
        seen: Observation,
        known: impl FnOnce() -> Option<usize>,
    ) -> Option<usize> {
        let (count, now) = (self.count(), seen.now);
        if self.settled.is_some_and(|at| now - at < VERDICT_LIFE) {
            return None;
        }
        let overdue = self.changed.is_some_and(|at| now - at >= LONGEST_SAMPLE);
        if seen.resting && self.before.is_none() {
            self.sample = None;
            return None;
        }
        if self.sample.is_none() && (seen.flying >= count || (overdue && self.before.is_some())) {
            self.sample = Some((now, seen.landed));
        }
        let (took, bytes) =
            self.sample.map(|(since, landed)| (now - since, seen.landed - landed))?;
        if took < SHORTEST_SAMPLE || (bytes < SAMPLE_BYTES * count as u64 && took < LONGEST_SAMPLE)
        {
            return None;
        }
        let rate = bytes as f64 / took.as_secs_f64();
        let known = known();
        match self.before.take() {
            Some((fewer, slower))
                if rate < slower * (1.0 + WORTHWHILE * (count - fewer) as f64 / fewer as f64) =>
            {
                return Some(self.settle(fewer, now));
            }
            None if rate >= FAST_ENOUGH => self.note_fast(now),
            None if self.was_fast.is_some_and(|at| now - at < LONGEST_HICCUP) => self.sample = None,
            None if known.is_some() => _ = self.settle(known.unwrap_or(1).min(seen.limit), now),
            _ if count >= seen.limit || rate >= FAST_ENOUGH * count as f64 => {
                return Some(self.settle(count, now));
            }
            _ => {
                *self = Self {
                    added: (2 * count).min(seen.limit) - 1,
                    changed: Some(now),
                    before: Some((count, rate)),
                    ..Self::default()
                }
            }
        }
        None
    }

    /// The origin is not what limits the rate just now.
    pub fn note_fast(&mut self, now: Instant) {
        if self.before.is_none() {
            (self.was_fast, self.sample) = (Some(now), None);
        }
    }

    pub fn settle(&mut self, count: usize, now: Instant) -> usize {
        *self = Self { added: count.max(1) - 1, settled: Some(now), ..Self::default() };
        self.count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The lanes in use after three seconds, and the most that were tried.
    fn tune(each: f64, link: f64, limit: usize, known: Option<usize>) -> (usize, usize) {
        let (mut lanes, start, mut landed, mut most) =
            (Parallelism::default(), Instant::now(), 0, 1);
        for tick in 0..300 {
            landed += ((each * lanes.count() as f64).min(link) / 100.0) as u64;
            let now = start + Duration::from_millis(10 * tick);
            lanes.observe(
                Observation { now, landed, flying: lanes.count(), resting: false, limit },
                || known,
            );
            most = most.max(lanes.count());
        }
        (lanes.count(), most)
    }

    #[test]
    fn lanes_are_added_while_they_pay_and_up_to_the_limit() {
        assert_eq!(tune(5e6, 1e9, 4, None), (4, 4));
        assert_eq!(tune(5e6, 1e9, 3, None), (3, 3));
        assert_eq!(tune(5e6, 20e6, 8, None), (4, 8));
    }

    #[test]
    fn a_fast_stream_gets_lanes_only_if_it_stays_slow() {
        let most_lanes = |slow_ticks: std::ops::Range<u64>| {
            let (mut lanes, start, mut landed) = (Parallelism::default(), Instant::now(), 0);
            let tick = |tick| {
                landed += if slow_ticks.contains(&tick) { 50_000 } else { 5_000_000 };
                let (now, flying) = (start + Duration::from_millis(10 * tick), lanes.count());
                lanes
                    .observe(Observation { now, landed, flying, resting: false, limit: 4 }, || {
                        None
                    });
                lanes.count()
            };
            (0..1000).map(tick).max()
        };
        assert_eq!(most_lanes(100..300), Some(1));
        assert_eq!(most_lanes(100..1000), Some(2));
    }

    #[test]
    fn a_full_link_costs_one_trial_and_a_fast_or_known_one_none() {
        assert_eq!(tune(5e6, 5e6, 8, None), (1, 2));
        assert_eq!(tune(5e6, 5e6, 8, Some(1)), (1, 1));
        assert_eq!(tune(500e6, 1e9, 8, None), (1, 1));
    }
}
