//! Origins that allow few connections, and links that allow few requests.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::support::*;

fn film_with_cached_middle(origin: &Origin, proxy: &Proxy, target: &str) -> File {
    let film = origin.put("/film", File::new(24 * MIB));
    proxy.read(target, 12 * MIB..13 * MIB).assert_serves(&film);
    film
}

#[test]
fn a_far_gap_that_is_refused_for_now_is_asked_for_when_it_is_reached() {
    let (origin, proxy) = setup_sparse();
    let film = film_with_cached_middle(&origin, &proxy, "/film");
    origin.on_call("/film", 3, |reply| {
        reply.empty(429);
        reply.headers.set("Retry-After", "60");
    });
    proxy.get("/film").assert_serves(&film);
}

#[test]
fn a_far_gap_that_is_queued_behind_the_first_does_not_hold_up_the_head() {
    let (origin, proxy) = setup_sparse();
    let film = film_with_cached_middle(&origin, &proxy, "/film");
    let queue = origin.hold_head("/film", 3);
    let mut download = proxy.ask("/film").begin();
    download.take(12 * MIB);
    queue.open();
    download.finish().assert_serves(&film);
}

#[test]
fn a_link_that_works_once_completes_what_another_began() {
    for control in ["max-age=3600", "no-cache"] {
        let (origin, proxy) = setup_with(&["--ignore-query", "sig", "--fill-below", "0"]);
        let film = origin.put("/film", File::new(24 * MIB).with("Cache-Control", control));
        proxy.read("/film?sig=first", 12 * MIB..13 * MIB).assert_serves(&film);
        let is_spent = AtomicBool::new(false);
        origin.script("/film", move |_, reply| {
            if is_spent.swap(true, SeqCst) {
                reply.empty(403);
            }
        });
        proxy.get("/film?sig=second").assert_serves(&film);
    }
}

#[test]
fn a_fill_that_nobody_asked_for_gives_its_connection_to_a_client() {
    let (origin, proxy) = setup();
    let [first, second] = ["/a", "/b"].map(|path| origin.put(path, File::new(4 * MIB)));
    let background = origin.hold_after("/a", 2, 1000);
    proxy.read("/a", 0..100).assert_serves(&first);
    background.wait_until_reached();
    origin.on_call("/b", 1, |reply| reply.empty(503));
    proxy.read("/b", 0..100).assert_serves(&second);
}

#[test]
fn a_paused_response_that_cannot_yield_does_not_starve_others() {
    for (target, control) in [("/film", "no-store"), ("/film?expires=1&sig=a", "max-age=60")] {
        let (origin, proxy) = setup_with(&["--origin-connections", "1"]);
        let film = origin.put("/film", File::new(48 * MIB).with("Cache-Control", control));
        let note = origin.put("/note", File::new(1000));
        let mut paused = proxy.ask(target).begin();
        paused.take(1);
        proxy.get("/note").assert_serves(&note);
        paused.finish().assert_serves(&film);
        origin.assert_calls(2);
    }
}

#[test]
fn a_resumed_download_of_a_file_that_has_grown_gets_the_new_one() {
    let (origin, proxy) = setup_sparse();
    let old = origin.put("/log", File::new(8 * MIB));
    proxy.read("/log", 0..MIB).assert_serves(&old);
    let new = origin.put("/log", File::new(9 * MIB));
    let resumed = proxy.ask("/log").header("User-Agent", "curl/8.5.0").range("1000-").send();
    resumed.assert_part(&new, 1000..new.size);
}
