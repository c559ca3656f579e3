//! A pinned object stays available offline, whatever happens to the cache or the origin.

use std::fs;

use crate::support::*;

fn wait_until_whole(proxy: &Proxy) {
    eventually("the pin to be whole", || {
        let pin = &proxy.api("GET", "/v1/pins").send().to_json()["pins"][0];
        pin["available"] == true && pin["fetching"] == false
    });
}

#[test]
fn nothing_removes_a_pin_but_unpin() {
    let (origin, proxy) = setup_admin(&["--max-size", "16MiB"]);
    let film = origin.put("/film", File::new(MIB));
    proxy.cli(&["pin", "/film"]);
    (0..5).for_each(|n| drop(proxy.fetch_new(&origin, &format!("/{n}"), 4 * MIB)));
    proxy.launch.run(&["evict", "/film"]).assert_fails(1);
    assert_eq!(proxy.cli_json(&["evict", "--prefix", "/"])["kept"], 1);
    proxy.cli(&["purge", "--to", "0"]);
    proxy.get("/film").assert_serves(&film).assert_hit();

    proxy.cli(&["unpin", &origin.url("/film")]);
    assert!(proxy.holds("/film"));
    proxy.cli(&["purge", "--to", "0"]);
    assert!(!proxy.holds("/film"));
}

#[test]
fn a_pin_is_resumed_after_a_kill() {
    let (origin, mut proxy) = setup_admin(&[]);
    let film = origin.put("/film", File::new(MIB));
    let _gate = origin.hold_after("/film", 1, 8 * BLOCK);
    let job = proxy.start_job("/v1/pins", "/film");
    proxy.wait_for_job(&job, |job| job["done_bytes"] != 0);
    proxy.kill();
    proxy.start_again();
    wait_until_whole(&proxy);
    proxy.get("/film").assert_serves(&film).assert_hit();
}

#[test]
fn pins_are_served_with_neither_index_nor_origin() {
    let (mut origin, mut proxy) = setup_admin(&[]);
    let strict = |size| File::new(size).with("Cache-Control", "max-age=0, must-revalidate");
    let files = [strict(0), strict(100), strict(MIB), File::new(MIB).without_validators()];
    let paths = ["/0", "/1", "/2", "/3"];
    paths.iter().zip(&files).for_each(|(path, file)| drop(origin.put(path, file.clone())));
    proxy.cli(&[&["pin"], &paths[..]].concat());
    proxy.kill();
    origin.stop();
    fs::remove_dir_all(proxy.launch.path("cache/index")).unwrap();
    proxy.start_again();
    for (path, file) in paths.iter().zip(&files) {
        proxy.get(path).assert_serves(file);
    }
    proxy.cli(&["check", "--data"]);
    assert_eq!(proxy.listed(&["--pinned", "--sort", "name"]), paths);
}

#[test]
fn the_old_version_stays_until_the_new_one_is_whole() {
    let (mut origin, proxy) = setup_admin(&[]);
    let version = || File::new(MIB).with("Cache-Control", "no-cache");
    let old = origin.put("/film", version());
    proxy.cli(&["pin", "/film"]);
    let (new, gate) = (origin.put("/film", version()), Gate::default());
    let held = gate.clone();
    origin.script("/film", move |_, reply| reply.hold_after(2 * BLOCK, &held));
    proxy.read("/film", 0..10).assert_serves(&new);
    gate.wait_until_reached();
    origin.stop();
    proxy.get("/film").assert_serves(&old);

    origin.clear_scripts();
    origin.start_again();
    eventually("the old version to go", || proxy.listed(&[]).len() == 1);
    wait_until_whole(&proxy);
    origin.stop();
    proxy.get("/film").assert_serves(&new);
}

#[test]
fn a_pin_that_cannot_be_kept_is_refused_and_forgotten() {
    let (origin, proxy) = setup_admin(&["--max-size", "16MiB"]);
    origin.put("/large", File::new(GIB));
    origin.put("/private", File::new(10).with("Cache-Control", "no-store"));
    for (path, cause) in [("/large", "needs 1"), ("/private", "no-store"), ("/absent", "404")] {
        let complaint = proxy.launch.run(&["pin", path]).assert_fails(1);
        assert!(complaint.contains(cause), "{complaint}");
    }
    assert_eq!(proxy.usage()["pins"], 0);
    assert!(files_under(proxy.launch.path("cache/pins")).is_empty());
}

#[test]
fn a_pin_waits_in_plain_sight_for_its_origin() {
    let (mut origin, proxy) = setup_admin(&[]);
    let film = origin.put("/film", File::new(MIB));
    origin.stop();
    assert!(proxy.launch.run(&["pin", "/film"]).assert_fails(1).contains("the pin stays"));
    assert!(proxy.cli(&["ls", "--pinned"]).contains("cannot reach"));
    origin.start_again();
    wait_until_whole(&proxy);
    proxy.get("/film").assert_serves(&film).assert_hit();
}

#[test]
fn rot_that_was_found_before_a_restart_is_repaired_after_it() {
    let (origin, mut proxy) = setup_admin(&[]);
    let film = origin.put("/film", File::new(8 * BLOCK));
    proxy.cli(&["pin", "/film"]);
    proxy.stop();
    proxy.rot_a_block();
    proxy.launch.run(&["check", "--data"]).assert_fails(1);
    proxy.start_again();
    eventually("the block to be fetched unasked", || origin.sent() == 9 * BLOCK);
    proxy.get("/film").assert_serves(&film);
}

#[test]
fn a_rotten_pin_is_repaired_unasked() {
    let (origin, proxy) = setup_admin(&[]);
    let film = origin.put("/film", File::new(8 * BLOCK));
    proxy.cli(&["pin", "/film"]);
    proxy.rot_a_block();
    // Either this or the background checksum pass finds it.
    let _ = proxy.launch.run(&["verify", "/film"]);
    eventually("the repair", || proxy.holds("/film"));
    proxy.get("/film").assert_serves(&film).assert_hit();
    origin.assert_sent_at_most(9 * BLOCK);
}
