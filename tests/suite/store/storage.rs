//! What is on disk: it outlasts the process, mends itself, and gives nothing away.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::thread;
use std::time::Duration;

use crate::support::*;

fn flip_a_bit(path: &Path, at: u64) {
    let file = fs::File::options().read(true).write(true).open(path).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, at).unwrap();
    file.write_all_at(&[byte[0] ^ 1], at).unwrap();
}

/// A proxy that holds all of `/film`, which is small enough for one chunk file.
fn warm() -> (Origin, Proxy, File) {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(100 * BLOCK));
    proxy.get("/film").assert_serves(&film);
    assert_eq!(proxy.chunk_files().len(), 1);
    (origin, proxy, film)
}

#[test]
fn whole_partial_and_inline_objects_survive_a_restart() {
    let (origin, mut proxy) = setup();
    let whole = origin.put("/whole", File::new(MIB).with("X-Title", "Metropolis"));
    let partial = origin.put("/partial", File::new(GIB));
    let inline = origin.put("/inline", File::new(300));
    proxy.get("/whole").assert_serves(&whole);
    proxy.read("/partial", 500 * MIB..501 * MIB).assert_serves(&partial);
    proxy.get("/inline").assert_serves(&inline);

    proxy.restart();
    proxy.get("/whole").assert_serves(&whole).assert_header("X-Title", "Metropolis");
    proxy.read("/partial", 500 * MIB..501 * MIB).assert_serves(&partial);
    proxy.get("/inline").assert_serves(&inline);
    origin.assert_calls(3);

    proxy.read("/partial", 500 * MIB - 100_000..501 * MIB).assert_serves(&partial);
    assert_eq!(origin.last_request().header("If-Range"), Some(partial.etag()));
}

#[test]
fn what_was_cached_a_moment_ago_survives_kill_9() {
    let (origin, mut proxy) = setup();
    let film = origin.put("/film", File::new(MIB));

    // A flush of the index cannot be seen from outside, so allow longer for one at each attempt.
    let mut moment = Duration::from_millis(250);
    eventually("an object to outlast a kill", || {
        proxy.get("/film").assert_serves(&film);
        moment *= 2;
        thread::sleep(moment);
        proxy.kill();
        proxy.start_again();
        let calls = origin.calls();
        proxy.get("/film").assert_serves(&film);
        origin.calls() == calls
    });
}

#[test]
fn kill_9_in_mid_fill_leaves_nothing_that_passes_for_whole() {
    let (origin, mut proxy) = setup();
    let film = origin.put("/film", File::new(2 * MIB));
    origin.hold_after("/film", 1, MIB);
    let mut download = proxy.ask("/film").begin();
    download.take(MIB / 2);

    proxy.kill();
    download.finish().assert_aborted(&film);
    proxy.start_again();
    proxy.get("/film").assert_serves(&film);
}

#[test]
fn a_damaged_block_is_fetched_again_and_its_neighbours_are_not() {
    let (origin, mut proxy, film) = warm();
    proxy.stop();
    flip_a_bit(&proxy.chunk_files()[0], 40 * SLOT + 5000);
    proxy.start_again();

    proxy.get("/film").assert_serves(&film);
    origin.assert_calls(2);
    origin.assert_sent_at_most(film.size + 20 * BLOCK);
    proxy.get("/film").assert_serves(&film).assert_hit();
    origin.assert_calls(2);
}

#[test]
fn blocks_swapped_on_disk_are_not_served_in_each_others_place() {
    let (_origin, mut proxy, film) = warm();
    proxy.stop();
    let chunk = &proxy.chunk_files()[0];
    let mut slots = fs::read(chunk).unwrap();
    slots[..2 * SLOT as usize].rotate_left(SLOT as usize);
    fs::write(chunk, slots).unwrap();
    proxy.start_again();

    proxy.get("/film").assert_serves(&film);
}

#[test]
fn a_repaired_block_is_sealed_under_a_new_nonce() {
    let (_origin, mut proxy, film) = warm();
    proxy.stop();
    let chunk = &proxy.chunk_files()[0];
    let first_slot = || fs::read(chunk).unwrap()[..SLOT as usize].to_vec();
    let before = first_slot();
    flip_a_bit(chunk, 5000);
    proxy.start_again();

    proxy.get("/film").assert_serves(&film);
    let unchanged = before.iter().zip(first_slot()).filter(|(old, new)| *old == new).count();
    assert!(unchanged < 1000, "{unchanged} bytes of the slot are as they were");
}

#[test]
fn a_chunk_file_cut_short_under_a_running_proxy_is_refilled() {
    let (origin, proxy, film) = warm();
    let chunk = fs::File::options().write(true).open(&proxy.chunk_files()[0]).unwrap();
    chunk.set_len(60 * SLOT + 100).unwrap();

    proxy.get("/film").assert_serves(&film);
    origin.assert_sent_at_most(film.size + 60 * BLOCK);
}

#[test]
fn a_missing_chunk_file_is_fetched_again() {
    let (origin, mut proxy, film) = warm();
    proxy.stop();
    fs::remove_file(&proxy.chunk_files()[0]).unwrap();
    proxy.start_again();

    proxy.get("/film").assert_serves(&film);
    let calls = origin.calls();
    assert!(calls <= 4, "{calls} requests to replace one file");
    proxy.get("/film").assert_serves(&film).assert_hit();
    origin.assert_calls(calls);
}

#[test]
fn damage_that_cannot_be_mended_is_never_passed_on() {
    let (mut origin, mut proxy, film) = warm();
    proxy.stop();
    flip_a_bit(&proxy.chunk_files()[0], 90 * SLOT + 5000);
    origin.stop();
    proxy.start_again();

    proxy.get("/film").assert_aborted(&film);
}

#[test]
fn a_lost_index_costs_only_a_new_download() {
    let (_origin, mut proxy, film) = warm();
    proxy.stop();
    fs::remove_dir_all(proxy.launch.path("cache/index")).unwrap();
    proxy.start_again();

    proxy.get("/film").assert_serves(&film);
    proxy.get("/film").assert_serves(&film).assert_hit();
}

#[test]
fn a_store_that_cannot_be_written_still_streams() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(MIB));
    // Permissions would not stop root, but a file in the place of a directory does.
    let chunks = proxy.launch.path("cache/chunks");
    let _ = fs::remove_dir_all(&chunks);
    fs::write(&chunks, "").unwrap();

    proxy.get("/film").assert_serves(&film);
    proxy.read("/film", 100_000..200_000).assert_serves(&film);
}

#[test]
fn a_small_body_needs_no_chunk_file() {
    let (origin, proxy) = setup();
    let note = origin.put("/note", File::new(4 * KIB));

    proxy.get("/note").assert_serves(&note);
    proxy.get("/note").assert_serves(&note).assert_hit();
    assert_eq!(proxy.chunk_files().len(), 0);
}

#[test]
fn no_url_header_or_content_can_be_read_on_disk() {
    let (origin, mut proxy) = setup();
    let mut secrets = vec![b"diagnosis".to_vec(), origin.address().to_string().into_bytes()];
    for size in [200, 3 * BLOCK] {
        let path = format!("/diagnosis/{size}");
        let file = File::new(size).with("ETag", "\"diagnosis\"").with("X-Diagnosis", "diagnosis");
        let file = origin.put(&path, file);
        proxy.get(&format!("{path}?of=diagnosis")).assert_serves(&file);
        secrets.push(file.bytes(size - 50..size - 30));
    }
    proxy.stop();

    let files = files_under(proxy.launch.path("cache"));
    assert!(files.len() >= 2, "nothing was stored: {files:?}");
    for path in files {
        let stored = [path.to_str().unwrap().as_bytes(), &fs::read(&path).unwrap()].concat();
        for secret in &secrets {
            let found = stored.windows(secret.len()).any(|window| window == secret);
            assert!(!found, "{path:?} shows {:?}", String::from_utf8_lossy(secret));
        }
    }
}
