//! Serving what is past its lifetime: while it is renewed, when the origin fails, and offline.

use crate::support::*;

/// Stale by 1000 seconds on arrival.
fn stale(size: u64, directives: &str) -> File {
    File::new(size).with("Cache-Control", &format!("max-age=1, {directives}")).with("Age", "1001")
}

#[test]
fn stale_while_revalidate_answers_at_once_and_renews_once() {
    let (origin, proxy) = setup();
    let old = origin.put("/film", stale(100_000, "stale-while-revalidate=2000"));
    proxy.get("/film").assert_serves(&old);
    let new = origin.put("/film", File::new(100_000));
    let gate = origin.hold_head("/film", 2);

    for _ in 0..3 {
        proxy.get("/film").assert_serves(&old).assert_hit();
    }
    gate.wait_until_reached();
    origin.assert_calls(2);
    gate.open();
    eventually("the new version", || proxy.get("/film").header("ETag") == Some(new.etag()));
    proxy.get("/film").assert_serves(&new);
}

#[test]
fn stale_while_revalidate_ends_with_its_window() {
    let (origin, proxy) = setup();
    let old = origin.put("/note", stale(100, "stale-while-revalidate=500"));
    proxy.get("/note").assert_serves(&old);
    let new = origin.put("/note", File::new(100));
    proxy.get("/note").assert_serves(&new);
}

#[test]
fn the_origins_directives_decide_what_stands_in_for_an_error_or_an_outage() {
    let cases = [
        ("public", 503, 200),
        ("stale-if-error=2000", 200, 200),
        ("stale-if-error=500", 503, 502),
        ("must-revalidate", 503, 502),
        ("proxy-revalidate", 503, 502),
        ("s-maxage=1", 503, 502),
        ("no-cache, stale-if-error=2000", 503, 502),
    ];
    let (mut origin, proxy) = setup();
    for (index, (directives, on_error, _)) in cases.into_iter().enumerate() {
        let path = format!("/{index}");
        let note = origin.put(&path, stale(100, directives));
        proxy.get(&path).assert_serves(&note);
        origin.script(&path, |_, reply| reply.empty(503));
        assert_eq!(proxy.get(&path).status, on_error, "{directives}");
    }
    proxy.ask("/0").header("Cache-Control", "stale-if-error=2000").send().assert_status(200);
    origin.script("/1", |_, reply| reply.empty(403));
    proxy.get("/1").assert_status(403);

    origin.stop();
    for (index, (directives, _, on_outage)) in cases.into_iter().enumerate() {
        assert_eq!(proxy.get(&format!("/{index}")).status, on_outage, "{directives}");
    }
}

#[test]
fn a_stale_partial_object_serves_the_ranges_it_has_in_an_outage() {
    let (mut origin, proxy) = setup();
    let film = origin.put("/film", stale(GIB, "public"));
    proxy.read("/film", 0..2 * BLOCK).assert_serves(&film);

    origin.stop();
    proxy.read("/film", 10..2 * BLOCK).assert_serves(&film).assert_cache_status("fwd=stale");
    proxy.read("/film", 10..2 * BLOCK + 1).assert_problem(502);
    proxy.get("/film").assert_problem(502);
}

#[test]
fn offline_serves_whatever_is_stored_and_never_dials_out() {
    let (origin, mut proxy) = setup();
    let note = origin.put("/note", stale(100, "must-revalidate"));
    let film = origin.put("/film", stale(GIB, "stale-while-revalidate=2000"));
    proxy.get("/note").assert_serves(&note);
    proxy.read("/film", 0..BLOCK).assert_serves(&film);
    proxy.stop();
    let calls = origin.calls();

    let mut proxy = proxy.launch.clone().flags(&["--offline"]).start();
    proxy.request("PUT", "/note").body(b"new").send().assert_problem(504);
    for directives in ["", "no-cache", "no-store"] {
        proxy.ask("/note").header("Cache-Control", directives).send().assert_serves(&note);
    }
    proxy.read("/film", 0..BLOCK).assert_serves(&film);
    proxy.read("/film", 0..BLOCK + 1).assert_problem(504);
    assert!(proxy.get("/other").assert_problem(504).contains("offline"));
    proxy.stop();
    origin.assert_calls(calls);
}
