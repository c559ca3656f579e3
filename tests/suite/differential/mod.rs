//! What works directly works through the cache, and nobody gets more through it than directly.
//!
//! A seed gives a [`Scenario`]: an origin with several quirks at once, cache settings, and a few
//! clients. Each client plays alone against a fresh origin, then all play together through the
//! cache against another, and the oracle compares what they saw.
//!
//! Time is counted in rounds. Within one, the clients act side by side, and the origin's content
//! and links change only between two. The verdict rests on rounds and never on the clock, though
//! which fault a seed meets may vary with the order of threads.
//!
//! ```text
//! DIFFERENTIAL_FIRST=1000 DIFFERENTIAL_COUNT=500 cargo test --test suite differential -- --nocapture
//! ```
//!
//! `RANGECACHE_BIN` names another binary to test.

mod client;
mod entity;
mod generator;
mod model;
mod oracle;
mod scenario;
mod server;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Mutex;
use std::{env, panic, thread};

use crate::support::{self, Launch};
use client::{Player, Visit};
use oracle::Verdict;
use scenario::Scenario;
use server::Server;

const DEFAULT_COUNT: u64 = 40;
/// Also run by default, for rare meetings: a cookie-guarded redirect, a stranger's `stale-if-error`,
/// a stranger beside a revalidation, cookie pages of one date, a link for one use, and a seek beside
/// a chunked download. A change to the generator changes what they stand for.
const RARE_SEEDS: &[u64] = &[85, 305, 258, 270, 158, 64, 351];
/// Seeds that run at once, as each spends much of its time waiting on a throttled origin.
const WORKERS: usize = 3;

#[test]
fn the_cache_neither_breaks_nor_leaks() {
    let seeds = Mutex::new(seeds().into_iter());
    let next_seed = || seeds.lock().unwrap().next();
    let results = Mutex::new(BTreeMap::new());
    thread::scope(|scope| {
        for _ in 0..WORKERS {
            scope.spawn(|| {
                while let Some(seed) = next_seed() {
                    let verdicts = panic::catch_unwind(|| run(seed));
                    let panicked = || vec![Verdict::Fault("panic: see the message above".into())];
                    results.lock().unwrap().insert(seed, verdicts.unwrap_or_else(|_| panicked()));
                }
            });
        }
    });

    let results = results.into_inner().unwrap();
    let mut tally = BTreeMap::<_, usize>::new();
    results.values().flatten().for_each(|verdict| *tally.entry(verdict.label()).or_default() += 1);
    println!("{} seeds, visits by verdict: {tally:?}", results.len());
    let failures = results.iter().filter_map(|(seed, verdicts)| {
        Some(format!("seed {seed}: {}", verdicts.iter().find_map(Verdict::fault)?))
    });
    let failures: Vec<_> = failures.collect();
    assert!(failures.is_empty(), "{} seeds failed:\n{}", failures.len(), failures.join("\n"));
    assert!(!results.is_empty(), "DIFFERENTIAL_COUNT must be at least 1");
}

fn seeds() -> Vec<u64> {
    let [first, count] = ["DIFFERENTIAL_FIRST", "DIFFERENTIAL_COUNT"].map(|name| {
        let text = env::var(name).ok()?;
        Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
    });
    let rare = if (first, count) == (None, None) { RARE_SEEDS } else { &[] };
    let first: u64 = first.unwrap_or(0);
    (first..first + count.unwrap_or(DEFAULT_COUNT)).chain(rare.iter().copied()).collect()
}

/// Judges every visit of one seed, and tells the whole story if there is a fault.
fn run(seed: u64) -> Vec<Verdict> {
    let scenario = generator::generate(seed);
    let everyone: Vec<_> = (0..scenario.clients.len()).collect();
    let unhurried = scenario.without_delays();
    let alone = everyone.iter().flat_map(|client| {
        let origin = Server::start(&unhurried.site);
        play(&unhurried, &[*client], &origin, origin.front())
    });
    let direct: Vec<_> = alone.collect();

    let origin = Server::start(&scenario.site);
    let launch = Launch::bare().origin(&format!("http://{}", origin.front()));
    let proxy = launch.flags(&scenario.settings.flags()).start();
    let support::Client::Tcp(address) = *proxy else { panic!("the proxy has no TCP port") };
    let cached = play(&scenario, &everyone, &origin, address);
    let log = origin.log();

    assert_eq!(direct.len(), cached.len());
    let mut story = format!("==== seed {seed} ====\n{scenario}");
    let mut verdicts = Vec::new();
    for (direct, visit) in direct.iter().zip(&cached) {
        let verdict = oracle::judge(&scenario, direct, visit, &cached, &log);
        story += &format!("{}: {verdict:?}\n  direct: {direct}\n  cached: {visit}\n", visit.id);
        verdicts.push(verdict);
    }
    if verdicts.iter().any(|verdict| verdict.fault().is_some()) {
        let lines: Vec<_> = log.iter().map(|exchange| format!("  {exchange}\n")).collect();
        println!("{story}The cache asked the origin:\n{}", lines.concat());
    }
    verdicts
}

/// Plays these clients' rounds against `entry`. Visits come back by client and then by round.
fn play(scenario: &Scenario, clients: &[usize], origin: &Server, entry: SocketAddr) -> Vec<Visit> {
    let player = |index: &usize| Player::new(scenario, *index, entry, origin.store());
    let mut players: Vec<_> = clients.iter().map(player).collect();
    for round in 0..scenario.rounds() {
        origin.begin_round(round);
        thread::scope(|scope| {
            for player in &mut players {
                scope.spawn(move || player.act(round));
            }
        });
    }
    players.into_iter().flat_map(Player::into_visits).collect()
}
