//! No client stalls, aborts or starves another's transfer.

use crate::support::*;

fn weak(size: u64) -> File {
    File::new(size).without_validators().with("ETag", "W/\"weak\"")
}

#[test]
fn an_expired_link_fails_only_the_client_that_presents_it() {
    let (origin, proxy) = setup_with(&["--ignore-query", "sig"]);
    let film = origin.put("/film", File::new(40 * MIB));
    origin.script("/film", |request, reply| {
        if !request.target.ends_with("good") {
            reply.empty(404);
        }
    });
    proxy.read("/film?sig=good", 0..10 * MIB).assert_serves(&film);
    let mut player = proxy.ask("/film?sig=good").range("0-").begin();
    player.take(1);

    proxy.read("/film?sig=old", 39 * MIB..39 * MIB + 10).assert_status(404);
    player.finish().assert_part(&film, 0..film.size);
    proxy.get("/film?sig=good").assert_serves(&film).assert_hit();
}

#[test]
fn readers_of_a_replaced_version_each_finish_at_their_own_pace() {
    let (origin, proxy) = setup();
    let old = origin.put("/film", weak(32 * MIB));
    let gate = origin.hold_after("/film", 1, 100_000);
    let [mut paused, mut download] = [(); 2].map(|()| proxy.ask("/film").begin());
    paused.take(1);
    download.take(1);

    let new = origin.put("/film", File::new(MIB));
    proxy.ask("/film").header("Cache-Control", "no-cache").send().assert_serves(&new);
    gate.open();
    download.finish().assert_serves(&old);
    paused.finish().assert_serves(&old);
    eventually("the old version's space to be freed", || proxy.chunk_bytes() < 2 * MIB);
}

#[test]
fn a_response_that_can_be_neither_stored_nor_repeated_is_not_shared() {
    let (origin, proxy) = setup_with(&["--max-size", "8MiB"]);
    let film = origin.put("/film", weak(32 * MIB));
    let mut paused = proxy.ask("/film").begin();
    paused.take(1);

    proxy.get("/film").assert_serves(&film);
    paused.finish().assert_serves(&film);
}

#[test]
fn a_paused_player_leaves_the_rest_of_its_film_to_eviction() {
    let (origin, proxy) = setup_with(&["--max-size", "48MiB"]);
    let film = origin.put("/film", File::new(38 * MIB));
    let other = origin.put("/other", File::new(12 * MIB));
    proxy.get("/film").assert_serves(&film);
    let mut player = proxy.ask("/film").begin();
    player.take(1);

    proxy.get("/other").assert_serves(&other);
    proxy.get("/other").assert_serves(&other).assert_hit();
    player.finish().assert_serves(&film);
}

#[test]
fn a_stuck_request_for_a_gap_does_not_hold_up_the_next_client() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(GIB));
    proxy.read("/film", 0..10).assert_serves(&film);
    let gate = origin.hold_head("/film", 2);
    let stuck = proxy.ask("/film").span(MIB..MIB + 10).dispatch();
    gate.wait_until_reached();

    proxy.read("/film", MIB..MIB + 10).assert_serves(&film);
    stuck.finish().assert_serves(&film);
}

#[test]
fn parts_in_any_order_arrive_when_the_disk_takes_nothing() {
    let (origin, proxy) = setup_with(&["--min-free", "1000TB"]);
    let film = origin.put("/film", File::new(24 * MIB).ignoring_ranges());

    let ranges = format!("{}-{},0-{}", 20 * MIB, 20 * MIB + 9, 10 * MIB);
    let response = proxy.ask("/film").range(&ranges).send();
    let start = film.bytes(0..64);
    assert!(response.whole && response.body.len() as u64 > 10 * MIB, "{}", response.summary());
    assert!(response.body[..1000].windows(64).any(|bytes| bytes == start));
}

#[test]
fn a_seek_beside_a_download_of_unknown_length_gets_its_range() {
    let (origin, proxy) = setup();
    let export = origin.put("/export", File::new(40 * MIB));
    origin.on_call("/export", 1, |reply| reply.chunked());
    let gate = origin.hold_after("/export", 1, 100_000);
    let download = proxy.ask("/export").begin();

    proxy.read("/export", 30 * MIB..30 * MIB + 10).assert_part(&export, 30 * MIB..30 * MIB + 10);
    gate.open();
    download.finish().assert_serves(&export);
}
