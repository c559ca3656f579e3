//! The background scans find and mend what a crash or a disk has done.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use crate::support::*;

fn stored(count: usize, size: u64) -> (Origin, Proxy, Vec<File>) {
    let origin = Origin::start();
    let mut proxy = Launch::before(&origin).with_admin().start();
    let files = (0..count).map(|n| proxy.fetch_new(&origin, &format!("/{n}"), size)).collect();
    // A new index is scanned once. Left undone, that would take the place of a test's own scan.
    first_report(&proxy);
    proxy.stop();
    (origin, proxy, files)
}

fn overwrite(path: &Path, at: u64, bytes: &[u8]) {
    fs::File::options().write(true).open(path).unwrap().write_all_at(bytes, at).unwrap();
}

fn first_report(proxy: &Proxy) -> String {
    poll("a scan to finish", || {
        let log = proxy.log();
        let mut lines = log.split_inclusive('\n');
        lines.find(|line| line.contains("scan finished") && line.ends_with('\n')).map(Into::into)
    })
}

#[test]
fn orphans_go_and_a_strangers_file_only_when_old() {
    let (_origin, proxy, files) = stored(1, 4 * BLOCK);
    let chunk = proxy.chunk_files().remove(0);
    let [orphan, old, young] = ["7", "old", "young"].map(|ending| chunk.with_extension(ending));
    for path in [&orphan, &old, &young] {
        fs::write(path, "stray").unwrap();
    }
    let yesterday = SystemTime::now() - Duration::from_secs(86_400);
    fs::File::open(&old).unwrap().set_modified(yesterday).unwrap();

    let proxy = proxy.launch.clone().flags(&["--metadata-scan-every", "100ms"]).start();
    first_report(&proxy);
    assert_eq!([orphan, old, young].map(|path| path.exists()), [false, false, true]);
    proxy.get("/0").assert_serves(&files[0]).assert_hit();
}

#[test]
fn after_a_crash_usage_agrees_with_the_disk_again() {
    let (origin, mut proxy, _) = stored(1, 4 * BLOCK);
    let chunk = proxy.chunk_files().remove(0);
    proxy.start_again();
    let late = proxy.fetch_new(&origin, "/late", MIB);
    proxy.kill();
    // Blocks that reached the file but not the index.
    overwrite(&chunk, 8 * SLOT, &[1; 8 * SLOT as usize]);

    proxy.start_again();
    first_report(&proxy);
    eventually("the count to agree", || {
        proxy.counted_bytes(0).abs_diff(proxy.chunk_bytes()) <= SLOT
    });
    proxy.get("/late").assert_serves(&late);
}

#[test]
fn rot_is_found_and_only_its_block_is_fetched_again() {
    let (origin, proxy, files) = stored(1, 8 * BLOCK);
    overwrite(&proxy.chunk_files()[0], 3 * SLOT + 50, &[0; 32]);
    let proxy = proxy.launch.clone().flags(&["--data-scan-every", "100ms"]).start();
    first_report(&proxy);
    eventually("the block to be dropped", || proxy.counted_bytes(0) == 7 * SLOT);
    proxy.get("/0").assert_serves(&files[0]);
    origin.assert_sent_at_most(9 * BLOCK);
}

#[test]
fn a_scan_goes_on_from_its_saved_place() {
    let (_origin, mut proxy, _) = stored(3, 4 * BLOCK);
    let path = proxy.launch.path("cache/scans.json");
    let mut saved: serde_json::Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    saved["metadata"]["running"] = serde_json::json!({
        "kind": "metadata",
        "position": {"records": null},
        "findings": {
            "versions": 1000, "files": 0, "bytes_read": 0, "orphan_files": 0, "orphan_records": 0,
            "drift_bytes": 0, "damaged_blocks": 0, "checksum_failures": 0,
        },
    });
    fs::write(&path, saved.to_string()).unwrap();
    proxy.start_again();
    assert!(first_report(&proxy).contains("versions=1003"));
}

#[test]
fn a_damaged_index_is_set_aside_and_its_chunks_are_reclaimed() {
    let (_origin, mut proxy, files) = stored(1, MIB);
    fs::write(proxy.launch.path("cache/index/conf"), [0xff; 64]).unwrap();
    proxy.start_again();
    eventually("the orphans to go", || proxy.chunk_bytes() == 0);
    assert!(Path::new(&proxy.launch.path("cache/index.damaged")).exists());
    proxy.get("/0").assert_serves(&files[0]);
    eventually("it to be stored again", || proxy.holds("/0"));
}
