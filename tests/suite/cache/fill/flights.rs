//! Only what is missing is fetched, once, however many want it, and nobody waits for another.

use crate::support::*;

fn blocks(first: u64, end: u64) -> String {
    format!("bytes={}-{}", first * BLOCK, end * BLOCK - 1)
}

#[test]
fn first_contact_is_the_clients_get_widened_to_block_edges() {
    let (origin, mut proxy) = setup();
    let film = origin.put("/film", File::new(GIB));

    let ask = proxy.ask("/film").header("Accept-Encoding", "gzip");
    ask.span(1000 * BLOCK + 5..1001 * BLOCK + 5).send().assert_serves(&film);
    origin.wait_until_quiet();
    proxy.stop();

    origin.assert_calls(1);
    let request = origin.last_request();
    assert_eq!(request.method, "GET");
    assert_eq!(request.header("Range"), Some(blocks(1000, 1002).as_str()));
    assert_eq!(request.header("Accept-Encoding"), Some("identity"));
}

#[test]
fn a_read_across_cached_parts_asks_for_the_gap_between_them() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(GIB));
    proxy.read("/film", 500 * BLOCK..700 * BLOCK).assert_serves(&film);
    proxy.read("/film", 100 * BLOCK..300 * BLOCK).assert_serves(&film);

    proxy.read("/film", 150 * BLOCK..650 * BLOCK).assert_serves(&film);
    origin.assert_calls(3);
    let request = origin.last_request();
    assert_eq!(request.header("Range"), Some(blocks(300, 500).as_str()));
    assert_eq!(request.header("If-Range"), Some(film.etag()));
}

#[test]
fn a_small_cached_island_is_fetched_through() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(GIB));
    proxy.read("/film", 20 * BLOCK..21 * BLOCK).assert_serves(&film);

    proxy.read("/film", 0..40 * BLOCK).assert_serves(&film);
    origin.assert_calls(2);
}

#[test]
fn a_large_cached_island_is_fetched_around() {
    let (origin, proxy) = setup_sparse();
    let film = origin.put("/film", File::new(10 * MIB));
    proxy.read("/film", MIB..9 * MIB).assert_serves(&film);

    proxy.get("/film").assert_serves(&film);
    origin.assert_sent_at_most(film.size + 4 * BLOCK);
}

#[test]
fn a_crowd_streams_from_one_request_while_it_is_still_under_way() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(MIB));
    let head = origin.hold_head("/film", 1);
    let rest = origin.hold_after("/film", 1, 10 * BLOCK);

    let crowd = [(); 12].map(|()| proxy.ask("/film").dispatch());
    head.wait_until_reached();
    head.open();
    let mut crowd = crowd.map(|pending| pending.begin());
    for reader in &mut crowd {
        film.assert_holds(0, reader.take(10 * BLOCK));
    }
    rest.open();
    for reader in crowd {
        reader.finish().assert_serves(&film);
    }
    origin.assert_calls(1);
}

#[test]
fn overlapping_ranges_share_the_bytes_they_have_in_common() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(GIB));
    let gate = origin.hold_after("/film", 1, 50 * BLOCK);
    let mut first = proxy.ask("/film").span(0..100 * BLOCK).begin();
    first.take(50 * BLOCK);

    let mut second = proxy.ask("/film").span(20 * BLOCK..90 * BLOCK).begin();
    second.take(30 * BLOCK);
    gate.open();
    first.finish().assert_serves(&film);
    second.finish().assert_serves(&film);
    origin.assert_calls(1);
}

#[test]
fn a_seek_is_served_while_a_download_is_stuck() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(GIB));
    origin.hold_after("/film", 1, 4 * BLOCK);
    let mut download = proxy.ask("/film").begin();
    download.take(4 * BLOCK);

    proxy.read("/film", 900 * MIB..900 * MIB + 50_000).assert_serves(&film);
    proxy.read("/film", 10..BLOCK).assert_serves(&film).assert_hit();
    origin.assert_calls(2);
}

#[test]
fn a_stuck_object_holds_up_no_other() {
    let (origin, proxy) = setup();
    let stuck = origin.put("/stuck", File::new(100_000));
    let other = origin.put("/other", File::new(100_000));
    let gate = origin.hold_head("/stuck", 1);
    let waiting = proxy.ask("/stuck").dispatch();
    gate.wait_until_reached();

    proxy.get("/other").assert_serves(&other);
    gate.open();
    waiting.finish().assert_serves(&stuck);
}

#[test]
fn a_flight_outlives_the_reader_that_began_it() {
    let (origin, proxy) = setup_sparse();
    let film = origin.put("/film", File::new(2 * MIB));
    let gate = origin.hold_after("/film", 1, 4 * BLOCK);
    let first = proxy.ask("/film").begin();
    let mut second = proxy.ask("/film").begin();
    second.take(4 * BLOCK);

    drop(first);
    gate.open();
    second.finish().assert_serves(&film);
    origin.assert_calls(1);
}

#[test]
fn waiters_are_served_when_the_first_client_leaves_before_any_answer() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(MIB));
    let gate = origin.hold_head("/film", 1);
    let first = proxy.ask("/film").dispatch();
    gate.wait_until_reached();
    let second = proxy.ask("/film").dispatch();

    drop(first);
    origin.wait_until_quiet();
    gate.open();
    second.finish().assert_serves(&film);
}

#[test]
fn a_reader_that_stops_reading_slows_no_other() {
    let (origin, proxy) = setup_with(&["--read-ahead", "1MiB"]);
    let film = origin.put("/film", File::new(24 * MIB));
    let mut paused = proxy.ask("/film").begin();
    paused.take(1);

    proxy.get("/film").assert_serves(&film);
    paused.finish().assert_serves(&film);
    origin.assert_sent_at_most(film.size + 8 * MIB);
}

#[test]
fn an_uncacheable_answer_releases_all_waiters_at_once() {
    let (origin, proxy) = setup();
    let live = origin.put("/live", File::new(100_000).with("Cache-Control", "no-store"));
    let first_head = origin.hold_head("/live", 1);
    let later = Gate::default();
    let held = later.clone();
    origin.script("/live", move |request, reply| match request.call {
        1 => reply.hold_after(1000, &held),
        _ => reply.hold_head(&held),
    });

    let crowd = [(); 5].map(|()| proxy.ask("/live").dispatch());
    first_head.wait_until_reached();
    first_head.open();
    // No reply can finish yet, so these requests are not taking turns.
    origin.wait_for_calls(5);
    later.open();
    for client in crowd {
        client.finish().assert_serves(&live);
    }
}

#[test]
fn requests_for_what_was_just_uncacheable_do_not_wait_for_each_other() {
    let (origin, proxy) = setup();
    let live = origin.put("/live", File::new(100).with("Cache-Control", "no-store"));
    proxy.get("/live").assert_serves(&live);
    let gate = origin.hold_head("/live", 2);
    let _stuck = proxy.ask("/live").dispatch();
    gate.wait_until_reached();

    proxy.get("/live").assert_serves(&live);
}
