//! Fetching ahead of need, on bounded queues and behind clients.

use serde_json::json;

use crate::support::*;

#[test]
fn a_range_fetches_only_its_blocks() {
    let (origin, proxy) = setup_admin(&[]);
    let film = origin.put("/film", File::new(GIB));
    proxy.cli(&["prefetch", "/film", "--range", "100000-199999"]);
    proxy.cli(&["prefetch", "/film", "--range", "-1000"]);
    origin.assert_sent_at_most(101_000 + 4 * BLOCK);
    proxy.read("/film", 100_000..200_000).assert_serves(&film).assert_hit();
    proxy.read("/film", GIB - 1000..GIB).assert_serves(&film).assert_hit();
}

#[test]
fn a_list_outlasts_a_bad_line_and_a_short_queue() {
    let (origin, proxy) = setup_admin(&["--prefetch-queue", "1"]);
    origin.put("/a", File::new(MIB));
    origin.put("/empty", File::new(0));
    let list = proxy.launch.path("list");
    let text = format!("\u{feff}# films\r\n/absent\r\n\r\n{}\r\n/empty", origin.url("/a"));
    std::fs::write(&list, text).unwrap();
    assert!(proxy.launch.run(&["prefetch", "--from", &list]).assert_fails(1).contains("/absent"));
    assert!(proxy.holds("/a") && proxy.holds("/empty"));
}

#[test]
fn a_full_queue_refuses_its_caller_until_a_job_is_cancelled() {
    let (origin, proxy) = setup_admin(&["--prefetch-queue", "1"]);
    let film = origin.put("/film", File::new(GIB));
    origin.put("/other", File::new(10));
    let _gate = origin.hold_after("/film", 1, 4 * BLOCK);
    let job = proxy.start_job("/v1/prefetch", "/film");
    proxy.wait_for_job(&job, |job| job["done_bytes"] != 0 && job["total_bytes"] == GIB);
    proxy.api_post("/v1/prefetch", json!({"objects": ["/other"]})).assert_status(429);
    // The socket is another caller, and a client does not wait for the stalled job.
    proxy.cli(&["prefetch", "/other"]);
    proxy.read("/film", 500 * MIB..501 * MIB).assert_serves(&film);

    assert_eq!(proxy.api("DELETE", &job).send().to_json()["state"], "cancelled");
    eventually("the flight to end", || proxy.usage()["flights"] == 0);
    proxy.start_job("/v1/prefetch", "/other");
}

#[test]
fn yielding_to_a_waiting_client_does_not_starve_a_prefetch() {
    let (origin, proxy) = setup_admin(&[]);
    let slow = origin.put("/slow", File::new(MIB));
    origin.put("/film", File::new(2 * BLOCK));
    let gate = origin.hold_after("/slow", 1, BLOCK);
    let client = proxy.ask("/slow").dispatch();
    gate.wait_until_reached();
    proxy.cli(&["prefetch", "/film"]);
    gate.open();
    client.finish().assert_serves(&slow);
}
