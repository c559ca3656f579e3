//! The first request to an origin with odd ways.

use crate::support::*;

const SIZE: u64 = 64 * MIB + 5;

fn overshoots(range: Option<&str>) -> bool {
    let last = range.and_then(|range| range.split_once('-')?.1.parse::<u64>().ok());
    last.is_some_and(|last| last >= SIZE)
}

#[test]
fn a_head_that_says_length_zero_neither_empties_nor_removes_an_object() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(100_000).with("Cache-Control", "max-age=600"));
    origin.script("/film", |request, reply| {
        if request.method == "HEAD" {
            reply.status = 200;
            reply.span = 0..0;
        }
    });

    proxy.head("/film").assert_status(200);
    proxy.get("/film").assert_serves(&film);
    proxy.request("HEAD", "/film").header("Cache-Control", "no-cache").send().assert_status(200);
    proxy.get("/film").assert_serves(&film).assert_hit();
}

#[test]
fn an_old_date_joins_ranges_where_the_origin_has_no_clock() {
    let (origin, proxy) = setup_sparse();
    let film = origin.put("/film", File::new(SIZE).without("ETag").with("Date", "none"));
    for at in [0, 30 * MIB, 0, 30 * MIB] {
        proxy.read("/film", at..at + 1000).assert_serves(&film);
    }
    origin.assert_calls(2);
}

#[test]
fn an_unquoted_etag_joins_ranges_and_revalidates_without_if_range() {
    let (origin, proxy) = setup_sparse();
    let film = File::new(SIZE).with("ETag", "abc").with("Cache-Control", "no-cache");
    let film = origin.put("/film", film);
    for at in [0, 30 * MIB, 0, 30 * MIB] {
        proxy.read("/film", at..at + 1000).assert_serves(&film);
    }
    assert!(origin.requests().iter().all(|request| request.header("If-Range").is_none()));
    origin.assert_sent_at_most(2 * BLOCK);
}

#[test]
fn a_header_that_chooses_bytes_reaches_the_origin_whatever_is_stored() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(1000));
    origin.script("/film", |request, reply| {
        if request.header("x-ms-range") == Some("bytes=10-19") {
            reply.partial(10..20);
        }
    });
    for _ in 0..2 {
        proxy.ask("/film").header("x-ms-range", "bytes=10-19").send().assert_part(&film, 10..20);
        proxy.get("/film").assert_serves(&film);
    }
}

#[test]
fn a_part_without_validators_stays_small_and_displaces_nothing() {
    let (origin, proxy) = setup_sparse();
    let film = origin.put("/film", File::new(SIZE));
    origin.script("/film", |_, reply| {
        if reply.status == 206 {
            reply.headers.remove("ETag");
            reply.headers.remove("Last-Modified");
        }
    });
    for at in [0, 30 * MIB, 60 * MIB] {
        proxy.read("/film", at..at + 1000).assert_serves(&film);
    }
    let resumed = proxy.ask("/film").header("If-Range", film.etag()).span(MIB..MIB + 10);
    resumed.send().assert_serves(&film);

    origin.assert_sent_at_most(5 * BLOCK);
    proxy.read("/film", 0..1000).assert_serves(&film).assert_hit();
}

#[test]
fn a_refusal_of_the_widened_range_is_not_one_of_the_client_s() {
    for status in [400, 403, 416, 500] {
        let (origin, proxy) = setup_sparse();
        let film = origin.put("/film", File::new(SIZE));
        origin.script("/film", move |request, reply| {
            if overshoots(request.header("Range")) {
                reply.empty(status);
            }
        });
        proxy.read("/film", SIZE - 8..SIZE).assert_serves(&film);
        proxy.read("/film", MIB..MIB + 8).assert_serves(&film);
        origin.assert_sent_at_most(4 * BLOCK);
    }
}

#[test]
fn the_whole_that_came_for_a_widened_range_is_cut_where_the_link_works_once() {
    for is_single_use in [false, true] {
        let (origin, proxy) = setup();
        let size = 2 * MIB + 5;
        let film = File::new(size).with("Cache-Control", "no-store");
        origin.put("/film", film.clone());
        origin.script("/film", move |request, reply| match request.call {
            1 => {
                (reply.status, reply.span) = (200, 0..size);
                reply.headers.remove("Content-Range");
            }
            _ if is_single_use => reply.empty(403),
            _ => {}
        });
        proxy.read("/film", size - 8..size).assert_serves(&film);
        let exact = format!("bytes={}-{}", size - size % BLOCK, size - 1);
        assert_eq!(origin.last_request().header("Range"), Some(&*exact));
    }
}

#[test]
fn a_part_of_an_unknown_total_needs_no_second_request() {
    let (origin, proxy) = setup();
    let log = origin.put("/log", File::new(MIB));
    origin.script("/log", |_, reply| {
        let label = format!("bytes {}-{}/*", reply.span.start, reply.span.end - 1);
        reply.headers.set("Content-Range", label);
    });
    assert!(proxy.read("/log", 50_000..50_100).body == log.bytes(50_000..50_100));
    origin.assert_calls(1);
}
