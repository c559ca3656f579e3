//! Fills that break, and what the client sees of it.

use crate::support::*;

#[test]
fn a_broken_fill_resumes_where_it_stopped() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(MIB));
    origin.on_call("/film", 1, |reply| reply.cut_after(30 * BLOCK + 99));

    proxy.get("/film").assert_serves(&film);
    origin.assert_calls(2);
    origin.assert_sent_at_most(film.size + BLOCK);
    assert_eq!(origin.last_request().header("If-Range"), Some(film.etag()));
}

#[test]
fn a_fill_that_keeps_making_progress_never_runs_out_of_retries() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(36 * BLOCK));
    origin.script("/film", |_, reply| reply.cut_after(3 * BLOCK + 1));

    proxy.get("/film").assert_serves(&film);
    assert!(origin.calls() >= 12);
}

#[test]
fn a_fill_rides_out_a_hang_up_a_503_and_a_429() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(MIB));
    origin.script("/film", |request, reply| match request.call {
        1 => reply.cut_after(100_000),
        2 => reply.hang_up(),
        3 => reply.empty(503),
        4 => {
            reply.empty(429);
            reply.headers.set("Retry-After", 0);
        }
        _ => {}
    });

    proxy.get("/film").assert_serves(&film);
    origin.assert_calls(5);
}

#[test]
fn a_fill_that_stalls_is_timed_out_and_resumed() {
    let (origin, proxy) = setup_with(&["--read-timeout", "1s"]);
    let film = origin.put("/film", File::new(MIB));
    origin.hold_after("/film", 1, 100_000);

    proxy.get("/film").assert_serves(&film);
}

#[test]
fn a_fill_that_cannot_go_on_aborts_the_transfer_and_keeps_its_blocks() {
    let (origin, proxy) = setup_sparse();
    let film = origin.put("/film", File::new(MIB));
    origin.script("/film", |request, reply| match request.call {
        1 => reply.cut_after(30 * BLOCK),
        _ => reply.empty(500),
    });

    proxy.get("/film").assert_aborted(&film);
    assert!(origin.calls() <= 8, "{} requests", origin.calls());

    origin.clear_scripts();
    proxy.get("/film").assert_serves(&film);
    origin.assert_sent_at_most(film.size + BLOCK);
}

#[test]
fn the_error_status_of_a_first_request_reaches_the_client_as_it_is() {
    let (origin, proxy) = setup();
    for status in [403, 404, 429, 500, 503] {
        let path = format!("/{status}");
        let film = origin.put(&path, File::new(100_000));
        origin.script(&path, move |_, reply| {
            reply.empty(status);
            reply.headers.set("Retry-After", 7);
            reply.body("not now");
        });

        let response = proxy.read(&path, 0..10);
        assert_eq!(response.assert_status(status).body, b"not now");
        response.assert_header("Retry-After", "7");
        origin.clear_scripts();
        proxy.read(&path, 0..10).assert_serves(&film);
    }
}

#[test]
fn a_refusal_of_one_gap_does_not_discard_what_is_cached() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(GIB));
    proxy.read("/film", 0..1000).assert_serves(&film);
    origin.script("/film", |_, reply| reply.empty(403));

    let refused = proxy.read("/film", 500 * MIB..501 * MIB);
    assert!(matches!(refused.status, 403 | 502), "{}", refused.summary());
    proxy.read("/film", 0..1000).assert_serves(&film).assert_hit();
}

#[test]
fn a_404_for_one_gap_means_that_the_object_is_gone() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(GIB));
    proxy.read("/film", 0..1000).assert_serves(&film);
    origin.remove("/film");

    proxy.read("/film", 500 * MIB..501 * MIB).assert_status(404);
    proxy.read("/film", 0..1000).assert_status(404);
}

#[test]
fn a_partly_cached_object_serves_what_it_has_while_the_origin_is_down() {
    let (mut origin, proxy) = setup();
    let film = origin.put("/film", File::new(GIB));
    proxy.read("/film", 0..100_000).assert_serves(&film);
    origin.stop();

    proxy.read("/film", 500 * MIB..501 * MIB).assert_problem(502);
    proxy.read("/film", 5..100_000).assert_serves(&film);
}

#[test]
fn a_broken_uncacheable_body_is_aborted_for_the_client_too() {
    let (origin, proxy) = setup();
    let live = origin.put("/live", File::new(MIB).with("Cache-Control", "no-store"));
    let gate = origin.hold_after("/live", 1, 100_000);
    origin.script("/live", |_, reply| {
        reply.chunked();
        reply.cut_after(100_000);
    });

    let download = proxy.ask("/live").begin();
    gate.open();
    download.finish().assert_aborted(&live);
}
