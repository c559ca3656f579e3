//! When a stored response may be used as it is, and how it is renewed when it may not.

use std::time::{Duration, SystemTime};

use crate::support::*;

fn stale(size: u64) -> File {
    File::new(size).with("Cache-Control", "max-age=0")
}

#[test]
fn the_lifetime_comes_from_cache_control_and_then_from_expires() {
    let hour = Duration::from_secs(3600);
    let future = httpdate::fmt_http_date(SystemTime::now() + hour);
    let past = httpdate::fmt_http_date(SystemTime::now() - hour);
    let cases: [(&[(&str, &str)], bool); 11] = [
        (&[("Cache-Control", "max-age=600")], true),
        (&[("Cache-Control", "max-age=0")], false),
        (&[("Cache-Control", "max-age=600"), ("Age", "100")], true),
        (&[("Cache-Control", "max-age=600"), ("Age", "601")], false),
        (&[("Cache-Control", "max-age=600, no-cache")], false),
        (&[("Cache-Control", "max-age=600, s-maxage=0")], false),
        (&[("Expires", &future)], true),
        (&[("Expires", &past)], false),
        (&[("Expires", "0")], false),
        (&[("Cache-Control", "max-age=600"), ("Expires", &past)], true),
        (&[("Cache-Control", "max-age=0"), ("Expires", &future)], false),
    ];
    let (origin, proxy) = setup();
    for (index, (headers, fresh)) in cases.into_iter().enumerate() {
        let path = format!("/{index}");
        let plain = File::new(100).without("Cache-Control");
        let file = headers.iter().fold(plain, |file, (name, value)| file.with(name, value));
        let file = origin.put(&path, file);

        proxy.get(&path).assert_serves(&file);
        proxy.get(&path).assert_serves(&file);
        assert_eq!(origin.last_request().call, if fresh { 1 } else { 2 }, "{headers:?}");
    }
}

#[test]
fn one_304_renews_the_whole_object_and_its_headers_for_good() {
    let (origin, mut proxy) = setup();
    let film = origin.put("/film", stale(2 * MIB).with("X-Rating", "3"));
    proxy.get("/film").assert_serves(&film);

    origin.put("/film", film.clone().with("Cache-Control", "max-age=600").with("X-Rating", "5"));
    proxy.read("/film", 0..10).assert_serves(&film).assert_header("X-Rating", "5");
    assert_eq!(origin.last_request().header("If-None-Match"), Some(film.etag()));

    proxy.read("/film", MIB..2 * MIB).assert_serves(&film).assert_hit();
    proxy.restart();
    proxy.get("/film").assert_serves(&film).assert_hit().assert_header("X-Rating", "5");
    origin.assert_calls(2);
    origin.assert_sent_at_most(film.size);
}

#[test]
fn an_object_without_an_etag_is_revalidated_by_date() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", stale(100_000).without("ETag"));
    proxy.get("/film").assert_serves(&film);

    proxy.get("/film").assert_serves(&film);
    assert_eq!(origin.last_request().header("If-Modified-Since"), Some(film.last_modified()));
    origin.assert_sent_at_most(film.size);
}

#[test]
fn a_stale_partial_object_keeps_its_blocks_and_gains_the_missing_ones() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", stale(GIB));
    proxy.read("/film", 100 * BLOCK..300 * BLOCK).assert_serves(&film);

    proxy.read("/film", 90 * BLOCK..300 * BLOCK).assert_serves(&film);
    origin.assert_sent_at_most(210 * BLOCK);
}

#[test]
fn revalidation_brings_the_new_version_in_the_same_request() {
    let (origin, proxy) = setup();
    let old = origin.put("/film", stale(100_000));
    proxy.get("/film").assert_serves(&old);

    let new = origin.put("/film", File::new(150_000));
    proxy.get("/film").assert_serves(&new).assert_header("ETag", new.etag());
    proxy.get("/film").assert_serves(&new).assert_hit();
    origin.assert_calls(2);
}

#[test]
fn a_crowd_shares_one_revalidation() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(100_000));
    origin.on_call("/film", 1, |reply| reply.headers.set("Age", 7200));
    proxy.get("/film").assert_serves(&film);
    origin.put("/film", film.clone().with("Cache-Control", "max-age=600"));
    let gate = origin.hold_head("/film", 2);

    let crowd = [(); 8].map(|()| proxy.ask("/film").dispatch());
    gate.wait_until_reached();
    origin.wait_until_quiet();
    gate.open();
    for client in crowd {
        client.finish().assert_serves(&film);
    }
    origin.assert_calls(2);
}

#[test]
fn a_stale_object_that_is_gone_at_the_origin_is_gone_here() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", stale(100_000));
    proxy.get("/film").assert_serves(&film);

    origin.remove("/film");
    proxy.get("/film").assert_status(404);
    eventually("its blocks to be deleted", || proxy.chunk_bytes() == 0);
}

#[test]
fn a_failed_revalidation_serves_nothing_forbidden_and_discards_nothing() {
    let (origin, proxy) = setup();
    let strict = File::new(100_000).with("Cache-Control", "max-age=0, must-revalidate");
    let film = origin.put("/film", strict);
    proxy.get("/film").assert_serves(&film);

    origin.script("/film", |_, reply| reply.empty(503));
    let response = proxy.get("/film");
    assert!(response.status >= 500, "{}", response.summary());

    origin.clear_scripts();
    proxy.get("/film").assert_serves(&film);
    origin.assert_sent_at_most(film.size);
}

#[test]
fn only_if_cached_serves_what_is_there_and_never_asks_the_origin() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(GIB));
    let cached = |span| proxy.ask("/film").span(span).only_if_cached().send();
    cached(0..10).assert_problem(504);
    proxy.read("/film", 0..BLOCK).assert_serves(&film);

    cached(10..BLOCK).assert_serves(&film);
    cached(10..BLOCK + 1).assert_problem(504);
    origin.assert_calls(1);
}

#[test]
fn only_if_cached_does_not_accept_what_must_be_revalidated() {
    let (origin, proxy) = setup();
    let note = origin.put("/note", File::new(100).with("Cache-Control", "no-cache"));
    proxy.get("/note").assert_serves(&note);

    proxy.ask("/note").only_if_cached().send().assert_problem(504);
    origin.assert_calls(1);
}

#[test]
fn age_includes_the_time_spent_in_caches_upstream() {
    let (origin, proxy) = setup();
    let note = origin.put("/note", File::new(100).with("Age", "1000"));
    proxy.get("/note").assert_serves(&note);

    let hit = proxy.get("/note");
    let ages = hit.assert_hit().headers.all("Age");
    assert!(matches!(ages[..], [age] if (1000..2000).contains(&age.parse().unwrap())), "{ages:?}");
}
