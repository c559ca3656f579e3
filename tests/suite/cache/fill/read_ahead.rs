//! How much is fetched beyond what was asked for.

use crate::support::*;

/// What the kernel may hold in the sockets on both sides of the proxy, unseen by it.
const IN_TRANSIT: u64 = 24 * MIB;

#[test]
fn the_fetch_pauses_with_the_player_and_goes_on_with_it() {
    let (origin, proxy) = setup_with(&["--read-ahead", "1MiB"]);
    let film = origin.put("/film", File::new(GIB));
    let mut player = proxy.ask("/film").range("0-").begin();
    film.assert_holds(0, player.take(MIB));

    origin.wait_until_quiet();
    origin.assert_sent_at_most(2 * MIB + IN_TRANSIT);
    let beyond_the_pause = origin.sent() + MIB;
    film.assert_holds(MIB, player.take(beyond_the_pause));
}

#[test]
fn the_fetch_ends_when_the_last_reader_leaves_and_what_it_got_is_kept() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(10 * GIB));
    let mut player = proxy.ask("/film").range("0-").begin();
    player.take(2 * MIB);

    drop(player);
    origin.wait_until_idle();
    origin.assert_sent_at_most((2 + 16) * MIB + IN_TRANSIT);
    proxy.read("/film", 0..2 * MIB).assert_serves(&film).assert_hit();
}

#[test]
fn a_run_of_consecutive_ranges_is_read_ahead_of() {
    const STEP: u64 = 64 * KIB;
    let (origin, proxy) = setup_with(&["--read-ahead", "2MiB"]);
    let table = origin.put("/table", File::new(GIB));

    for step in 0..64 {
        proxy.read("/table", step * STEP..(step + 1) * STEP).assert_serves(&table);
    }
    assert!(origin.calls() <= 32, "{} requests for 64 reads", origin.calls());
    origin.wait_until_quiet();
    origin.assert_sent_at_most(64 * STEP + 2 * MIB + IN_TRANSIT);
}

#[test]
fn scattered_ranges_fetch_only_their_blocks() {
    let (origin, proxy) = setup();
    let table = origin.put("/table", File::new(GIB));

    for start in [700, 3, 410, 90, 1000, 250].map(|mebibytes| mebibytes * MIB) {
        proxy.read("/table", start..start + 100).assert_serves(&table);
    }
    origin.wait_until_quiet();
    origin.assert_sent_at_most(6 * 2 * BLOCK);
}

#[test]
fn a_small_object_is_completed_in_the_background() {
    let (origin, proxy) = setup();
    let song = origin.put("/song", File::new(3 * MIB));
    proxy.read("/song", MIB..MIB + 10).assert_serves(&song);

    eventually("the rest to be cached", || {
        proxy.ask("/song").only_if_cached().send().status == 200
    });
    proxy.get("/song").assert_serves(&song).assert_hit();
    origin.assert_sent_at_most(song.size + 4 * BLOCK);
}

#[test]
fn an_object_over_fill_below_stays_sparse() {
    let (origin, proxy) = setup_with(&["--fill-below", "1MiB"]);
    let song = origin.put("/song", File::new(3 * MIB));
    proxy.read("/song", 0..10).assert_serves(&song);

    origin.wait_until_quiet();
    origin.assert_sent_at_most(BLOCK);
}

#[test]
fn playing_a_cached_start_again_fetches_nothing() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(GIB));
    proxy.read("/film", 0..14 * MIB).assert_serves(&film);

    proxy.ask("/film").range("0-").begin().leave_after(MIB);
    for step in 0..8 {
        proxy.read("/film", step * MIB..(step + 1) * MIB).assert_serves(&film).assert_hit();
    }
    origin.wait_until_quiet();
    origin.assert_calls(1);
}

#[test]
fn what_was_asked_for_ahead_of_a_run_is_kept_though_its_reader_has_gone() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(GIB));
    for step in 0..3 {
        proxy.read("/film", step * MIB..(step + 1) * MIB).assert_serves(&film);
    }
    origin.wait_until_quiet();

    let sent = origin.sent();
    assert!(sent > 3 * MIB + BLOCK, "nothing was read ahead");
    eventually("all that was sent to be cached", || {
        proxy.ask("/film").span(0..sent).only_if_cached().send().status == 206
    });
}
