//! A journal that is damaged, absent or out of reach is reported, and costs nothing more.

use std::fs;
use std::path::PathBuf;

use crate::support::*;

/// A stopped proxy with one unsent write, and the file of its record.
fn with_unsent_write() -> (Origin, Proxy, File, PathBuf) {
    let (mut origin, mut proxy) = setup_write_back(&["--metadata-scan-every", "100ms"]);
    proxy.fetch_new(&origin, "/other", 2 * BLOCK);
    origin.stop();
    let file = proxy.write_new("/a", 2 * BLOCK);
    proxy.kill();
    origin.start_again();
    let record = files_under(proxy.launch.path("cache/uploads")).remove(0);
    (origin, proxy, file, record)
}

#[track_caller]
fn assert_reported_after_a_scan(proxy: &Proxy, words: &str) {
    eventually("a scan", || proxy.log().contains("scan finished"));
    assert_eq!(proxy.health()["status"], "degraded");
    assert!(proxy.cli(&["uploads", "list"]).contains(words));
    assert_eq!(proxy.launch.run(&["uploads", "wait"]).code, Some(1));
}

#[test]
fn either_whole_copy_of_a_record_is_enough() {
    let damages: [fn(&mut Vec<u8>); 6] = [
        |both| both.truncate(both.len() - 1),
        |both| both.truncate(both.len() / 2),
        |both| both.truncate(both.len() / 2 + 3),
        |both| both.extend([0; 100]),
        |both| drop(both.drain(..7)),
        |both| both[2] ^= 1,
    ];
    for damage in damages {
        let (origin, mut proxy, file, record) = with_unsent_write();
        let mut both = fs::read(&record).unwrap();
        damage(&mut both);
        fs::write(record, both).unwrap();
        proxy.start_again();
        proxy.cli(&["uploads", "wait"]);
        origin.assert_has("/a", &file);
    }
}

#[test]
fn the_data_of_an_unreadable_record_is_kept_for_a_later_start() {
    let (origin, mut proxy, file, record) = with_unsent_write();
    let sound = fs::read(&record).unwrap();
    fs::write(&record, "unreadable").unwrap();
    proxy.start_again();
    assert_reported_after_a_scan(&proxy, "cannot be read");
    proxy.get("/a").assert_problem(503);
    proxy.stop();
    fs::write(record, sound).unwrap();
    proxy.start_again();
    proxy.await_delivery();
    origin.assert_has("/a", &file);
}

#[test]
fn orphans_count_against_the_size_until_an_unreadable_record_is_discarded() {
    let (_origin, mut proxy, _, record) = with_unsent_write();
    fs::write(&record, "unreadable").unwrap();
    fs::remove_dir_all(proxy.launch.path("cache/index")).unwrap();
    proxy.start_again();
    let other_bytes = || proxy.usage()["directories"][0]["other_bytes"].as_u64().unwrap();
    let before = other_bytes();
    assert_eq!(proxy.chunk_files().len(), 2);
    proxy.cli(&["uploads", "discard", proxy.uploads()[0]["id"].as_str().unwrap()]);
    eventually("the orphans to go", || other_bytes() <= before - 4 * SLOT);
    assert!(proxy.chunk_files().is_empty());
    assert_eq!(proxy.health()["status"], "ok");
}

#[test]
fn an_absent_folder_is_missed_and_loses_nothing() {
    let (origin, mut proxy, file, _) = with_unsent_write();
    let [folder, away] = ["cache/uploads", "away"].map(|name| proxy.launch.path(name));
    fs::rename(&folder, &away).unwrap();
    proxy.start_again();
    assert_reported_after_a_scan(&proxy, "cannot be listed");
    proxy.request("PUT", "/b").body(b"new").send().assert_problem(507);
    proxy.stop();
    fs::rename(away, folder).unwrap();
    proxy.start_again();
    proxy.await_delivery();
    origin.assert_has("/a", &file);
}

#[test]
fn a_write_whose_blocks_are_away_is_parked_and_goes_when_they_return() {
    let (mut origin, mut proxy) = setup_write_back(&[]);
    origin.stop();
    let file = proxy.write_new("/a", 2 * BLOCK);
    proxy.stop();
    let (chunk, away) = (proxy.chunk_files().remove(0), proxy.launch.path("away"));
    fs::rename(&chunk, &away).unwrap();
    origin.start_again();
    proxy.start_again();
    proxy.await_parking("absent");
    assert_eq!(proxy.health()["status"], "degraded");
    fs::rename(away, chunk).unwrap();
    eventually("the delivery", || proxy.uploads().is_empty());
    origin.assert_has("/a", &file);
}

#[test]
fn a_rotten_write_is_parked_and_a_new_one_mends_it() {
    let (mut origin, proxy) = setup_write_back(&[]);
    origin.stop();
    proxy.write_new("/a", 3 * BLOCK);
    proxy.rot_a_block();
    origin.start_again();
    proxy.await_parking("damaged");
    assert!(origin.requests_by("PUT").is_empty());
    let file = proxy.write_new("/a", 100);
    proxy.await_delivery();
    origin.assert_has("/a", &file);
}

#[test]
fn a_name_with_raw_utf_8_or_a_quote_outlives_a_restart() {
    let (mut origin, mut proxy) = setup_write_back(&[]);
    origin.stop();
    let files = ["/café", "/12\"disc"].map(|path| (path, proxy.write_new(path, 100)));
    proxy.restart();
    proxy.get("/caf%c3%a9").assert_serves(&files[0].1);
    origin.start_again();
    proxy.await_delivery();
    files.iter().for_each(|(path, file)| origin.assert_has(path, file));
}

#[test]
fn an_ambiguous_discard_asks_which() {
    let (mut old, mut new, launch) = (Origin::start(), Origin::start(), Launch::bare());
    old.stop();
    new.stop();
    let before = |origin: &Origin| launch.clone().origin(&origin.url("")).flags(&["--write-back"]);
    before(&old).start().write_new("/a", 100);
    let proxy = before(&new).start();
    let wanted = proxy.write_new("/a", 200);
    let stale =
        proxy.cli_json(&["uploads", "list"])["uploads"][0]["id"].as_str().unwrap().to_owned();
    assert!(proxy.launch.run(&["uploads", "discard", "/a"]).assert_fails(1).contains(&stale));
    proxy.cli(&["uploads", "discard", &stale]);
    proxy.get("/a").assert_serves(&wanted);
}

#[test]
fn a_pin_that_cannot_be_served_is_reported_with_its_cause() {
    let (origin, other, launch) = (Origin::start(), Origin::start(), Launch::bare().with_admin());
    origin.put("/a", File::new(2 * BLOCK));
    launch.clone().origin(&origin.url("")).start().cli(&["pin", "/a"]);
    let assert_reported = |proxy: Proxy, words: &str| {
        proxy.usage();
        assert_eq!(proxy.health()["status"], "degraded");
        assert!(proxy.cli(&["ls", "--pinned"]).contains(words));
        proxy.launch.run(&["uploads", "wait"]).assert_fails(1);
    };
    assert_reported(launch.clone().origin(&other.url("")).start(), "no longer configured");
    let launch = launch.origin(&origin.url(""));
    fs::remove_file(files_under(launch.path("cache/chunks")).remove(0)).unwrap();
    assert_reported(launch.clone().flags(&["--offline"]).start(), "damaged");
    fs::write(files_under(launch.path("cache/pins")).remove(0), "unreadable").unwrap();
    assert_reported(launch.start(), "cannot be read");
    let proxy = launch.start();
    proxy.cli(&["pin", "/a"]);
    assert_eq!(proxy.health()["status"], "ok");
}
