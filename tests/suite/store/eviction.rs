//! How space is counted and shared, and which parts go when it runs out.

use crate::support::*;

fn start(origin: &Origin, flags: &[&str]) -> Proxy {
    let proxy = Launch::before(origin).with_admin().flags(flags).start();
    proxy.usage();
    proxy
}

#[test]
fn watermarks_may_be_bytes() {
    let origin = Origin::start();
    let flags = ["--max-size", "64MiB", "--high-watermark", "12MiB", "--low-watermark", "6MiB"];
    let mut proxy = start(&origin, &flags[..2]);
    for index in 0..14 {
        proxy.fetch_new(&origin, &format!("/{index}"), MIB);
    }
    proxy.stop();
    let proxy = proxy.launch.clone().flags(&flags[2..]).start();
    eventually("usage to reach the low watermark", || proxy.chunk_bytes() <= 6 * MIB);
    assert!(proxy.holds("/13") && !proxy.holds("/0"));
}

#[test]
fn usage_is_what_the_disk_holds() {
    let origin = Origin::start();
    let mut proxy = start(&origin, &["--fill-below", "0"]);
    for size in [0, 100, 5000, BLOCK, MIB + 1] {
        proxy.fetch_new(&origin, &format!("/{size}"), size);
    }
    let sparse = origin.put("/sparse", File::new(GIB));
    proxy.read("/sparse", 500 * MIB..501 * MIB).assert_serves(&sparse);
    for _ in 0..2 {
        // A file system may add a little for its own bookkeeping.
        eventually("the count to agree", || {
            proxy.counted_bytes(0).abs_diff(proxy.chunk_bytes()) <= SLOT
        });
        eventually("all to be counted", || proxy.usage()["namespaces"][0]["objects"] == 6);
        proxy.restart();
    }
}

#[test]
fn under_the_floor_of_free_space_the_cache_empties_and_still_serves() {
    let origin = Origin::start();
    let mut proxy = Launch::before(&origin).with_admin().start();
    let film = proxy.fetch_new(&origin, "/film", MIB);
    proxy.stop();

    let proxy = proxy.launch.clone().flags(&["--min-free", "100%"]).start();
    eventually("the blocks to go", || proxy.chunk_bytes() == 0);
    proxy.get("/film").assert_serves(&film);
    assert_eq!(proxy.chunk_bytes(), 0);
    assert_eq!(proxy.health()["status"], "degraded");
}

#[test]
fn namespaces_share_by_weight_and_a_modest_one_keeps_all() {
    let origin = Origin::start();
    let entry = |(name, weight)| {
        format!("  - prefix: /{name}\n    origin: {}\n    weight: {weight}\n", origin.url(""))
    };
    let entries = [("modest", 1), ("light", 1), ("heavy", 3)].map(entry).concat();
    let launch = Launch::bare().with_admin().config(&format!("namespaces:\n{entries}"));
    let mut proxy = launch.start();
    let file = origin.put("/file", File::new(MIB));
    proxy.get("/modest/file").assert_serves(&file);
    for index in 0..16 {
        proxy.get(&format!("/heavy/file?{index}")).assert_serves(&file);
        proxy.get(&format!("/light/file?{index}")).assert_serves(&file);
    }
    proxy.stop();

    let proxy = launch.flags(&["--max-size", "20MiB"]).start();
    eventually("usage to reach the low watermark", || proxy.chunk_bytes() <= 16 * MIB);
    let usage = proxy.usage();
    let [light, heavy] = ["light", "heavy"].map(|name| {
        let mut all = usage["namespaces"].as_array().unwrap().iter();
        let found = all.find(|one| one["prefix"].as_str().unwrap().contains(name));
        found.unwrap()["used_bytes"].as_u64().unwrap()
    });
    assert!((2 * light..6 * light).contains(&heavy), "{usage}");
    assert!(proxy.holds("/modest/file"));
}

#[test]
fn cold_regions_are_punched_out_while_hot_ones_stay() {
    let origin = Origin::start();
    let proxy = start(&origin, &["--max-size", "16MiB", "--fill-below", "0"]);
    let film = proxy.fetch_new(&origin, "/film", 10 * MIB);
    let (hot, cold) = (MIB..2 * MIB, 2 * MIB + 512 * KIB..3 * MIB);
    for index in 0..12 {
        proxy.read("/film", hot.clone()).assert_serves(&film).assert_hit();
        proxy.fetch_new(&origin, &format!("/{index}"), MIB);
    }
    eventually("the disk to get the space back", || proxy.chunk_bytes() <= 15 * MIB);
    proxy.ask("/film").span(cold).only_if_cached().send().assert_status(504);
    proxy.read("/film", hot).assert_serves(&film).assert_hit();
}

#[test]
fn one_pass_over_a_huge_file_leaves_the_working_set() {
    let origin = Origin::start();
    let proxy = start(&origin, &["--max-size", "16MiB"]);
    let paths = ["/a", "/b", "/c", "/d"];
    for path in paths {
        proxy.fetch_new(&origin, path, MIB);
    }
    for path in paths.repeat(3) {
        proxy.get(path).assert_hit();
    }
    proxy.fetch_new(&origin, "/huge", 48 * MIB);
    assert_eq!(paths.map(|path| proxy.holds(path)), [true; 4]);
}
