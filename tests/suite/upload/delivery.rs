//! A write is delivered when the origin shows it, whatever its answers say.

use crate::support::*;

#[test]
fn a_success_that_stored_nothing_keeps_the_write() {
    for has_old in [false, true] {
        let (origin, proxy) = setup_write_back(&[]);
        if has_old {
            origin.put("/a", File::new(100));
        }
        origin.refuse("PUT", "/a", 201);
        let mine = proxy.write_new("/a", 100);
        proxy.await_parking("the origin agreed, but");
        proxy.get("/a").assert_serves(&mine);
    }
}

#[test]
fn an_origin_with_no_route_for_head_gets_its_writes_and_deletions() {
    let (origin, proxy) = setup_write_back(&[]);
    for path in ["/a", "/b"] {
        origin.put(path, File::new(100));
        origin.refuse("HEAD", path, 404);
    }
    proxy.delete("/a").assert_status(202);
    let mine = proxy.write_new("/b", 200);
    proxy.await_delivery();
    assert!(origin.file("/a").is_none());
    origin.assert_has("/b", &mine);
}

#[test]
fn an_origin_that_redirects_its_reads_still_gets_conflict_checks() {
    let ((origin, proxy), store) = (setup_write_back(&[]), Origin::start());
    let (old, url) = (store.put("/blob", File::new(100)), store.url("/blob"));
    origin.script("/a", move |request, reply| {
        if request.method != "PUT" {
            reply.redirect(302, &url);
        }
    });
    proxy.get("/a").assert_serves(&old);
    store.put("/blob", File::new(100));
    proxy.write_new("/a", 200);
    proxy.await_parking("conflict");
    assert!(origin.requests_by("PUT").is_empty());
}

#[test]
fn a_try_that_lands_after_a_later_write_is_noticed_and_undone() {
    for is_superseded_first in [true, false] {
        let (origin, proxy) = setup_write_back(&[]);
        origin.script("/a", |request, reply| {
            if request.method == "PUT" && request.body.len() == 100 {
                reply.empty(504);
            }
        });
        let early = proxy.write_new("/a", 100);
        eventually("a try", || !origin.requests_by("PUT").is_empty());
        if !is_superseded_first {
            eventually("another", || origin.requests_by("PUT").len() > 1);
            origin.clear_scripts();
            proxy.await_delivery();
        }
        let late = proxy.write_new("/a", 200);
        proxy.await_delivery();
        origin.assert_has("/a", &late);
        origin.put("/a", File::holding(&early.all()));
        proxy.get("/a").assert_serves(&late);
        eventually("the later write to be sent again", || origin.file("/a").unwrap().size == 200);
    }
}

#[test]
fn a_cut_off_upload_of_our_own_is_no_conflict_and_costs_a_patched_object_nothing() {
    for (left, is_superseded) in
        [(Some(0), false), (Some(70_000), false), (Some(70_000), true), (None, false)]
    {
        let (origin, mut proxy) = setup_write_back(&[]);
        let old = origin.put("/a", File::new(20 * BLOCK));
        origin.refuse("PUT", "/a", 500);
        let sent = proxy.write_into("/a", &old, 0, 5);
        eventually("a try", || !origin.requests_by("PUT").is_empty());
        proxy.cli(&["purge", "--to", "0"]);
        proxy.stop();
        let launch = proxy.launch.clone();
        let offline = launch.clone().flags(&["--offline"]).start();
        let newest = if is_superseded { offline.write_new("/a", BLOCK) } else { sent.clone() };
        drop(offline);
        match left {
            Some(length) => drop(origin.put("/a", File::holding(&sent.bytes(0..length)))),
            None => origin.remove("/a"),
        }
        origin.clear_scripts();
        launch.start().await_delivery();
        origin.assert_has("/a", &newest);
    }
}

#[test]
fn a_shorter_version_with_other_bytes_is_still_a_conflict() {
    let (origin, proxy) = setup_write_back(&[]);
    origin.refuse("PUT", "/a", 500);
    proxy.write_new("/a", 5 * BLOCK);
    eventually("a try", || !origin.requests_by("PUT").is_empty());
    let theirs = origin.put("/a", File::new(BLOCK));
    proxy.await_parking("conflict");
    origin.assert_has("/a", &theirs);
}

#[test]
fn the_last_whole_copy_of_a_patched_object_outlasts_purge_and_overwrite() {
    let (mut origin, proxy) = setup_write_back(&[]);
    let old = proxy.fetch_new(&origin, "/a", 5 * BLOCK);
    origin.stop();
    let mine = proxy.write_into("/a", &old, 0, 5);
    origin.put("/a", File::new(100));
    origin.start_again();
    proxy.await_parking("conflict");
    proxy.cli(&["purge", "--to", "0"]);
    proxy.cli(&["uploads", "overwrite", "/a"]);
    proxy.await_delivery();
    origin.assert_has("/a", &mine);
}

#[test]
fn a_refusal_that_may_pass_is_tried_again_by_itself() {
    let (origin, proxy) = setup_write_back(&[]);
    let is_first_put = |request: &Request, tried: &std::sync::OnceLock<()>| {
        request.method == "PUT" && tried.set(()).is_ok()
    };
    for (path, retry_after, body) in [("/a", Some("0"), ""), ("/b", None, "Daily Quota exceeded")] {
        let tried = std::sync::OnceLock::new();
        origin.script(path, move |request, reply| {
            if is_first_put(request, &tried) {
                reply.empty(403);
                reply.body(body);
                retry_after.into_iter().for_each(|wait| reply.headers.set("Retry-After", wait));
            }
        });
        let file = proxy.write_new(path, 100);
        proxy.await_delivery();
        origin.assert_has(path, &file);
    }
}

#[test]
fn a_parked_upload_gets_a_try_at_each_start() {
    let (origin, mut proxy) = setup_write_back(&[]);
    origin.refuse("PUT", "/a", 403);
    let file = proxy.write_new("/a", 100);
    proxy.await_parking("403");
    origin.clear_scripts();
    proxy.restart();
    proxy.await_delivery();
    origin.assert_has("/a", &file);
}

#[test]
fn a_try_that_was_turned_away_explains_neither_a_shorter_version_nor_none() {
    for is_deleted in [false, true] {
        let (origin, proxy) = setup_write_back(&[]);
        proxy.fetch_new(&origin, "/a", 100);
        origin.refuse("PUT", "/a", 503);
        let mine = proxy.write_new("/a", 1000);
        eventually("a try", || !origin.requests_by("PUT").is_empty());
        match is_deleted {
            true => origin.remove("/a"),
            false => drop(origin.put("/a", File::holding(&mine.bytes(0..600)))),
        }
        proxy.await_parking("conflict");
    }
}

#[test]
fn an_upload_goes_on_when_another_has_just_made_its_collection() {
    let (origin, proxy) = setup_write_back(&[]);
    let made = std::sync::OnceLock::new();
    origin.script_all(move |request, reply| match &*request.method {
        "MKCOL" => reply.empty(*made.get_or_init(|| 405)),
        "PUT" if made.get().is_none() => reply.empty(409),
        _ => {}
    });
    let mine = proxy.write_new("/new/a", 100);
    proxy.await_delivery();
    origin.assert_has("/new/a", &mine);
}

#[test]
fn a_patch_of_an_object_that_the_cache_cannot_hold_is_refused() {
    let (origin, proxy) = setup_write_back(&["--max-size", "8MiB"]);
    origin.put("/a", File::new(9 * MIB));
    proxy.patch("/a", 0, b"new").assert_problem(507);
}
