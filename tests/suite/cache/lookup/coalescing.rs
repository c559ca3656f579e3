//! Requests that overlap in time.

use crate::support::*;

#[test]
fn a_late_old_answer_is_delivered_but_displaces_nothing() {
    let (origin, proxy) = setup();
    let old = origin.put("/film", File::new(MIB));
    let gate = origin.hold_head("/film", 1);
    let early = proxy.ask("/film").dispatch();
    gate.wait_until_reached();
    origin.wait_until_quiet();

    let new = origin.put("/film", File::new(MIB));
    proxy.ask("/film").header("Cache-Control", "no-cache").send().assert_serves(&new);
    gate.open();
    early.finish().assert_serves(&old);
    proxy.get("/film").assert_serves(&new).assert_hit();
}

#[test]
fn one_of_a_crowd_takes_over_from_a_stuck_request() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(100_000));
    let gate = origin.hold_head("/film", 1);
    let stuck = proxy.ask("/film").dispatch();
    gate.wait_until_reached();

    for client in [(); 6].map(|()| proxy.ask("/film").dispatch()) {
        client.finish().assert_serves(&film);
    }
    origin.assert_calls(2);
    gate.open();
    stuck.finish().assert_serves(&film);
}

#[test]
fn a_crowd_behind_an_answer_that_is_of_no_use_to_it_still_shares_one_fetch() {
    for kind in ["conditional", "refused", "head"] {
        let (origin, proxy) = setup();
        let film = origin.put("/film", File::new(100_000));
        let first = match kind {
            "conditional" => proxy.ask("/film").header("If-None-Match", film.etag()),
            "refused" => {
                origin.on_call("/film", 1, |reply| reply.empty(403));
                proxy.ask("/film").header("Cookie", "expired")
            }
            _ => {
                origin.on_call("/film", 1, |reply| reply.empty(405));
                proxy.request("HEAD", "/film")
            }
        };
        let gates = [1, 2].map(|call| origin.hold_head("/film", call));
        let first = first.dispatch();
        gates[0].wait_until_reached();
        let crowd = [(); 6].map(|()| proxy.ask("/film").dispatch());
        for gate in gates {
            gate.wait_until_reached();
            origin.wait_until_quiet();
            gate.open();
        }

        assert_ne!(first.finish().status, 200);
        for client in crowd {
            client.finish().assert_serves(&film);
        }
        origin.assert_calls(2);
    }
}
