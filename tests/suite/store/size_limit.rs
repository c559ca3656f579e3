//! `--max-size` holds, and what goes is what was used least recently.

use crate::support::*;

fn is_cached(proxy: &Proxy, path: &str) -> bool {
    proxy.ask(path).only_if_cached().send().status == 200
}

fn fetch_new(origin: &Origin, proxy: &Proxy, path: &str, size: u64) {
    let file = origin.put(path, File::new(size));
    proxy.get(path).assert_serves(&file);
}

#[test]
fn nothing_is_evicted_below_the_high_watermark() {
    let (origin, proxy) = setup_with(&["--max-size", "20MiB"]);
    let paths = ["/a", "/b", "/c", "/d"];
    for path in paths {
        fetch_new(&origin, &proxy, path, 4 * MIB);
    }
    assert!(paths.iter().all(|path| is_cached(&proxy, path)));
}

#[test]
fn past_the_high_watermark_the_least_recently_used_go() {
    let (origin, proxy) = setup_with(&["--max-size", "20MiB"]);
    for path in ["/favourite", "/forgotten", "/c", "/d"] {
        fetch_new(&origin, &proxy, path, 4 * MIB);
    }
    proxy.get("/favourite").assert_hit();

    fetch_new(&origin, &proxy, "/newest", 3 * MIB);
    eventually("usage to fall below the high watermark", || proxy.chunk_bytes() <= 18 * MIB);
    assert!(!is_cached(&proxy, "/forgotten"));
    for kept in ["/favourite", "/newest"] {
        assert!(is_cached(&proxy, kept), "{}", proxy.cli(&["show", kept]));
    }
}

#[test]
fn the_limit_holds_while_a_larger_file_streams_through() {
    const LIMIT: u64 = 16 * MIB;
    let (origin, proxy) = setup_with(&["--max-size", "16MiB"]);
    let film = origin.put("/film", File::new(4 * LIMIT));

    let mut download = proxy.ask("/film").begin();
    for _ in 0..film.size / MIB {
        download.take(MIB);
        // Files are measured one by one as they come and go, so one look can count too much.
        let used = (0..3).map(|_| proxy.chunk_bytes()).min().unwrap();
        assert!(used <= LIMIT, "{used} bytes on disk");
    }
    download.finish().assert_serves(&film);
    origin.assert_sent_at_most(film.size + LIMIT);
    proxy.read("/film", 0..MIB).assert_serves(&film);
}

#[test]
fn a_file_larger_than_the_cache_arrives_even_if_no_part_can_be_fetched_again() {
    let (origin, proxy) = setup_with(&["--max-size", "4MiB"]);
    for (path, chunked) in [("/sized", false), ("/chunked", true)] {
        let export = origin.put(path, File::new(24 * MIB).ignoring_ranges().without_validators());
        if chunked {
            origin.script(path, |_, reply| reply.chunked());
        }
        proxy.get(path).assert_serves(&export);
    }
    origin.assert_calls(2);
    eventually("usage to be within the limit", || proxy.chunk_bytes() <= 4 * MIB);
}

#[test]
fn a_reader_finishes_an_object_that_is_evicted_under_it() {
    let (origin, proxy) = setup_with(&["--max-size", "20MiB"]);
    let film = origin.put("/film", File::new(16 * MIB));
    proxy.get("/film").assert_serves(&film);
    let mut slow = proxy.ask("/film").begin();
    slow.take(1);

    fetch_new(&origin, &proxy, "/other", 16 * MIB);
    slow.finish().assert_serves(&film);
}

#[test]
fn a_lower_limit_applies_to_what_an_earlier_run_stored() {
    let (origin, mut proxy) = setup();
    for index in 0..8 {
        fetch_new(&origin, &proxy, &format!("/{index}"), MIB);
    }
    proxy.stop();

    let proxy = proxy.launch.clone().flags(&["--max-size", "4MiB"]).start();
    eventually("usage to be within the limit", || proxy.chunk_bytes() <= 4 * MIB);
}

fn bytes_on_disk(path: &std::path::Path) -> u64 {
    use std::os::unix::fs::MetadataExt;
    let children = std::fs::read_dir(path).into_iter().flatten().flatten();
    let own = path.metadata().map_or(0, |found| found.blocks() * 512);
    own + children.map(|child| bytes_on_disk(&child.path())).sum::<u64>()
}

#[test]
fn chunks_that_a_lost_index_has_orphaned_go_before_others_come() {
    let (origin, mut proxy) = setup_admin(&["--max-size", "16MiB"]);
    proxy.fetch_new(&origin, "/a", 12 * MIB);
    proxy.stop();
    std::fs::remove_dir_all(proxy.launch.path("cache/index")).unwrap();
    proxy.start_again();
    proxy.usage();
    proxy.fetch_new(&origin, "/b", 12 * MIB);
    assert!(bytes_on_disk(proxy.launch.path("cache").as_ref()) <= 16 * MIB);
}

#[test]
fn the_journal_of_small_writes_counts_against_the_size() {
    let (_origin, proxy) = setup_write_back(&["--max-size", "4MiB", "--offline"]);
    proxy.usage();
    let put = |number| proxy.request("PUT", &format!("/{number}")).body(&[7; 4000]).send().status;
    let accepted = (0..1000).take_while(|&number| put(number) == 202).count();
    assert!((50..1000).contains(&accepted), "{accepted}");
    assert!(bytes_on_disk(proxy.launch.path("cache").as_ref()) <= 4 * MIB);
}

#[test]
fn queued_deletions_count_against_the_size() {
    let (_origin, proxy) = setup_write_back(&["--max-size", "4MiB", "--offline"]);
    proxy.usage();
    let accepted = (0..1000).take_while(|number| proxy.delete(&format!("/{number}")).status == 202);
    assert!((50..1000).contains(&accepted.count()));
    assert!(bytes_on_disk(proxy.launch.path("cache").as_ref()) <= 4 * MIB);
}
