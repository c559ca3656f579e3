//! `hash` gives the XXH64 of exactly a range, and remembers it only for known content.

use xxhash_rust::xxh64::xxh64;

use crate::support::*;

#[track_caller]
fn assert_hashes(proxy: &Proxy, path: &str, file: &File, labels: &[&str]) {
    let printed = proxy.cli(&[&["hash", path, "--range", "5-40000"], labels].concat());
    assert_eq!(printed, format!("xxh64:{:016x}\n", xxh64(&file.bytes(5..40_001), 0)));
}

fn counts(proxy: &Proxy) -> [u64; 3] {
    ["hits", "misses", "evictions"]
        .map(|name| proxy.sample(&format!("vfs_segment_hash_cache_{name}_total")) as u64)
}

#[test]
fn results_are_remembered_by_content_range_and_labels() {
    let (origin, proxy) = setup_admin(&["--hash-cache-entries", "2"]);
    let new = || origin.put("/film", File::new(MIB).with("Cache-Control", "no-cache"));
    let film = new();
    for labels in [["--language", "EN"], ["--language", "en"], ["--extension", "srt"]] {
        assert_hashes(&proxy, "/film", &film, &labels);
    }
    assert_eq!(counts(&proxy), [1, 2, 0]);
    assert_hashes(&proxy, "/film", &new(), &["--extension", "srt"]);
    assert_eq!(counts(&proxy), [1, 3, 1]);
    proxy.launch.run(&["hash", "/film", "--range", &format!("0-{MIB}")]).assert_fails(1);
    proxy.launch.run(&["hash", "/film", "--range", "5-"]).assert_fails(2);
}

#[test]
fn content_without_identity_is_hashed_each_time() {
    let (origin, proxy) = setup_admin(&[]);
    let private = File::new(MIB).with("Cache-Control", "no-store");
    let files = [File::new(MIB).without_validators(), private.clone(), private.ignoring_ranges()];
    for (number, file) in files.into_iter().enumerate() {
        let path = format!("/{number}");
        assert_hashes(&proxy, &path, &origin.put(&path, file), &[]);
    }
    assert_eq!(counts(&proxy), [0, 0, 0]);
}

#[test]
fn a_reply_that_starts_late_gives_no_hash() {
    let (origin, proxy) = setup();
    origin.put("/film", File::new(MIB).with("Cache-Control", "no-store"));
    origin.script("/film", |_, reply| reply.partial(100..MIB));
    proxy.launch.run(&["hash", "/film", "--range", "5-40000"]).assert_fails(1);
}
