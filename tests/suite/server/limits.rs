//! The stated limits, from both sides of each edge, and clients that take too long.

use std::io::{ErrorKind, Read, Write};

use crate::support::*;

#[test]
fn a_request_may_have_64_kib_of_headers() {
    let (origin, proxy) = setup();
    let note = origin.put("/note", File::new(100));
    let padded = |size| proxy.ask("/note").header("X-Pad", &"x".repeat(size));
    padded(63 << 10).send().assert_serves(&note);
    for size in [65 << 10, 100 << 10] {
        // The refusal may be lost in the reset that the unread rest of the request causes.
        if let Some(refusal) = padded(size).try_begin() {
            refusal.finish().assert_status(431);
        }
    }
}

#[test]
fn a_url_may_have_8192_bytes_and_a_request_256_ranges() {
    let (origin, proxy) = setup();
    let note = origin.put("/note", File::new(1000));
    proxy.get(&format!("{:x<8192}", "/note?")).assert_serves(&note);
    proxy.get(&format!("{:x<8193}", "/note?")).assert_problem(414);

    let ask = |count: u32| {
        let ranges: Vec<_> = (0..count).map(|index| format!("{0}-{0}", 2 * index)).collect();
        proxy.ask("/note").range(&ranges.join(",")).send()
    };
    assert!(ask(256).assert_status(206).whole);
    assert!(ask(257).assert_problem(416).contains("256"));
}

#[test]
fn ten_redirects_are_followed_and_no_more() {
    let (origin, proxy) = setup_with(&["--redirects", "always"]);
    let note = origin.put("/0", File::new(100));
    for left in 0..11 {
        let next = format!("/{left}");
        origin.script(&format!("/{}", left + 1), move |_, reply| reply.redirect(302, &next));
    }
    proxy.get("/10").assert_serves(&note);
    proxy.get("/11").assert_problem(502);
}

#[test]
fn a_client_over_the_connection_limit_is_told_to_come_back() {
    let (origin, proxy) = setup_with(&["--max-connections", "2"]);
    origin.put("/note", File::new(100));
    let held = [(); 2].map(|()| proxy.ask("/note").begin());

    proxy.get("/note").assert_header("Retry-After", "1").assert_problem(503);
    drop(held);
    eventually("a place to be free", || proxy.get("/note").status == 200);
}

#[test]
fn unfinished_headers_are_timed_out_but_waiting_for_the_origin_is_not() {
    let (origin, proxy) = setup_with(&["--header-timeout", "1s"]);
    let note = origin.put("/note", File::new(100));
    let gate = origin.hold_head("/note", 1);
    let waiting = proxy.ask("/note").dispatch();
    gate.wait_until_reached();

    let idlers = ["", "GET /note HTTP/1.1\r\nHost: loc"].map(|start| {
        let mut idler = proxy.connect().unwrap();
        idler.write_all(start.as_bytes()).unwrap();
        idler
    });
    for mut idler in idlers {
        let end = idler.read_to_end(&mut Vec::new()).map_err(|error| error.kind());
        assert!(matches!(end, Ok(_) | Err(ErrorKind::ConnectionReset)), "{end:?}");
    }
    gate.open();
    waiting.finish().assert_serves(&note);
}

#[test]
fn a_client_that_accepts_nothing_loses_its_place() {
    let (origin, proxy) = setup_with(&["--send-timeout", "500ms", "--max-connections", "1"]);
    let film = origin.put("/film", File::new(GIB).with("Cache-Control", "no-store"));
    let paused = proxy.ask("/film").begin();

    eventually("its place to be free", || proxy.get("/other").status == 404);
    paused.finish().assert_aborted(&film);
}

#[test]
fn an_http_1_0_client_can_tell_a_broken_body_from_a_whole_one() {
    let (origin, proxy) = setup();
    for directives in ["max-age=600", "no-store"] {
        let path = format!("/{directives}");
        let film = File::new(MIB).without_validators().with("Cache-Control", directives);
        let film = origin.put(&path, film);
        origin.script(&path, |_, reply| reply.chunked());
        origin.on_call(&path, 1, |reply| reply.cut_after(20 * BLOCK));
        let gate = origin.hold_after(&path, 1, 10 * BLOCK);

        let mut transfer = proxy.ask(&path).http_1_0().begin();
        transfer.take(BLOCK);
        gate.open();
        transfer.finish().assert_aborted(&film);
        proxy.ask(&path).http_1_0().send().assert_serves(&film);
    }
}
