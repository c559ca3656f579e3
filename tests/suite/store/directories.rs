//! Several storage directories, which come, move and go.

use std::fs;

use crate::support::*;

fn with_second(launch: &Launch, name: &str) -> Launch {
    launch.clone().flags(&["--directory", &format!("{}=32MiB", launch.path(name))])
}

/// A film that lies on both directories, and a launch that knows only the first.
fn spread() -> (Origin, Launch, Proxy, File) {
    let origin = Origin::start();
    let launch = Launch::before(&origin).with_admin().flags(&["--max-size", "32MiB"]);
    let proxy = with_second(&launch, "second").start();
    proxy.usage();
    let film = proxy.fetch_new(&origin, "/film", 12 * MIB);
    eventually("the film to lie on both", || {
        let (first, second) = (proxy.counted_bytes(0), proxy.counted_bytes(1));
        first.min(second) >= 3 * MIB && first + second >= film.size
    });
    (origin, launch, proxy, film)
}

#[test]
fn a_directory_keeps_its_blocks_when_remounted_elsewhere() {
    let (origin, launch, mut proxy, film) = spread();
    proxy.stop();
    let calls = origin.calls();
    fs::rename(launch.path("second"), launch.path("moved")).unwrap();
    with_second(&launch, "moved").start().get("/film").assert_serves(&film).assert_hit();
    origin.assert_calls(calls);
}

#[test]
fn a_directory_that_vanishes_and_returns_has_lost_nothing() {
    let (_origin, launch, mut proxy, film) = spread();
    fs::rename(launch.path("second"), launch.path("away")).unwrap();
    eventually("degraded health", || proxy.health()["status"] == "degraded");
    proxy.restart();
    assert_eq!(proxy.usage()["directories"][1]["state"], "absent");

    fs::rename(launch.path("away"), launch.path("second")).unwrap();
    eventually("good health", || proxy.health()["status"] == "ok");
    proxy.get("/film").assert_serves(&film).assert_hit();
}

#[test]
fn a_lost_or_retired_directory_costs_only_its_own_blocks() {
    for retired in [false, true] {
        let (origin, launch, mut proxy, film) = spread();
        let lost = proxy.counted_bytes(1);
        proxy.stop();
        let sent = origin.sent();
        fs::remove_dir_all(launch.path("second")).unwrap();

        let proxy = if retired { launch.start() } else { proxy.launch.start() };
        assert_eq!(proxy.usage()["directories"][1].is_null(), retired);
        assert_eq!(proxy.health()["status"] == "ok", retired);
        proxy.get("/film").assert_serves(&film);
        origin.assert_sent_at_most(sent + lost + MIB);
    }
}

#[test]
fn another_caches_directory_is_refused_and_left_alone() {
    let (origin, launch, mut proxy, film) = spread();
    proxy.stop();
    let stranger = Launch::before(&origin).flags(&["--directory", &launch.path("second")]);
    assert!(stranger.assert_refused(1).contains("another cache"));
    proxy.start_again();
    proxy.get("/film").assert_serves(&film).assert_hit();
}
