//! Parallel ranges, from an origin that limits the rate of each connection.

use std::sync::{Arc, Mutex};

use crate::support::*;

/// An origin that sends every response at a few megabytes a second, and refuses more than `allowed` at once.
fn throttled(origin: &Origin, allowed: usize) -> File {
    let film = origin.put("/film", File::new(12 * MIB));
    let running = Arc::new(Mutex::new(Vec::<std::sync::Weak<()>>::new()));
    origin.script("/film", move |_, reply| {
        let mut running = running.lock().unwrap();
        running.retain(|other| other.strong_count() > 0);
        if running.len() < allowed {
            running.push(reply.throttle(8 * MIB))
        } else {
            reply.empty(503)
        }
    });
    film
}

#[test]
fn an_origin_that_limits_each_connection_gets_several_ranges() {
    let (origin, proxy) = setup_with(&["--origin-connections", "4"]);
    let film = throttled(&origin, 100);
    proxy.get("/film").assert_serves(&film);
    assert!(
        origin.requests().iter().skip(1).any(|request| request.header("If-Range").is_some()),
        "one connection did it all"
    );
    proxy.get("/film").assert_serves(&film).assert_hit();
}

#[test]
fn an_origin_that_refuses_a_second_connection_is_read_on_one() {
    let (origin, proxy) = setup();
    let film = throttled(&origin, 1);
    proxy.get("/film").assert_serves(&film);
    assert!(origin.calls() <= 12, "{} requests", origin.calls());
}

#[test]
fn one_range_is_all_that_is_asked_for_where_they_are_turned_off() {
    let (origin, proxy) = setup_with(&["--parallel-ranges", "1"]);
    let film = throttled(&origin, 100);
    proxy.get("/film").assert_serves(&film);
    origin.assert_calls(1);
}
