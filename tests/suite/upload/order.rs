//! Nothing overtakes a queued write.

use crate::support::*;

#[test]
fn only_the_newest_unsent_state_is_sent() {
    let (mut origin, mut proxy) = setup_write_back(&[]);
    let old = proxy.fetch_new(&origin, "/gone", BLOCK);
    origin.stop();
    for path in ["/gone", "/back"] {
        proxy.write_new(path, 2 * BLOCK);
        proxy.delete(path).assert_status(202);
        proxy.get(path).assert_status(404);
        proxy.patch(path, 0, b"x").assert_status(404);
    }
    let newest = proxy.write_new("/back", BLOCK);
    proxy.restart();
    origin.start_again();
    proxy.await_delivery();
    origin.assert_has("/back", &newest);
    assert_eq!(origin.requests_by("PUT").len(), 1);
    let delete = origin.requests_by("DELETE").into_iter().find(|own| own.path() == "/gone");
    assert_eq!(delete.unwrap().header("If-Match"), Some(old.etag()));
    proxy.get("/gone").assert_status(404);
}

#[test]
fn a_delete_waits_for_the_upload_under_way() {
    let (origin, proxy) = setup_write_back(&[]);
    let gate = origin.hold_puts("/a");
    proxy.write_new("/a", BLOCK);
    gate.wait_until_reached();
    proxy.delete("/a").assert_status(202);
    proxy.get("/a").assert_status(404);
    assert!(origin.requests_by("DELETE").is_empty());
    gate.open();
    proxy.await_delivery();
    assert!(origin.file("/a").is_none());
    proxy.get("/a").assert_status(404);
}

#[test]
fn other_methods_wait_for_queued_writes_or_are_refused() {
    let (origin, proxy) = setup_write_back(&[]);
    origin.put("/old", File::new(1));
    origin.refuse("PUT", "/dir/a", 503);
    origin.refuse("DELETE", "/old", 503);
    let file = proxy.write_new("/dir/a", 100);
    proxy.delete("/old").assert_status(202);
    // The DELETE may be of a collection, and would take this with it.
    proxy.write_new("/old/new", 100);
    let overtakers = [
        proxy.request("POST", "/dir/a"),
        proxy.request("PUT", "/dir/a").header("Cookie", "a=b").body(b"x"),
        proxy.request("DELETE", "/dir"),
        proxy.request("MOVE", "/dir/"),
        proxy.request("COPY", "/b").header("Destination", "/dir/a"),
        proxy.request("MKCOL", "/old/"),
        proxy.request("MKCOL", "/old/sub/"),
    ];
    let waiting = overtakers.map(|call| call.dispatch());
    proxy.request("MKCOL", "/dir/").send().assert_status(404);
    proxy.request("POST", "/dir/ab").send().assert_status(404);
    for pending in waiting {
        pending.finish().assert_problem(409);
    }
    assert!(origin.file("/old/new").is_none());
    origin.clear_scripts();
    poll("a POST to pass", || (proxy.request("POST", "/dir/a").send().status == 204).then_some(()));
    origin.assert_has("/dir/a", &file);
    proxy.await_delivery();
}

#[test]
fn spellings_of_a_path_share_a_queue_but_an_encoded_slash_does_not() {
    let (mut origin, proxy) = setup_write_back(&[]);
    proxy.fetch_new(&origin, "/a%2Bb", 100);
    origin.stop();
    let file = proxy.write_new("/a+b", 100);
    proxy.get("/a%2Bb").assert_serves(&file);
    proxy.delete("/a%2Bb").assert_status(202);
    proxy.get("/a+b").assert_status(404);
    let files = ["/c/d", "/c%2Fd"].map(|path| (path, proxy.write_new(path, 100)));
    origin.start_again();
    proxy.await_delivery();
    assert!(!proxy.holds("/a%2Bb"));
    files.iter().for_each(|(path, file)| origin.assert_has(path, file));
}
