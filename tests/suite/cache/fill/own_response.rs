//! A download that the origin would finish is finished, whatever later requests meet.

use crate::support::*;

/// Slow enough that parallel ranges are tried.
const RATE: u64 = 8 * MIB;

/// Downloads a throttled file whose requests from `first` on are altered by `later`.
#[track_caller]
fn download(flags: &[&str], first: usize, later: fn(&mut Reply)) -> (Origin, Proxy, File) {
    let (origin, proxy) = setup_with(flags);
    let film = origin.put("/film", File::new(14 * MIB));
    origin.script("/film", move |request, reply| {
        reply.throttle(RATE);
        if request.call >= first {
            later(reply);
        }
    });
    proxy.get("/film").assert_serves(&film);
    (origin, proxy, film)
}

#[test]
fn a_link_that_works_once_delivers_the_file_and_caches_it() {
    let (_origin, proxy, film) = download(&[], 2, |reply| reply.empty(404));
    proxy.get("/film").assert_serves(&film).assert_hit();
}

#[test]
fn a_file_whose_nodes_have_their_own_etags_is_delivered_and_cached() {
    let (_origin, proxy, film) = download(&[], 2, |reply| reply.headers.set("ETag", "\"b\""));
    proxy.get("/film").assert_serves(&film).assert_hit();
}

#[test]
fn a_download_goes_on_when_ranges_come_in_another_coding() {
    download(&[], 2, |reply| reply.headers.set("Content-Encoding", "gzip"));
}

#[test]
fn a_download_goes_on_when_further_ranges_break_off() {
    download(&[], 2, |reply| reply.cut_after(1000));
}

#[test]
fn a_link_may_expire_after_parallel_ranges_have_overtaken_the_first_response() {
    download(&["--read-ahead", "2MiB"], 9, |reply| reply.empty(403));
}

#[test]
fn a_download_from_a_long_cached_start_gets_hold_of_the_rest_before_its_head() {
    let (origin, proxy) = setup_with(&["--read-ahead", "1MiB"]);
    let film = origin.put("/film", File::new(24 * MIB));
    proxy.read("/film", 0..20 * MIB).assert_serves(&film);

    let download = proxy.ask("/film").begin();
    origin.script("/film", |_, reply| reply.empty(403));
    download.finish().assert_serves(&film);
}

#[test]
fn a_player_that_reaches_a_gap_looks_for_the_node_that_has_its_version() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(12 * MIB));
    proxy.read("/film", 0..10 * MIB).assert_serves(&film);
    origin.script("/film", |request, reply| {
        if request.call % 3 != 1 {
            reply.headers.set("ETag", "\"another node\"");
        }
    });

    proxy.ask("/film").range("0-").send().assert_part(&film, 0..film.size);
}

#[test]
fn a_reader_that_yielded_its_connection_waits_for_one() {
    let (origin, proxy) = setup_with(&[
        "--origin-connections",
        "1",
        "--queue-timeout",
        "500ms",
        "--read-ahead",
        "1MiB",
    ]);
    let film = origin.put("/film", File::new(32 * MIB));
    let other = origin.put("/other", File::new(MIB));
    let mut player = proxy.ask("/film").begin();
    player.take(1);
    origin.wait_until_quiet();
    let gate = origin.hold_after("/other", 1, 1000);
    let busy = poll("the player to yield", || {
        let transfer = proxy.ask("/other").begin();
        (origin.calls() == 2).then_some(transfer)
    });

    std::thread::scope(|scope| {
        let resumed = scope.spawn(|| player.finish());
        // Each of these outlasts the time after which a new request is turned away.
        for _ in 0..3 {
            proxy.get("/third").assert_problem(429);
        }
        gate.open();
        busy.finish().assert_serves(&other);
        resumed.join().unwrap().assert_serves(&film);
    });
}
