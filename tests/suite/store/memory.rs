//! What is read again is served from memory, within `memory_cache`.

use crate::support::*;

fn figure(proxy: &Proxy, name: &str) -> u64 {
    proxy.usage()["memory"][name].as_u64().unwrap()
}

fn served_by(proxy: &Proxy, read: impl FnOnce()) -> u64 {
    let before = figure(proxy, "served_bytes");
    read();
    figure(proxy, "served_bytes") - before
}

/// Fetches a file and reads it until memory serves all of it.
fn make_hot(origin: &Origin, proxy: &Proxy, path: &str, size: u64) -> File {
    let file = proxy.fetch_new(origin, path, size);
    proxy.get(path).assert_serves(&file);
    assert_eq!(served_by(proxy, || _ = proxy.get(path).assert_serves(&file)), size);
    file
}

#[test]
fn one_pass_fills_nothing_and_a_repeated_read_enters_whatever_its_size() {
    let (origin, proxy) = setup_admin(&["--memory-cache", "64MiB"]);
    proxy.fetch_new(&origin, "/once", 8 * MIB);
    assert!(figure(&proxy, "used_bytes") < 64 * KIB);
    for size in [5 * KIB, 400 * KIB, 3 * MIB + 1] {
        make_hot(&origin, &proxy, &format!("/{size}"), size);
    }
    assert!(proxy.sample("rangecache_memory_used_bytes") > (3 * MIB) as f64);
    assert!(proxy.cli(&["stats"]).contains("of 64.0 MiB"));
}

#[test]
fn ranges_of_a_partly_cached_file_are_right_from_memory_and_from_disk() {
    let (origin, proxy) = setup_admin(&["--memory-cache", "2MiB", "--read-ahead", "0"]);
    let file = origin.put("/a", File::new(4 * MIB));
    let mut random = fastrand::Rng::with_seed(15);
    for _ in 0..300 {
        let start = random.u64(..file.size);
        let most = *random.choice(&[10, 70 * KIB, 700 * KIB]).unwrap();
        let span = start..file.size.min(start + random.u64(1..most));
        for _ in 0..random.u8(1..4) {
            proxy.read("/a", span.clone()).assert_part(&file, span.clone());
        }
    }
    assert!(figure(&proxy, "served_bytes") > 4 * MIB);
    assert!(figure(&proxy, "used_bytes") <= 2 * MIB);
}

#[test]
fn a_size_of_zero_keeps_nothing() {
    let (origin, proxy) = setup_admin(&["--memory-cache", "0"]);
    let file = proxy.fetch_new(&origin, "/a", MIB);
    for _ in 0..3 {
        proxy.get("/a").assert_hit().assert_serves(&file);
    }
    assert_eq!((figure(&proxy, "used_bytes"), figure(&proxy, "served_bytes")), (0, 0));
}

#[test]
fn blocks_leave_with_their_version() {
    let (origin, proxy) = setup_admin(&["--memory-cache", "64MiB"]);
    let is_empty = || figure(&proxy, "used_bytes") < 64 * KIB;
    make_hot(&origin, &proxy, "/a", 2 * MIB);
    let new = origin.put("/a", File::new(2 * MIB));
    proxy.ask("/a").header("Cache-Control", "no-cache").send().assert_serves(&new);
    assert!(is_empty());
    for command in [&["evict", "/b"][..], &["purge", "--to", "0"]] {
        make_hot(&origin, &proxy, "/b", 2 * MIB);
        proxy.cli(command);
        eventually("memory to be free", is_empty);
    }
}

#[test]
fn verify_reads_the_disk_though_memory_has_the_blocks() {
    let (origin, proxy) = setup_admin(&["--memory-cache", "64MiB"]);
    let file = make_hot(&origin, &proxy, "/a", 4 * BLOCK);
    proxy.rot_a_block();
    let _ = proxy.launch.run(&["verify", "/a"]);
    assert_eq!(proxy.sample("rangecache_repaired_blocks_total"), 1.0);
    proxy.get("/a").assert_serves(&file);
}
