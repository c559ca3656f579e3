//! `rangecache key`: several key files, and rotation.

use std::fs;

use crate::support::*;

fn with_key(launch: &Launch, name: &str) -> Launch {
    launch.clone().flags(&["--key-file", &launch.path(name)])
}

fn remove_first_key(launch: &Launch) -> Ran {
    launch.run(&["key", "remove", &launch.path("key"), "--key-file", &launch.path("new")])
}

#[test]
fn rotation_beside_a_running_server_rewrites_no_data() {
    let (origin, mut proxy) = setup();
    let (film, launch) = (proxy.fetch_new(&origin, "/film", 4 * BLOCK), proxy.launch.clone());
    proxy.restart();
    let chunk = proxy.chunk_files().remove(0);
    let before = fs::read(&chunk).unwrap();

    launch.run(&["key", "add", &launch.path("cache/inside")]).assert_fails(2);
    launch.run(&["key", "add", &launch.path("new")]).assert_ok();
    let listed = launch.run(&["key", "list", "--json"]).assert_ok();
    assert_eq!(listed.matches("fingerprint").count(), 2);
    launch.run(&["key", "remove", &launch.path("key")]).assert_fails(1);
    remove_first_key(&launch).assert_ok();
    proxy.stop();

    launch.assert_refused(1);
    with_key(&launch, "new").start().get("/film").assert_serves(&film).assert_hit();
    assert!(fs::read(&chunk).unwrap() == before);
}

#[test]
fn a_crash_between_the_two_manifests_loses_no_key_and_revives_none() {
    let (origin, mut proxy) = setup();
    let (film, launch) = (proxy.fetch_new(&origin, "/film", 4 * BLOCK), proxy.launch.clone());
    proxy.stop();
    let copy = launch.path("cache/manifest.copy.json");
    let crashing = |command: &dyn Fn() -> Ran| {
        let before = fs::read(&copy).unwrap();
        command().assert_ok();
        fs::write(&copy, before).unwrap();
    };

    crashing(&|| launch.run(&["key", "add", &launch.path("new")]));
    for key in ["new", "key"] {
        with_key(&launch, key).start().get("/film").assert_serves(&film).assert_hit();
    }
    crashing(&|| remove_first_key(&launch));
    launch.assert_refused(1);

    // Trying again finds the key gone, and must not leave it in the copy.
    remove_first_key(&launch).assert_fails(1);
    fs::remove_file(launch.path("cache/manifest.json")).unwrap();
    launch.assert_refused(1);
    with_key(&launch, "new").start().get("/film").assert_serves(&film).assert_hit();
}
