//! Chooses how long fills are written to one disk: through the page cache, or around it.
//!
//! Usually the page cache is far quicker, and leaves the bytes ready for the next reader. But where
//! fresh memory is dear, as in a virtual machine that hands free pages back to its host, the disk
//! itself takes a stream several times faster. So both modes are timed and the quicker one is used.

use std::time::Duration;

use parking_lot::Mutex;

/// Waiting for a disk leaves the processor free, and copying into the page cache does not, so a
/// direct write may take somewhat longer and still make the quicker stream.
const DIRECT_DISCOUNT: f64 = 0.75;
/// No second mode is tried while the first takes less than this many nanoseconds a byte.
const QUICK_ENOUGH: f64 = 0.8;
/// Writes between two trials of the mode that is not in use.
const TRIAL_EVERY: u32 = 32;
/// The weight of the latest write in an average.
const WEIGHT: f64 = 0.25;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteMode {
    Buffered,
    Direct,
}

#[derive(Default)]
pub struct WriteModeChooser(Mutex<Timings>);

#[derive(Default)]
struct Timings {
    /// Nanoseconds a byte, for each mode.
    cost: [Option<f64>; 2],
    writes: u32,
}

impl WriteModeChooser {
    pub fn choose(&self) -> WriteMode {
        let mut timings = self.0.lock();
        timings.writes = timings.writes.wrapping_add(1);
        let trial = timings.writes.is_multiple_of(TRIAL_EVERY);
        match timings.cost {
            [None | Some(..QUICK_ENOUGH), _] => WriteMode::Buffered,
            [Some(buffered), Some(direct)] if (direct * DIRECT_DISCOUNT < buffered) == trial => {
                WriteMode::Buffered
            }
            _ => WriteMode::Direct,
        }
    }

    pub fn record(&self, mode: WriteMode, bytes: usize, took: Duration) {
        let latest = took.as_nanos() as f64 / bytes.max(1) as f64;
        let cost = &mut self.0.lock().cost[mode as usize];
        *cost = Some(cost.map_or(latest, |average| average + WEIGHT * (latest - average)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 320 writes go around the page cache, given each mode's nanoseconds a byte.
    fn direct_writes(chooser: &WriteModeChooser, cost: [f64; 2]) -> usize {
        let write = |_: &u32| {
            let mode = chooser.choose();
            chooser.record(mode, 1000, Duration::from_nanos((1000.0 * cost[mode as usize]) as u64));
            mode == WriteMode::Direct
        };
        (0..320).filter(write).count()
    }

    #[test]
    fn a_quick_page_cache_is_never_bypassed() {
        assert_eq!(direct_writes(&WriteModeChooser::default(), [0.3, 0.1]), 0);
    }

    #[test]
    fn the_quicker_mode_is_used_and_the_other_is_only_tried() {
        let chooser = WriteModeChooser::default();
        assert!(direct_writes(&chooser, [2.5, 0.7]) > 300);
        assert!(direct_writes(&chooser, [2.5, 9.0]) < 15);
    }
}
