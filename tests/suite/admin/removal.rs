//! `evict` and `purge`.

use crate::support::*;

#[test]
fn evict_takes_all_variants_or_a_prefix_for_good() {
    let (origin, mut proxy) = setup_admin(&[]);
    let page = origin.put("/page", File::new(2 * BLOCK).with("Vary", "Accept-Language"));
    for language in ["en", "de"] {
        proxy.ask("/page").header("Accept-Language", language).send().assert_serves(&page);
    }
    for path in ["/films/a", "/films/old/b", "/filmstrip"] {
        proxy.fetch_new(&origin, path, 2 * BLOCK);
    }
    assert_eq!(proxy.cli_json(&["evict", "/page"])["objects"], 1);
    assert_eq!(proxy.cli_json(&["evict", "--prefix", &origin.url("/films")])["objects"], 2);
    proxy.kill();
    proxy.start_again();
    assert!(proxy.listed(&[]).iter().all(|name| name == "/filmstrip"));
    assert!(proxy.holds("/filmstrip"));
}

#[test]
fn a_flight_under_way_does_not_undo_an_eviction() {
    for at_head in [false, true] {
        let (origin, mut proxy) = setup_admin(&[]);
        let film = origin.put("/film", File::new(MIB));
        let gate = match at_head {
            true => origin.hold_head("/film", 1),
            false => origin.hold_after("/film", 1, 4 * BLOCK),
        };
        let pending = proxy.ask("/film").dispatch();
        gate.wait_until_reached();
        eventually("the version", || at_head || !proxy.listed(&[]).is_empty());
        proxy.cli(&["evict", "/film"]);
        gate.open();
        pending.finish().assert_serves(&film);
        assert!(!proxy.holds("/film"));
        proxy.restart();
        assert!(proxy.listed(&[]).is_empty());
    }
}

#[test]
fn purge_takes_what_is_marked_first_even_after_a_restart() {
    let (origin, mut proxy) = setup_admin(&[]);
    proxy.fetch_new(&origin, "/old", MIB);
    proxy.fetch_new(&origin, "/marked", 3 * MIB);
    proxy.cli(&["evict", "--mark", "/marked"]);
    proxy.restart();
    assert_eq!(proxy.cli_json(&["purge"])["freed_bytes"], 0);
    assert!(proxy.cli(&["ls", "marked"]).contains("fresh,marked"));
    let used = proxy.usage()["used_bytes"].as_u64().unwrap();
    proxy.cli(&["purge", "--to", &(used - MIB).to_string()]);
    assert_eq!(proxy.listed(&[]), ["/old"]);
    proxy.cli(&["purge", "--to", "0"]);
    eventually("the files to go", || proxy.chunk_bytes() == 0);
}
