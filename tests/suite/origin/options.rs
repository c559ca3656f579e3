//! A namespace's settings for reaching its origin and recognising its objects.

use std::fs;
use std::net::TcpListener;

use crate::support::*;

#[test]
fn ignored_parameters_reach_the_origin_but_not_the_key() {
    let (origin, proxy) = setup_with(&["--ignore-query", "X-Amz-*", "--ignore-query", "sig"]);
    let film = origin.put("/film", File::new(GIB));
    proxy.read("/film?v=1&sig=a&X-Amz-Date=1", 0..10).assert_serves(&film);
    proxy.read("/film?X-Amz-Expires=2&v=1", 0..10).assert_serves(&film).assert_hit();

    proxy.read("/film?sig=b&v=1", 500 * MIB..500 * MIB + 10).assert_serves(&film);
    assert_eq!(origin.last_request().target, "/film?sig=b&v=1");
    for other in ["/film?v=2&sig=a", "/film?v=1&signal=a"] {
        proxy.read(other, 0..10).assert_cache_status("fwd=uri-miss");
    }
}

#[test]
fn added_headers_come_from_files_and_variables_and_stay_with_the_origin() {
    let (origin, cdn) = (Origin::start(), Origin::start());
    let launch = Launch::before(&origin).env("API_KEY", "from-variable");
    let token = launch.path("token");
    fs::write(&token, "first\n").unwrap();
    let mut proxy = launch
        .flags(&["--headers", &format!("Authorization: Bearer ${{file:{token}}}")])
        .flags(&["--headers", "X-Key: ${env:API_KEY}", "--headers", "Accept-Key: ${env:API_KEY}"])
        .start();
    let (film, blob) = (cdn.put("/blob", File::new(GIB)), cdn.url("/blob"));
    origin.script("/film", move |_, reply| reply.redirect(302, &blob));

    proxy.ask("/film").header("X-Key", "theirs").span(0..10).send().assert_serves(&film);
    assert_eq!(origin.last_request().headers.all("X-Key"), ["from-variable"]);
    assert_eq!(origin.last_request().header("Authorization"), Some("Bearer first"));
    proxy.read("/film", 500 * MIB..500 * MIB + 10).assert_serves(&film);

    fs::write(&token, "second").unwrap();
    proxy.get("/other").assert_status(404);
    assert_eq!(origin.last_request().header("Authorization"), Some("Bearer second"));
    proxy.request("TRACE", "/film").send().assert_problem(403);
    proxy.stop();
    let elsewhere = format!("{:?}{}", cdn.requests(), proxy.log());
    assert!(!elsewhere.contains("from-variable") && !elsewhere.contains("Bearer"), "{elsewhere}");
}

#[test]
fn the_date_and_length_can_identify_a_version_whose_etag_wavers() {
    let (origin, proxy) = setup_with(&["--validator", "last-modified"]);
    let film = origin.put("/film", File::new(GIB).with("Cache-Control", "max-age=0"));
    origin.script("/film", |request, reply| {
        reply.headers.set("ETag", format!("\"node{}\"", request.call));
    });
    proxy.read("/film", 100 * BLOCK..300 * BLOCK).assert_serves(&film);
    proxy.read("/film", 90 * BLOCK..300 * BLOCK).assert_serves(&film);
    origin.assert_sent_at_most(210 * BLOCK);

    let new = origin.put("/film", File::new(GIB));
    proxy.read("/film", 90 * BLOCK..110 * BLOCK).assert_serves(&new);
}

#[test]
fn a_mirror_takes_over_when_the_origin_fails() {
    for fault in ["down", "error", "cut"] {
        let (mut origin, mirror) = (Origin::start(), Origin::start());
        let proxy = Launch::before(&origin).flags(&["--mirrors", &mirror.url("/copy")]).start();
        let film = mirror.put("/copy/film", origin.put("/film", File::new(MIB)));
        proxy.get("/absent").assert_status(404);
        mirror.assert_calls(0);
        match fault {
            "down" => origin.stop(),
            "error" => origin.script("/film", |_, reply| reply.empty(503)),
            _ => origin.script("/film", |_, reply| reply.cut_after(100)),
        }
        proxy.get("/film?v=1").assert_serves(&film);
        assert_eq!(mirror.last_request().target, "/copy/film?v=1", "{fault}");
    }
}

#[test]
fn a_handshake_that_never_ends_is_timed_out() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let launch = Launch::bare().origin(&format!("https://{}", silent.local_addr().unwrap()));
    let proxy = launch.flags(&["--connect-timeout", "100ms", "--read-timeout", "1h"]).start();
    assert!(proxy.get("/film").assert_problem(504).contains("100ms"));
}

#[test]
fn a_stalled_origin_overflows_with_429_and_holds_up_no_other() {
    let (stalled, healthy) = (Origin::start(), Origin::start());
    let proxy = Launch::before(&stalled)
        .origin(&format!("/healthy={}", healthy.url("")))
        .flags(&["--origin-connections", "1", "--queue-timeout", "50ms"])
        .start();
    let note = healthy.put("/note", stalled.put("/note", File::new(100)));
    let gate = stalled.hold_head("/note", 1);
    let first = proxy.ask("/note").dispatch();
    gate.wait_until_reached();

    for method in ["GET", "POST"] {
        let overflow = proxy.request(method, "/other").send();
        overflow.assert_header("Retry-After", "1").assert_problem(429);
    }
    proxy.get("/healthy/note").assert_serves(&note);
    gate.open();
    first.finish().assert_serves(&note);
    eventually("the connection to be free", || proxy.get("/other").status == 404);
}
