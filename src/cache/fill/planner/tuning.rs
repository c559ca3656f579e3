//! The planner's constants, each with its reason.

use std::time::Duration;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

// Joining a flight, or asking anew.

/// Reading through this much costs less than the round trip that going around it would.
pub const ISLAND: u64 = 128 * KIB;
/// No reader waits for a flight that is further behind, if it can ask for its own bytes.
pub const FAR: u64 = 8 * MIB;
/// A resting flight has about this much waiting in its socket, which it reads at once.
pub const BUFFERED: u64 = MIB;
/// Added to the origin's latency wherever waiting is weighed against a new request.
pub const MARGIN: Duration = Duration::from_millis(50);
/// A client's own response reads through an island for this long rather than go on standby, where
/// it would waste as much in its socket.
pub const READ_THROUGH: Duration = Duration::from_secs(2);
/// Silence after which others stop counting on a flight. It is longer than a lost packet's
/// retransmission, and shorter once the flight's own client has given up on it.
pub const STALLED: Duration = Duration::from_secs(3);
pub const STALLED_AND_LEFT: Duration = Duration::from_millis(700);
/// Gaps that a download asks for before its head is sent. A version with more has shown that
/// further requests work.
pub const SECURED_GAPS: usize = 3;
/// How long its head waits for the later ones, which an origin may queue behind the first.
pub const SECURING_WAIT: Duration = Duration::from_secs(1);
/// Bounds the search for a gap's end, so that a very patchy version does not hold the lock for long.
pub const MOST_ISLANDS: usize = 64;

// Resting and closing.

/// How long a response waits for a reader to turn up or come back.
pub const GRACE: Duration = Duration::from_millis(400);
/// A response with this little left is read to its end: most of it is on its way already, and
/// the connection can then be used again.
pub const DRAINED: u64 = MIB;
/// A rest shorter than this is just a reader catching up, and no reason to give up a connection.
pub const REST_BEFORE_YIELDING: Duration = Duration::from_millis(100);
/// A response on standby reads this much this often. Servers drop a client that takes nothing for
/// a minute, and see progress only when a third of a send buffer of up to 4 MiB is free.
pub const KEEP_ALIVE: u64 = MIB;
pub const KEEP_ALIVE_EVERY: Duration = Duration::from_secs(15);

// Tails.

/// Stored bytes stay in memory this long, to spare a reader that keeps up the disk.
pub const TAIL_FRESH: Duration = Duration::from_millis(200);
/// A flight holds no more than this of what the disk did not take.
pub const TAIL_LIMIT: u64 = 6 * MIB;
/// Where bytes can be neither stored nor fetched again, others wait this long for a paused reader.
pub const LAGGARD_PATIENCE: Duration = Duration::from_secs(10);

// Read-ahead.

/// Every reader gets this much outside the budget, so that none can be starved.
pub const LEAST_WINDOW: u64 = 256 * KIB;
/// A reader that has not needed the origin yet looks only this far. It is under `LEAST_WINDOW`, so
/// that reading again what was read before does not reach past what was fetched ahead then.
pub const CACHED_WINDOW: u64 = 128 * KIB;
/// A player often opens a range, reads a header and leaves, while socket buffers take megabytes.
/// So one that starts in cached bytes is fetched for only if it is still there after this long.
pub const HESITATION: Duration = Duration::from_millis(250);
/// Times `read_ahead` that a reader may have who is sure to read on. The further the other
/// connections can work from it, the longer the first one stays useful.
pub const CERTAIN_FACTOR: u64 = 4;
/// A reader that has not moved for this long gives back its share of the budget.
pub const IDLE: Duration = Duration::from_secs(2);
/// A run of ranges is read ahead of by at most this many times its length so far.
pub const RUN_FACTOR: u64 = 4;
/// It needs what it reads in a round trip, twice over for two requests in turn, and the rest is
/// for its pace to grow.
pub const RUN_ROUND_TRIPS: f64 = 8.0;
/// Less than this is not worth a request, however near the origin.
pub const LEAST_RUN_AHEAD: u64 = 512 * KIB;
/// A range up to this size is asked for together with its read-ahead.
pub const SHORT_RANGE: u64 = 2 * MIB;
/// Finished runs remembered for a version, for as many clients as take turns in one file.
pub const MOST_RUNS: usize = 16;
/// Read-ahead from one host that may be fetched and never read, before any has paid.
pub const CREDIT: u64 = 16 * MIB;
/// Runs earn one byte of credit for this many that they read, which bounds the waste.
pub const BYTES_PER_CREDIT: u64 = 24;
/// Credit also comes back with time, as the next workload may be another.
pub const CREDIT_RECOVERY: Duration = Duration::from_secs(600);

// Parallel ranges.

/// With less than this to go, further connections would be over before they had paid.
pub const WORTH_SPLITTING: u64 = 2 * MIB;
pub const WORTH_SPLITTING_TIME: Duration = Duration::from_millis(500);
/// A crowd's rate says more about this machine than about the origin.
pub const MOST_READERS_TO_SPLIT: usize = 16;
/// A reader that has not waited for this long is not held back by the origin.
pub const SATED: Duration = Duration::from_millis(30);
/// What one further request brings: long beside a round trip, short beside a download.
pub const STRIPE_TIME: Duration = Duration::from_secs(3);
/// A run of ranges waits for each stripe in turn, so its stripes are shorter.
pub const RUN_STRIPE_TIME: Duration = Duration::from_secs(1);
/// With less read-ahead than this in all, stripes are so short that the first response reads through them.
pub const LEAST_BUDGET_TO_SPLIT: u64 = 3 * MIB;
/// The first trial's stripes are read twice if it fails, so they are short.
pub const TRIAL_STRIPE_TIME: Duration = Duration::from_millis(250);
pub const LEAST_STRIPE: u64 = 256 * KIB;
/// A stream this fast, in bytes a second, is not one that an origin is holding back.
pub const FAST_ENOUGH: f64 = 100e6;
/// A stream that was that fast must stay slow this long, or its recovery would pass for a trial's gain.
pub const LONGEST_HICCUP: Duration = Duration::from_secs(3);
/// A trial stands if it brings this part of what its added connections would bring at best.
pub const WORTHWHILE: f64 = 0.5;
/// A rate is measured over at least this time and these bytes for each connection, or else the longest time.
pub const SHORTEST_SAMPLE: Duration = Duration::from_millis(80);
pub const SAMPLE_BYTES: u64 = 384 * KIB;
pub const LONGEST_SAMPLE: Duration = Duration::from_secs(1);
/// How long a result holds before more connections are tried again.
pub const VERDICT_LIFE: Duration = Duration::from_secs(120);

// Failures.

/// Doubled at each failure, so that a blip costs little and a restart of some seconds is outlasted.
pub const FIRST_BACKOFF: Duration = Duration::from_millis(50);
/// Clients give up on a transfer that is silent for much longer.
pub const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(15);
/// Failures in a row before giving up. A transfer under way is worth more patience than one not begun.
pub const TRIES_BEFORE_START: u32 = 5;
pub const TRIES_UNDER_WAY: u32 = 8;
/// A time-out has cost the reader much waiting already.
pub const TRIES_PER_TIMEOUT: u32 = 3;
/// How long connections that were given up for another request are left to it.
pub const WAY_MADE_FOR: Duration = Duration::from_secs(1);
/// A refusal, or an origin's odd way with ranges, is put to the test again after this long.
pub const SETBACK_MEMORY: Duration = Duration::from_secs(60);
/// One odd reply to a range may be a cold edge node. This many in a row are the origin's way.
pub const ODD_REPLIES_TO_BELIEVE: u8 = 2;
/// Requests for one byte, after which the cache must be losing what they bring.
pub const FRUITLESS_REQUESTS: u32 = 16;

/// Every flight reports the time, so most reports are ignored.
pub const TICK: Duration = Duration::from_millis(20);
