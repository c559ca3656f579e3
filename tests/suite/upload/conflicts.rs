//! Uploads that meet another writer, a refusal or silence, and what an operator does then.

use crate::support::*;

#[test]
fn a_conflict_keeps_both_sides_until_the_operator_decides() {
    for ignores_conditions in [false, true] {
        let (origin, mut proxy) = setup_write_back(&[]);
        if ignores_conditions {
            origin.ignore_conditions();
        }
        let [(_, mine), (theirs, _)] = ["/mine", "/theirs"].map(|path| {
            proxy.fetch_new(&origin, path, BLOCK);
            (origin.put(path, File::new(BLOCK)), proxy.write_new(path, BLOCK))
        });
        assert_eq!(proxy.parked().len(), 2);
        proxy.restart();
        proxy.cli(&["uploads", "retry"]);
        assert_eq!(proxy.launch.run(&["uploads", "wait"]).code, Some(1));
        assert!(proxy.cli(&["uploads", "list"]).contains("conflict"));
        assert_eq!(proxy.sample("rangecache_uploads_parked"), 2.0);
        assert_eq!(proxy.admin().get("/healthz").to_json()["status"], "degraded");
        assert!(origin.requests_by("PUT").is_empty());
        proxy.get("/mine").assert_serves(&mine);

        proxy.cli(&["uploads", "overwrite", "/mine"]);
        proxy.cli(&["uploads", "wait", "/mine"]);
        proxy.cli(&["uploads", "discard", "/theirs"]);
        proxy.launch.run(&["uploads", "discard", "/theirs"]).assert_fails(1);
        origin.assert_has("/mine", &mine);
        proxy.get("/theirs").assert_serves(&theirs);
        assert_eq!(proxy.health()["status"], "ok");
    }
}

#[test]
fn a_write_made_blind_replaces_only_what_is_older() {
    let (mut origin, mut proxy) = setup_write_back(&[]);
    origin.stop();
    origin.put("/older", File::new(100));
    let later = File::new(100).with("Last-Modified", "Thu, 01 Jan 2099 00:00:00 GMT");
    origin.put("/newer", later.clone());
    let [mine, _] = ["/older", "/newer"].map(|path| proxy.write_new(path, 100));
    eventually("both to fail", || proxy.uploads().iter().all(|upload| upload["failures"] != 0));
    origin.start_again();
    proxy.await_parking("conflict");
    origin.assert_has("/older", &mine);
    origin.assert_has("/newer", &later);
    proxy.stop();
    assert!(proxy.log().contains("an upload failed") && proxy.log().contains("delivered"));
}

#[test]
fn overwrite_works_where_the_origin_fails_every_condition() {
    let (origin, proxy) = setup_write_back(&[]);
    proxy.fetch_new(&origin, "/a", 100);
    origin.script("/a", |request, reply| {
        if request.header("If-Match").is_some() {
            reply.empty(412);
        }
    });
    let mine = proxy.write_new("/a", 200);
    proxy.await_parking("conflict");
    proxy.cli(&["uploads", "overwrite", "/a"]);
    proxy.await_delivery();
    origin.assert_has("/a", &mine);
}

#[test]
fn a_refused_upload_is_parked_exported_and_retried() {
    let (origin, mut proxy) = setup_write_back(&[]);
    origin.refuse("PUT", "/a", 403);
    let (mine, copy) = (proxy.write_new("/a", 3 * BLOCK), proxy.launch.path("copy"));
    proxy.await_parking("403");
    assert_eq!(proxy.sample("rangecache_upload_failures_total"), 1.0);
    proxy.stop();
    assert_eq!(proxy.cli_json(&["uploads", "list"])["uploads"][0]["state"], "parked");
    proxy.cli(&["uploads", "export", "/a", &copy]);
    proxy.launch.run(&["uploads", "export", "/a", &copy]).assert_fails(1);
    assert!(std::fs::read(copy).unwrap() == mine.all());
    proxy.start_again();
    proxy.await_parking("403");
    origin.clear_scripts();
    proxy.cli(&["uploads", "retry", "/a"]);
    proxy.cli(&["uploads", "wait"]);
    origin.assert_has("/a", &mine);
    eventually("the count", || proxy.sample("rangecache_uploads_delivered_total") == 1.0);
}

#[test]
fn an_upload_whose_answer_was_lost_is_no_conflict() {
    for (patches, is_superseded) in [(false, false), (false, true), (true, false), (true, true)] {
        let (origin, mut proxy) = setup_write_back(&[]);
        let old = proxy.fetch_new(&origin, "/a", 3 * BLOCK);
        let gate = origin.hold_puts("/a");
        let write = |file: &File, start| match patches {
            true => proxy.write_into("/a", file, start, 100),
            false => proxy.write_new("/a", 3 * BLOCK),
        };
        let mut newest = write(&old, 0);
        gate.wait_until_reached();
        if is_superseded {
            newest = write(&newest, BLOCK);
        }
        proxy.kill();
        gate.open();
        proxy.start_again();
        proxy.await_delivery();
        origin.assert_has("/a", &newest);
        proxy.get("/a").assert_serves(&newest);
        assert_eq!(origin.requests_by("PUT").len(), 1 + usize::from(is_superseded));
    }
}
