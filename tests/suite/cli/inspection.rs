//! The commands that look and check, with the server running and stopped.

use serde_json::json;

use crate::support::*;

#[test]
fn stats_and_metrics_count_the_same_traffic() {
    let (origin, proxy) = setup_admin(&[]);
    let film = proxy.fetch_new(&origin, "/film", 100_000);
    proxy.get("/film").assert_serves(&film).assert_hit();
    eventually("the bytes to be counted", || proxy.usage()["traffic"]["served_bytes"] == 200_000);
    let stats = proxy.cli_json(&["stats"]);
    assert_eq!(stats["traffic"]["saved_bytes"], 100_000);
    assert_eq!(stats["namespaces"][0]["traffic"]["request_hit_ratio"], 0.5);
    for (series, value) in [
        ("rangecache_objects", 1.0),
        (r#"rangecache_requests_total{namespace="/",result="hit"}"#, 1.0),
        (r#"rangecache_requests_total{namespace="/",result="miss"}"#, 1.0),
        (r#"rangecache_served_bytes_total{namespace="/",source="cache"}"#, 1e5),
        (r#"rangecache_origin_bytes_total{namespace="/"}"#, 1e5),
    ] {
        assert_eq!(proxy.sample(series), value, "{series}");
    }
    assert!(proxy.cli(&["stats"]).contains("1 object,"));
    let du = proxy.cli_json(&["du"]);
    assert!(du["directories"][0]["disk_bytes"].as_u64().unwrap() >= film.size);
}

#[test]
fn ls_filters_sorts_and_pages() {
    let (origin, proxy) = setup_admin(&[]);
    for (path, size) in [("/a.mp4", MIB / 4), ("/b%20c.txt", MIB / 2), ("/d.mp4", 10)] {
        proxy.fetch_new(&origin, path, size);
    }
    assert_eq!(proxy.listed(&["*.mp4", "--sort", "name"]), ["/a.mp4", "/d.mp4"]);
    assert_eq!(proxy.listed(&["b c"]), ["/b%20c.txt"]);
    assert_eq!(proxy.listed(&["--sort", "size"]), ["/b%20c.txt", "/a.mp4", "/d.mp4"]);
    assert_eq!(proxy.listed(&["--sort", "size", "--reverse", "--limit", "1"]), ["/d.mp4"]);
    let page = proxy.cli_json(&["ls", "--sort", "name", "--limit", "2"]);
    assert_eq!(page["total"], 3);
    let next = page["next"].as_str().unwrap();
    assert_eq!(proxy.listed(&["--sort", "name", "--after", next]), ["/d.mp4"]);
    assert_eq!(proxy.cli(&["ls", "--pinned"]), "No objects.\n");
}

#[test]
fn show_gives_the_cached_ranges_and_stats_the_flights() {
    let (origin, proxy) = setup_admin(&[]);
    let film = origin.put("/film", File::new(100 * BLOCK));
    proxy.read("/film", 50 * BLOCK..60 * BLOCK).assert_serves(&film);
    let shown = proxy.cli_json(&["show", &origin.url("/film")]);
    let ranges = json!([{"first": 50 * BLOCK, "last": 60 * BLOCK - 1}]);
    assert_eq!(shown["versions"][0]["ranges"], ranges);
    assert!(proxy.cli(&["show", "film"]).contains("·█████·"));

    let gate = origin.hold_after("/film", 2, BLOCK);
    let _pending = proxy.ask("/film").span(0..10 * BLOCK).dispatch();
    gate.wait_until_reached();
    assert_eq!(proxy.api("GET", "/v1/flights").send().to_json()["flights"][0]["object"], "/film");
    assert!(proxy.cli(&["stats"]).contains("/film"));
}

#[test]
fn verify_and_check_find_rot_once() {
    for command in [["verify", "/film"], ["check", "--data"]] {
        let (origin, proxy) = setup_admin(&[]);
        let film = proxy.fetch_new(&origin, "/film", 8 * BLOCK);
        // Otherwise the pass that computes it might find the rot first.
        eventually("the checksum", || proxy.cli(&["show", "/film"]).contains("sha-256"));
        proxy.rot_a_block();
        assert!(proxy.launch.run(&command).assert_fails(1).contains("1 damaged block "));
        proxy.cli(&command);
        proxy.get("/film").assert_serves(&film);
    }
}

#[test]
fn a_scan_reports_progress_and_its_end_as_events() {
    let (origin, proxy) = setup_admin(&[]);
    proxy.fetch_new(&origin, "/film", 8 * BLOCK);
    let events = proxy.api_post("/v1/scans", json!({"kind": "data"}));
    events.assert_header("Content-Type", "text/event-stream");
    let events = String::from_utf8(events.body).unwrap();
    assert!(events.starts_with("event: progress\n") && events.contains("event: done\n"));
}

#[test]
fn a_stopped_cache_can_be_inspected_wherever_it_lies() {
    let (origin, launch) = (Origin::start(), Launch::bare());
    let cache = launch.path(&"deep".repeat(40));
    let second = format!("{}=32MiB", launch.path("second"));
    let flags = ["--cache-dir", &cache, "--max-size", "32MiB", "--directory", &second];
    let mut proxy = launch.origin(&origin.url("")).flags(&flags).start();
    let run = |proxy: &Proxy, command: &[&str]| {
        proxy.launch.run(&[command, &["--cache-dir", &cache, "--json"]].concat())
    };
    let film = origin.put("/film", File::new(9 * MIB));
    run(&proxy, &["pin", "/film"]).assert_ok();
    proxy.stop();
    assert!(run(&proxy, &["stats"]).assert_ok().contains("\"pins\": 1"));
    assert!(run(&proxy, &["du"]).assert_ok().contains("second"));
    assert!(run(&proxy, &["ls"]).assert_ok().contains("\"percent\": 100.0"));
    run(&proxy, &["show", &origin.url("/film")]).assert_ok();
    run(&proxy, &["verify", "/film"]).assert_ok();
    run(&proxy, &["check"]).assert_ok();
    run(&proxy, &["hash", "/film", "--range", "0-9"]).assert_ok();
    assert!(run(&proxy, &["prefetch", "/film"]).assert_fails(1).contains("no server"));
    proxy.start_again();
    proxy.get("/film").assert_serves(&film).assert_hit();
}

#[test]
fn failure_exits_1_and_wrong_usage_2() {
    let (_origin, proxy) = setup();
    for command in ["show", "verify", "unpin", "pin", "prefetch"] {
        proxy.launch.run(&[command, "/absent"]).assert_fails(1);
        proxy.launch.run(&[command, "/a/../b"]).assert_fails(2);
    }
    proxy.launch.run(&["prefetch", "/a", "--range", "9-1"]).assert_fails(2);
    proxy.launch.run(&["ls", "--after", "nonsense"]).assert_fails(2);
    assert!(proxy.cli(&["completions", "bash"]).contains("prefetch"));

    let nowhere = Launch::bare();
    nowhere.run(&["ls"]).assert_fails(1);
    assert!(files_under(nowhere.path("")).is_empty());
}

#[test]
fn a_stopped_cache_can_be_cleared_of_all_but_pins_and_unsent_writes() {
    let (mut origin, mut proxy) = setup_write_back(&[]);
    for path in ["/evicted", "/purged", "/unpinned"] {
        proxy.fetch_new(&origin, path, MIB);
    }
    let pinned = origin.put("/pinned", File::new(MIB));
    proxy.cli(&["pin", "/pinned", "/unpinned"]);
    origin.stop();
    let unsent = proxy.write_new("/unsent", MIB);
    proxy.stop();

    proxy.cli(&["unpin", "/unpinned"]);
    proxy.cli(&["evict", "/evicted"]);
    assert_eq!(proxy.listed(&[]), ["/pinned", "/purged", "/unpinned"]);
    proxy.launch.run(&["evict", "/unsent"]).assert_fails(1);
    proxy.cli(&["purge", "--to", "0"]);
    proxy.start_again();
    assert_eq!(proxy.listed(&[]), ["/pinned"]);
    proxy.get("/pinned").assert_serves(&pinned);
    proxy.get("/unsent").assert_serves(&unsent);
}
