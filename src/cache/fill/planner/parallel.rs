//! How many ranges of one version to fetch side by side.
//!
//! Where an origin limits each connection's rate, more connections are quicker; anywhere else they
//! only cost it something. Nothing but trying tells the two apart, so the number is doubled for as
//! long as that pays, and the result is remembered for the origin.

use std::time::Instant;

use super::flight::Phase;
use super::flights::Flights;
use super::protocol::{Facts, Intent};
use super::reader::Reader;
use super::tuning::{
    FAST_ENOUGH, LEAST_BUDGET_TO_SPLIT, LONGEST_HICCUP, LONGEST_SAMPLE, MOST_READERS_TO_SPLIT,
    RUN_FACTOR, SAMPLE_BYTES, SATED, SHORTEST_SAMPLE, VERDICT_LIFE, WORTH_SPLITTING,
    WORTH_SPLITTING_TIME, WORTHWHILE,
};

/// The flights that serve a reader, at one moment.
#[derive(Clone, Copy)]
struct Observation {
    now: Instant,
    /// Bytes landed by all flights so far.
    landed: u64,
    /// Flights that the origin has answered.
    flying: usize,
    /// The reader is not waiting, so the origin is not what limits the rate.
    resting: bool,
    /// The most allowed.
    limit: usize,
}

#[derive(Default)]
pub struct Parallelism {
    added: usize,
    /// Bytes landed by all flights so far.
    landed: u64,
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
    /// How many ranges to fetch side by side for this reader, one of `crowd`.
    pub fn tune(
        &mut self,
        reader: &Reader,
        flights: &Flights,
        facts: &Facts,
        crowd: usize,
    ) -> usize {
        let (now, limit) = (facts.now, reader.wish.parallel_ranges);
        let Some((fetching_from, _)) = reader.run.fetching_since else { return 1 };
        let means_to_stay = reader.wish.intent != Intent::Stream
            || reader.at >= fetching_from + WORTH_SPLITTING / 2;
        let splits = limit > 1
            && reader.wish.read_ahead >= WORTH_SPLITTING
            && facts.budget.size >= LEAST_BUDGET_TO_SPLIT
            && means_to_stay
            && (!reader.has_expiring_download() || reader.has_room_for_the_rest(facts))
            && !reader.retries.refused
            && !reader.yielding
            && crowd <= MOST_READERS_TO_SPLIT
            && facts.joinable
            && facts.length != u64::MAX
            && flights.evidence.invites_more()
            && !flights.unstored;
        if !splits {
            return 1;
        }
        let expected = reader.run_length(facts).saturating_mul(RUN_FACTOR);
        let to_go =
            reader.end(facts).saturating_add(expected).min(facts.length).saturating_sub(reader.at);
        let least = flights.evidence.bytes_in(WORTH_SPLITTING_TIME).max(WORTH_SPLITTING);
        if to_go >= least {
            let flying = flights.all.iter().filter(|flight| flight.phase == Phase::Reading).count();
            let is_sated = !reader.waiting && reader.last_waited.is_none_or(|at| now - at > SATED);
            let resting = is_sated || flying == 0;
            let seen = Observation { now, landed: self.landed, flying, resting, limit };
            if let Some(count) = self.observe(seen, || facts.host.parallelism(now)) {
                facts.host.set_parallelism(count, now);
            }
        }
        self.count().min(limit)
    }

    pub fn count_landed(&mut self, bytes: u64) {
        self.landed += bytes;
    }

    /// An origin that refuses a further connection has said how many it allows.
    /// Requests that were made before the last verdict say nothing new.
    pub fn was_one_too_many(&mut self, reading: usize, asked: Instant, now: Instant) {
        if self.added > 0 && self.settled.is_none_or(|settled| settled <= asked) {
            self.settle(reading.max(self.count() / 2).min(self.added), now);
        }
    }

    /// Leaves half of its connections to others. Returns the new number, if it had more than one.
    pub fn halve(&mut self, now: Instant) -> Option<usize> {
        (self.added > 0).then(|| self.settle(self.count() / 2, now))
    }

    fn count(&self) -> usize {
        self.added + 1
    }

    /// `known` gives the origin's last result. Returns a new result when there is one.
    fn observe(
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
            None if known.is_some() => {
                self.settle(known.unwrap_or(1).min(seen.limit), now);
            }
            _ if count >= seen.limit || rate >= FAST_ENOUGH * count as f64 => {
                return Some(self.settle(count, now));
            }
            _ => {
                *self = Self {
                    added: (2 * count).min(seen.limit) - 1,
                    changed: Some(now),
                    before: Some((count, rate)),
                    landed: self.landed,
                    ..Self::default()
                }
            }
        }
        None
    }

    /// The origin is not what limits the rate just now.
    pub fn note_fast(&mut self, now: Instant) {
        if self.before.is_none() {
            self.was_fast = Some(now);
            self.sample = None;
        }
    }

    fn settle(&mut self, count: usize, now: Instant) -> usize {
        *self = Self {
            added: count.max(1) - 1,
            settled: Some(now),
            landed: self.landed,
            ..Self::default()
        };
        self.count()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// The ranges in use after three seconds, and the most that were tried.
    fn tune(each: f64, link: f64, limit: usize, known: Option<usize>) -> (usize, usize) {
        let (mut parallelism, start, mut landed, mut most) =
            (Parallelism::default(), Instant::now(), 0, 1);
        for tick in 0..300 {
            landed += ((each * parallelism.count() as f64).min(link) / 100.0) as u64;
            let now = start + Duration::from_millis(10 * tick);
            parallelism.observe(
                Observation { now, landed, flying: parallelism.count(), resting: false, limit },
                || known,
            );
            most = most.max(parallelism.count());
        }
        (parallelism.count(), most)
    }

    #[test]
    fn ranges_are_added_while_they_pay_and_up_to_the_limit() {
        assert_eq!(tune(5e6, 1e9, 4, None), (4, 4));
        assert_eq!(tune(5e6, 1e9, 3, None), (3, 3));
        assert_eq!(tune(5e6, 20e6, 8, None), (4, 8));
    }

    #[test]
    fn a_fast_stream_gets_ranges_only_if_it_stays_slow() {
        let most_ranges = |slow_ticks: std::ops::Range<u64>| {
            let (mut parallelism, start, mut landed) = (Parallelism::default(), Instant::now(), 0);
            let tick = |tick| {
                landed += if slow_ticks.contains(&tick) { 50_000 } else { 5_000_000 };
                let (now, flying) = (start + Duration::from_millis(10 * tick), parallelism.count());
                parallelism
                    .observe(Observation { now, landed, flying, resting: false, limit: 4 }, || {
                        None
                    });
                parallelism.count()
            };
            (0..1000).map(tick).max()
        };
        assert_eq!(most_ranges(100..300), Some(1));
        assert_eq!(most_ranges(100..1000), Some(2));
    }

    #[test]
    fn a_full_link_costs_one_trial_and_a_fast_or_known_one_none() {
        assert_eq!(tune(5e6, 5e6, 8, None), (1, 2));
        assert_eq!(tune(5e6, 5e6, 8, Some(1)), (1, 1));
        assert_eq!(tune(500e6, 1e9, 8, None), (1, 1));
    }
}
