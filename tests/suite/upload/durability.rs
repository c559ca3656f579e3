//! An accepted write outlasts whatever happens to the cache.

use crate::support::*;

#[test]
fn unsent_data_survives_eviction_purging_a_full_quota_and_the_loss_of_the_index() {
    let (origin, mut proxy) =
        setup_write_back(&["--max-size", "6MiB", "--write-back-quota", "1MiB"]);
    let files = [("/large", 700 * KIB), ("/small", 100)].map(|(path, size)| {
        origin.refuse("PUT", path, 503);
        (path, proxy.write_new(path, size))
    });
    for path in ["/large", "/other"] {
        let put = proxy.request("PUT", path).header("Expect", "100-continue");
        put.header("Content-Length", "500000").send().assert_problem(507);
    }
    for number in 0..4 {
        proxy.fetch_new(&origin, &format!("/filler-{number}"), 2 * MIB);
    }
    let _ = proxy.launch.run(&["evict", "/large"]);
    let _ = proxy.launch.run(&["evict", "--prefix", "/"]);
    let _ = proxy.launch.run(&["purge", "--to", "0"]);
    proxy.kill();
    std::fs::remove_dir_all(proxy.launch.path("cache/index")).unwrap();
    for _ in 0..2 {
        proxy.start_again();
        proxy.usage();
        for (path, file) in &files {
            proxy.get(path).assert_serves(file);
        }
        proxy.stop();
        let _ = proxy.launch.run(&["purge", "--to", "0"]);
    }
    origin.clear_scripts();
    proxy.start_again();
    proxy.await_delivery();
    files.iter().for_each(|(path, file)| origin.assert_has(path, file));
    proxy.write_new("/other", 500_000);
}

#[test]
fn a_waiting_upload_is_tried_at_once_after_a_new_write_or_a_restart() {
    let (origin, mut proxy) =
        setup_write_back(&["--upload-backoff-min", "1h", "--upload-backoff-max", "1h"]);
    origin.refuse("PUT", "/a", 503);
    proxy.write_new("/a", 100);
    eventually("a failure", || proxy.uploads()[0]["state"] == "waiting");
    let file = proxy.write_new("/a", 200);
    eventually("a second try", || {
        origin.requests_by("PUT").iter().any(|put| put.body.len() == 200)
    });
    assert_eq!(proxy.launch.run(&["uploads", "wait", "--timeout", "1ms"]).code, Some(1));
    assert_eq!(proxy.sample("rangecache_uploads_queued"), 1.0);
    proxy.sample("rangecache_upload_oldest_age_seconds");
    proxy.stop();
    origin.clear_scripts();
    proxy.start_again();
    proxy.await_delivery();
    origin.assert_has("/a", &file);
}

#[test]
fn a_write_goes_only_to_its_own_origin_even_with_write_back_off() {
    let (mut own, other, launch) = (Origin::start(), Origin::start(), Launch::bare());
    let before = |origin: &Origin| launch.clone().origin(&origin.url(""));
    own.store_writes();
    own.stop();
    let file = before(&own).flags(&["--write-back"]).start().write_new("/a", 2 * BLOCK);
    let proxy = before(&other).start();
    assert!(proxy.cli(&["uploads", "list"]).contains("no longer configured"));
    proxy.get("/a").assert_status(404);
    assert!(other.requests_by("PUT").is_empty());
    drop(proxy);
    own.start_again();
    before(&own).start().cli(&["uploads", "wait"]);
    own.assert_has("/a", &file);
}
