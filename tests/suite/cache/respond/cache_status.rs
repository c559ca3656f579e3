//! `Cache-Status` (RFC 9211) says truthfully what the cache did.

use crate::support::*;

#[test]
fn a_miss_is_stored_and_then_a_hit() {
    let (origin, proxy) = setup();
    origin.put("/film", File::new(100_000));

    let miss = proxy.get("/film");
    miss.assert_cache_status("fwd=uri-miss").assert_cache_status("stored");
    let hit = proxy.get("/film");
    assert_eq!(hit.cache_status(), ["hit"]);
    assert!(hit.header("Age").is_some());
    assert!(miss.header("Via").is_some() && hit.header("Via").is_some());
}

#[test]
fn a_read_that_needs_one_more_block_is_partial_and_no_hit() {
    let (origin, proxy) = setup();
    origin.put("/film", File::new(GIB));
    proxy.read("/film", BLOCK..10 * BLOCK).assert_cache_status("fwd=uri-miss");

    let partial = proxy.read("/film", BLOCK - 1..10 * BLOCK);
    assert!(!partial.assert_cache_status("fwd=partial").cache_status().contains(&"hit"));
    proxy.read("/film", 0..10 * BLOCK).assert_hit();
}

#[test]
fn a_revalidation_reports_the_origins_304() {
    let (origin, proxy) = setup();
    origin.put("/film", File::new(100_000).with("Cache-Control", "max-age=0"));
    proxy.get("/film").assert_status(200);

    let renewed = proxy.get("/film");
    renewed
        .assert_status(200)
        .assert_cache_status("fwd=stale")
        .assert_cache_status("fwd-status=304");
}

#[test]
fn a_revalidation_that_the_client_demanded_says_so() {
    let (origin, proxy) = setup();
    origin.put("/film", File::new(100_000));
    proxy.get("/film").assert_status(200);

    let reload = proxy.ask("/film").header("Cache-Control", "no-cache").send();
    reload.assert_status(200).assert_cache_status("fwd=request");
    origin.assert_calls(2);
}

#[test]
fn a_reader_of_anothers_flight_is_collapsed() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(MIB));
    let gate = origin.hold_after("/film", 1, 4 * BLOCK);
    let first = proxy.ask("/film").begin();
    let second = proxy.ask("/film").begin();
    gate.open();

    assert!(!first.finish().assert_serves(&film).cache_status().contains(&"collapsed"));
    second.finish().assert_serves(&film).assert_cache_status("collapsed");
}

#[test]
fn an_uncacheable_response_does_not_claim_to_be_stored() {
    let (origin, proxy) = setup();
    origin.put("/live", File::new(100).with("Cache-Control", "no-store"));

    for response in [proxy.get("/live"), proxy.get("/live")] {
        let status = response.cache_status();
        assert!(status[0].starts_with("fwd=") && !status.contains(&"stored"), "{status:?}");
    }
}

#[test]
fn the_entries_of_caches_upstream_come_first() {
    let (origin, proxy) = setup();
    origin.put("/film", File::new(100).with("Cache-Status", "edge; hit").with("Via", "1.1 edge"));

    let response = proxy.get("/film");
    response.assert_cache_status("fwd=uri-miss");
    assert!(response.headers.all("Cache-Status").join(", ").starts_with("edge; hit, rangecache"));
    assert!(response.headers.all("Via").join(", ").starts_with("1.1 edge, "));
}
