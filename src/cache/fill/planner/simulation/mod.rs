//! The planner in simulated time. `PLANNER_SEEDS=FIRST..END` chooses other seeds than the usual.

mod world;

use std::time::Duration;

use fastrand::Rng;

use super::Intent;
use super::tuning::{CERTAIN_FACTOR, FAR, TAIL_LIMIT};
use crate::policy::range::Span;
use world::{Client, MIB, Quirk, READ_AHEAD, Setting, World};

const FAST: u64 = 400_000_000;

fn setting(length: u64, rate: u64, link: u64) -> Setting {
    let (latency, quirk) = (Duration::from_millis(20), Quirk::None);
    Setting {
        length,
        latency,
        rate,
        link,
        connections: 128,
        quirk,
        disk_works: true,
        cached: vec![],
    }
}

fn client(requests: Vec<Span>) -> Client {
    let (arrives, intent) = (Duration::ZERO, Intent::Download);
    Client { arrives, requests, intent, pace: FAST, pause: None, leaves_after: u64::MAX }
}

fn download(span: Span) -> Client {
    client(Vec::from([span]))
}

fn consecutive(span: Span, size: u64) -> Client {
    let starts = span.clone().step_by(size as usize);
    client(starts.map(|start| start..span.end.min(start + size)).collect())
}

/// Runs one client, who must get all that it asks for.
fn alone(setting: Setting, client: Client) -> World {
    let mut world = World::new(setting, vec![client], 0);
    assert!(world.run(), "it hangs");
    assert!(world.clients[0].1.failure.is_none(), "{:?}", world.clients[0].1.failure);
    world
}

fn rate(world: &World) -> f64 {
    world.clients[0].1.read as f64 / world.clients[0].1.ended.unwrap().as_secs_f64()
}

fn random_setting(random: &mut Rng) -> Setting {
    let length = if random.u8(..4) == 0 { random.u64(1..MIB) } else { random.u64(MIB..48 * MIB) };
    let rate = random.choice([2, 8, 30, 200]).unwrap() * 1_000_000;
    let quirks = [
        Quirk::None,
        Quirk::None,
        Quirk::RefusesFrom(random.u32(2..12)),
        Quirk::ChangesFrom(random.u32(2..12)),
        Quirk::NoValidator,
        Quirk::IgnoresRanges,
        Quirk::RefusesRanges,
        Quirk::CapsRanges(random.u64(8000..4 * MIB).max(length / 200)),
        Quirk::BreaksEvery(random.u64(100_000..8 * MIB)),
        Quirk::AllowsConnections(random.usize(1..4)),
    ];
    let quirk = random.choice(quirks).unwrap();
    let disk_works = random.u8(..5) > 0;
    let may_be_patchy =
        disk_works && matches!(quirk, Quirk::None | Quirk::CapsRanges(_) | Quirk::BreaksEvery(_));
    let islands = if may_be_patchy { random.choice([0, 0, 1, 6]).unwrap() } else { 0 };
    let island = |_| {
        let start = random.u64(..length);
        start..length.min(start + random.u64(1..12 * MIB))
    };
    let cached = (0..islands).map(island).collect();
    Setting {
        latency: Duration::from_millis(random.u64(1..150)),
        link: random.choice([rate, 3 * rate, u64::MAX]).unwrap(),
        connections: random.choice([1, 2, 4, 128, 128]).unwrap(),
        ..Setting { quirk, disk_works, cached, ..setting(length, rate, rate) }
    }
}

fn random_client(random: &mut Rng, length: u64) -> Client {
    let start = random.u64(..length);
    let end = random.u64(start + 1..=length);
    let kind = match random.u8(..5) {
        0 => Client { intent: Intent::Stream, ..download(start..length) },
        1 => download(start..end),
        2 => consecutive(start..end, random.u64(50_000..3 * MIB).max((end - start) / 60)),
        3 => Client { intent: Intent::Job, ..download(0..length) },
        _ => download(0..length),
    };
    let pause = (random.u64(..length), Duration::from_millis(random.u64(..25_000)));
    Client {
        arrives: Duration::from_millis(random.u64(10..3000)),
        pace: random.choice([4_000_000, 40_000_000, FAST]).unwrap(),
        pause: (random.u8(..3) == 0).then_some(pause),
        leaves_after: if random.u8(..4) == 0 { random.u64(1..=length) } else { u64::MAX },
        ..kind
    }
}

/// Whether the origin gave this client a reason to fail.
fn may_fail(world: &World, index: usize) -> bool {
    let (setting, is_alone) = (&world.setting, world.clients.len() == 1);
    // The first client has the response that made the version. It loses that only to a limit on
    // connections, or where it shares it and there is no disk.
    let has_response = index == 0
        && world.clients[0].0.requests.len() == 1
        && (is_alone || (setting.disk_works && setting.connections > 4));
    match setting.quirk {
        Quirk::RefusesFrom(_) | Quirk::ChangesFrom(_) | Quirk::NoValidator => !has_response,
        Quirk::AllowsConnections(_) => !has_response,
        _ => false,
    }
}

/// With a disk every byte crosses once, but for what each client's read-ahead or search leaves behind.
fn most_fetched(world: &World) -> u64 {
    let (setting, clients) = (&world.setting, world.clients.len() as u64);
    let is_seekable =
        !matches!(setting.quirk, Quirk::IgnoresRanges | Quirk::RefusesRanges | Quirk::NoValidator);
    let requests: u64 = world.clients.iter().map(|(client, _)| client.requests.len() as u64).sum();
    let read: u64 = world.clients.iter().map(|(_, own)| own.read).sum();
    let wanted = read + clients * CERTAIN_FACTOR * READ_AHEAD;
    match setting.quirk {
        _ if !is_seekable && !setting.disk_works => (requests + clients) * 2 * setting.length,
        _ if !is_seekable => (clients + 1) * setting.length + FAR,
        _ if !setting.disk_works => 2 * read + clients * FAR,
        // The first response reads through all that the others had brought.
        Quirk::RefusesFrom(_) | Quirk::ChangesFrom(_) | Quirk::AllowsConnections(_) => {
            2 * setting.length + MIB
        }
        _ => wanted.min(setting.length) + (clients * FAR).min(setting.length) + MIB,
    }
}

fn fault(seed: u64) -> Option<String> {
    let random = &mut Rng::with_seed(seed);
    let setting = random_setting(random);
    let mut clients: Vec<_> =
        (0..random.usize(1..5)).map(|_| random_client(random, setting.length)).collect();
    clients[0].arrives = Duration::ZERO;
    let story = format!("{setting:?}\n{clients:?}");
    let mut world = World::new(setting, clients, seed);
    let ended = world.run();
    let failed = world.clients.iter().enumerate().find_map(|(index, (_, own))| {
        own.failure.as_ref().filter(|_| !may_fail(&world, index)).map(|failure| (index, failure))
    });
    let fault = if !ended {
        format!("it hangs or leaks, at {}", world.state())
    } else if let Some((index, failure)) = failed {
        format!("client {index} failed: {failure}")
    } else if world.fetched > most_fetched(&world) {
        format!("{} bytes were fetched, over {}", world.fetched, most_fetched(&world))
    } else if world.most_in_memory > TAIL_LIMIT + MIB {
        format!("a flight held {} bytes", world.most_in_memory)
    } else if world.clients.len() == 1
        && world.dropped_first_response
        && world.setting.cached.is_empty()
        && !may_fail(&world, 0)
        && world.setting.connections > 4
    {
        "a healthy response was given up".to_owned()
    } else {
        return None;
    };
    Some(format!("seed {seed}: {fault}\n{story:.1500}"))
}

#[test]
fn every_reader_finishes_and_what_is_fetched_is_bounded() {
    let seeds = std::env::var("PLANNER_SEEDS").unwrap_or("0..300".into());
    let (first, end) = seeds.split_once("..").unwrap();
    let faults: Vec<_> = (first.parse().unwrap()..end.parse().unwrap()).filter_map(fault).collect();
    assert!(faults.is_empty(), "{} faults:\n{}", faults.len(), faults.join("\n"));
}

#[test]
fn four_connections_nearly_quadruple_a_limited_rate_and_fetch_each_byte_once() {
    let length = 64 * MIB;
    let throttled = Setting { connections: 4, ..setting(length, 4_000_000, u64::MAX) };
    let world = alone(throttled, download(0..length));
    assert!(rate(&world) > 3.5 * 4e6, "{}", rate(&world));
    assert!(world.fetched < length + length / 100, "{}", world.fetched);
}

#[test]
fn a_player_and_a_run_of_ranges_get_parallel_ranges_too() {
    let length = 128 * MIB;
    let player = Client { intent: Intent::Stream, ..download(0..length) };
    for client in [player, consecutive(0..length, MIB)] {
        let world = alone(setting(length, 4_000_000, u64::MAX), client);
        assert!(rate(&world) > 4.0 * 4e6, "{}", rate(&world));
        assert!(world.fetched < length + length / 50, "{}", world.fetched);
    }
}

#[test]
fn a_full_link_costs_one_short_trial() {
    let length = 128 * MIB;
    let world = alone(setting(length, 8_000_000, 8_000_000), download(0..length));
    assert!(world.most_connections == 2 && world.calls <= 3, "{} requests", world.calls);
    assert!(world.fetched < length + length / 30, "{}", world.fetched);
}

#[test]
fn a_download_finishes_however_late_further_requests_begin_to_fail() {
    let length = 160 * MIB;
    for first in [2, 3, 5, 9, 20, 35] {
        for quirk in [Quirk::RefusesFrom(first), Quirk::ChangesFrom(first)] {
            let world = alone(
                Setting { quirk, ..setting(length, 12_000_000, u64::MAX) },
                download(0..length),
            );
            assert!(
                world.calls >= first && !world.dropped_first_response,
                "{quirk:?}: {}",
                world.calls
            );
        }
    }
}

#[test]
fn consecutive_ranges_fill_a_distant_link() {
    let distant =
        Setting { latency: Duration::from_millis(50), ..setting(1 << 30, 20_000_000, 20_000_000) };
    let world = alone(distant, consecutive(0..64 * MIB, 64 << 10));
    assert!(rate(&world) > 0.9 * 20e6, "{}", rate(&world));
}

#[test]
fn reading_cached_bytes_fetches_nothing_until_the_gap_is_near() {
    let cached = Setting {
        cached: Vec::from([Span { start: 0, end: 4 * MIB }]),
        ..setting(1 << 30, FAST, FAST)
    };
    let player = Client { intent: Intent::Stream, leaves_after: 3 * MIB, ..download(0..1 << 30) };
    for client in [player, consecutive(0..3 * MIB + MIB / 2, MIB / 2)] {
        assert_eq!(alone(cached.clone(), client).calls, 0);
    }
}

#[test]
fn read_ahead_that_is_abandoned_again_and_again_dies_down() {
    let visit =
        |index: u64| consecutive(index * 64 * MIB..index * 64 * MIB + 4 * MIB, MIB).requests;
    let world =
        alone(setting(1 << 33, 50_000_000, 50_000_000), client((0..100).flat_map(visit).collect()));
    let read = world.clients[0].1.read;
    assert!(world.fetched < read + read / 7, "{} for {read}", world.fetched);
}
