//! A folder is pinned whole, and offline it answers as its origin did.

use crate::support::*;

/// An origin with pages and no WebDAV.
pub(super) fn setup_site(flags: &[&str]) -> (Origin, Proxy) {
    let (origin, proxy) = setup_admin(flags);
    origin.script_all(|request, reply| {
        if request.method == "PROPFIND" {
            reply.empty(405);
        }
    });
    (origin, proxy)
}

pub(super) fn page(origin: &Origin, path: &str, html: &str) {
    origin.put(path, File::holding(html.as_bytes()).with("Content-Type", "text/html"));
}

fn redirect(origin: &Origin, path: &str, location: &'static str) {
    origin.script(path, move |request, reply| {
        if request.method != "PROPFIND" {
            reply.redirect(302, location);
        }
    });
}

/// Makes `/d/` a collection with one file.
fn list_by_webdav(origin: &Origin, href: &'static str) {
    origin.script("/d/", move |request, reply| {
        if request.method == "PROPFIND" {
            reply.empty(207);
            reply.body(format!(
                "<multistatus xmlns='DAV:'><response><href>{href}</href><propstat><prop><resourcetype/>\
                <getcontentlength>100</getcontentlength></prop><status>HTTP/1.1 200 OK</status>\
                </propstat></response></multistatus>"
            ));
        }
    });
}

pub(super) fn files<const N: usize>(
    origin: &Origin,
    paths: [&'static str; N],
) -> [(&'static str, File); N] {
    paths.map(|path| (path, origin.put(path, File::new(100))))
}

#[track_caller]
pub(super) fn assert_serves_all(proxy: &Proxy, files: &[(&str, File)]) {
    for (path, file) in files {
        proxy.get(path).assert_serves(file);
    }
}

#[test]
fn what_a_page_embeds_is_pinned_with_it() {
    let (mut origin, proxy) = setup_site(&[]);
    let html = "<link rel=stylesheet href='a.css?v=2'><img src=i.png srcset='j.png 2x, k.png 3x'>\
        <video poster=p.jpg><source src=v/v.mp4></video><img src=/icons/outside.gif>";
    page(&origin, "/d/", html);
    let all = files(&origin, ["/d/i.png", "/d/j.png", "/d/k.png", "/d/p.jpg", "/d/v/v.mp4"]);
    let style = origin.put("/d/a.css", File::new(10));
    proxy.pin_all(&["/d/"]);
    assert!(origin.requests().iter().all(|request| request.target.starts_with("/d/")));
    origin.stop();
    assert_serves_all(&proxy, &all);
    proxy.get("/d/a.css?v=2").assert_serves(&style);
    proxy.get("/d/a.css").assert_status(502);
}

#[test]
fn a_link_to_a_folder_needs_no_final_slash() {
    let (mut origin, proxy) = setup_site(&[]);
    page(
        &origin,
        "/d/",
        "<a href=moved></a><a href=v1.2></a><a href=README></a><a href=about></a>",
    );
    redirect(&origin, "/d/moved", "/d/moved/");
    page(&origin, "/d/moved/", "<a href=a.txt></a><a href=b.bin></a>");
    for path in ["/d/v1.2", "/d/v1.2/"] {
        page(&origin, path, "<a href=/d/v1.2/c.txt></a>");
    }
    page(&origin, "/d/about", "an article");
    let all = files(&origin, ["/d/moved/a.txt", "/d/v1.2/c.txt", "/d/README", "/d/moved/b.bin"]);
    let count = |flags: &[&str]| {
        let dry_run = [&["prefetch", "--recursive", "--dry-run", "/d/"], flags].concat();
        proxy.cli_json(&dry_run)["jobs"][0]["total_objects"].clone()
    };
    assert_eq!([count(&[]), count(&["--include", "*.txt"])], [5, 2]);
    proxy.pin_all(&["/d/"]);
    origin.stop();
    assert_serves_all(&proxy, &all);
    assert_eq!(proxy.get("/d/about").body, b"an article");
    proxy.get("/d/moved").assert_header("Location", "/d/moved/");
    proxy.get("/d/moved/absent").assert_status(404);
}

#[test]
fn the_files_of_a_generated_index_cost_one_request_each() {
    let (origin, proxy) = setup_site(&[]);
    page(&origin, "/d/", "<title>Index of /d/</title><a href=0.0></a><a href=0.1></a>");
    files(&origin, ["/d/0.0", "/d/0.1"]);
    proxy.pin_all(&["/d/"]);
    assert_eq!(origin.requests().iter().filter(|request| request.target != "/d/").count(), 2);
}

#[test]
fn a_listing_leads_to_no_request_for_a_name_that_it_does_not_link_to() {
    let (origin, proxy) = setup_site(&[]);
    let listing = File::holding(b"<a href=a></a>").with("Content-Type", "text/html");
    origin.put("/d/", listing.without("Last-Modified"));
    files(&origin, ["/d/a"]);
    proxy.pin_all(&["/d/"]);
    assert!(origin.requests().iter().all(|request| ["/d/", "/d/a"].contains(&request.path())));
}

#[test]
fn a_dead_link_is_reported_and_does_not_stop_the_pin() {
    let (mut origin, proxy) = setup_site(&[]);
    page(&origin, "/d/", "<a href=a.txt></a><a href=dead.txt></a><a href=bare/></a>");
    let all = files(&origin, ["/d/a.txt"]);
    assert!(proxy.pin_all(&["/d/"]).contains("lacks 1 of"));
    origin.stop();
    assert_serves_all(&proxy, &all);
    proxy.get("/d/dead.txt").assert_status(404);
    proxy.get("/d/bare/unlisted").assert_status(502);
}

#[test]
fn a_root_that_redirects_is_answered_for_as_far_as_the_origin_showed() {
    for (root, forwards_files) in [("/latest/", true), ("/latest", true), ("/latest/", false)] {
        let (mut origin, proxy) = setup_site(&[]);
        redirect(&origin, "/latest", "/v2/");
        redirect(&origin, "/latest/", "/v2/");
        if forwards_files {
            redirect(&origin, "/latest/a.txt", "/v2/a.txt");
        }
        page(&origin, "/v2/", "<a href=a.txt></a><a href=b.txt></a>");
        let all = files(&origin, ["/v2/a.txt", "/v2/b.txt"]);
        proxy.pin_all(&[root]);
        origin.stop();
        assert_serves_all(&proxy, &all);
        proxy.get("/latest/").assert_header("Location", "/v2/");
        let answer = proxy.get("/latest/b.txt");
        let expected = if forwards_files { (307, Some("/v2/b.txt")) } else { (502, None) };
        assert_eq!((answer.status, answer.header("Location")), expected);
    }
}

#[test]
fn patterns_that_leave_nothing_are_refused_and_spoil_no_pin() {
    let (mut origin, proxy) = setup_site(&[]);
    page(&origin, "/d/", "<a href=a.txt></a>");
    let all = files(&origin, ["/d/a.txt"]);
    let mistyped = ["pin", "--recursive", "/d/", "--include", "*.text"];
    assert!(proxy.launch.run(&mistyped).assert_fails(1).contains("such as a.txt"));
    assert_eq!(proxy.cli_json(&["stats"])["pins"], 0);
    proxy.pin_all(&["/d/"]);
    proxy.launch.run(&mistyped).assert_fails(1);
    proxy.cli(&["purge", "--to", "0"]);
    origin.stop();
    assert_serves_all(&proxy, &all);
}

#[test]
fn an_ignored_query_finds_a_member() {
    let (mut origin, proxy) = setup_site(&["--ignore-query", "t"]);
    page(&origin, "/d/", "<a href=a.txt></a>");
    let [(_, file)] = files(&origin, ["/d/a.txt"]);
    proxy.pin_all(&["/d/"]);
    origin.stop();
    proxy.get("/d/?t=5").assert_status(200);
    proxy.get("/d/a.txt?t=5").assert_serves(&file);
}

#[test]
fn an_unfinished_collection_is_one_row_too() {
    let (origin, proxy) = setup_site(&[]);
    page(&origin, "/d/", "<a href=a.txt></a><a href=film.mp4></a>");
    files(&origin, ["/d/a.txt"]);
    origin.put("/d/film.mp4", File::new(MIB));
    let gate = origin.hold_after("/d/film.mp4", 1, 8 * BLOCK);
    proxy.cli(&["pin", "/d/a.txt"]);
    let asked = serde_json::json!({"objects": ["/d/"], "recursive": {}});
    let job = format!("/v1/jobs/{}", proxy.api_post("/v1/pins", asked).to_json()["jobs"][0]["id"]);
    proxy.wait_for_job(&job, |job| job["done_bytes"].as_u64() > Some(BLOCK));
    assert_eq!(proxy.listed(&["--pinned"]), ["/d/a.txt"]);
    gate.open();
    proxy.wait_for_job(&job, |job| job["state"] == "done");
    let in_collection = |name| proxy.cli_json(&["ls", name])["objects"][0]["in_collection"].clone();
    assert_eq!([in_collection("film.mp4"), in_collection("a.txt")], [true, false]);
    assert!(proxy.cli(&["stats"]).contains("2 pins"));
}

#[test]
fn unsent_writes_are_laid_over_a_pinned_folder() {
    let (mut origin, proxy) = setup_write_back(&[]);
    list_by_webdav(&origin, "/d/old");
    let old = origin.put("/d/old", File::new(100));
    proxy.pin_all(&["/d/"]);
    origin.stop();
    for written in ["/elsewhere", "/d/new"] {
        let new = proxy.write_new(written, 100);
        proxy.get(written).assert_serves(&new);
        proxy.get("/d/old").assert_serves(&old);
        proxy.get("/d/absent").assert_status(404);
        let listing = proxy.request("PROPFIND", "/d/").header("Depth", "1").send();
        let listing = String::from_utf8_lossy(&listing.assert_status(207).body);
        assert!(listing.contains("/d/old"), "{listing}");
        assert_eq!(listing.contains("/d/new"), written == "/d/new", "{listing}");
    }
}

#[test]
fn a_file_that_a_client_finds_changed_is_pinned_anew_and_never_served_as_a_mix() {
    let (mut origin, mut proxy) = setup_site(&[]);
    page(&origin, "/d/", "<a href=film.mp4></a>");
    let old = origin.put("/d/film.mp4", File::new(4 * MIB));
    proxy.pin_all(&["/d/"]);
    let new = origin.put("/d/film.mp4", File::new(4 * MIB));
    origin.script("/d/film.mp4", |request, reply| {
        if request.header("User-Agent").is_some_and(|agent| agent.starts_with("rangecache")) {
            reply.empty(503);
        }
    });
    let start = proxy.ask("/d/film.mp4").header("Cache-Control", "no-cache").span(0..100).send();
    start.assert_part(&new, 0..100);
    eventually("fetching it to fail", || {
        proxy.api("GET", "/v1/pins").send().to_json()["pins"][0]["error"].is_string()
    });
    proxy.read("/d/film.mp4", 0..100).assert_part(&new, 0..100);
    origin.stop();
    for span in [0..100, 3 * MIB..4 * MIB, 0..100] {
        proxy.read("/d/film.mp4", span.clone()).assert_part(&old, span);
    }

    origin.clear_scripts();
    origin.start_again();
    proxy.restart();
    eventually("the new film", || proxy.cli_json(&["ls", "film"])["total"] == 1);
    proxy.cli(&["purge", "--to", "0"]);
    origin.stop();
    proxy.get("/d/film.mp4").assert_serves(&new);
}

#[test]
fn a_remembered_404_does_not_outweigh_a_pin() {
    let (mut origin, proxy) = setup_site(&["--not-found-max-age", "1h"]);
    page(&origin, "/d/", "<a href=a.txt></a>");
    let all = files(&origin, ["/d/a.txt", "/single"]);
    proxy.cli(&["pin", "/single"]);
    proxy.pin_all(&["/d/"]);
    origin.script_all(|_, reply| reply.empty(404));
    let ask = |path| proxy.ask(path).header("Cache-Control", "no-cache").send();
    for path in ["/d/", "/d/a.txt", "/single"] {
        ask(path).assert_status(404);
    }
    origin.stop();
    assert_serves_all(&proxy, &all);
    ask("/d/").assert_status(200);
}

#[test]
fn a_signed_link_is_pinned_only_for_those_who_have_it() {
    const SIGNED: &str = "?X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential=K&X-Amz-Date=20300101T000000Z\
        &X-Amz-Expires=3600&X-Amz-Signature=abc";
    let (mut origin, proxy) = setup_site(&[]);
    origin.put("/a.m3u8", File::holding(format!("#EXTM3U\n#EXTINF:1,\na.ts{SIGNED}\n").as_bytes()));
    let segment = origin.put("/a.ts", File::new(100));
    proxy.pin_all(&[&format!("/a.m3u8{SIGNED}")]);
    origin.stop();
    proxy.get(&format!("/a.m3u8{SIGNED}")).assert_status(200);
    proxy.get(&format!("/a.ts{SIGNED}")).assert_serves(&segment);
    for target in ["/a.m3u8", "/a.ts", &format!("/a.ts{SIGNED}0")] {
        proxy.get(target).assert_status(502);
    }
}

#[test]
fn nothing_is_called_absent_where_an_index_file_hides_the_listing() {
    let (mut origin, proxy) = setup_site(&[]);
    page(&origin, "/d/", "<title>Index of /d/</title><a href=site/></a>");
    for path in ["/d/site/", "/d/site/index.html"] {
        page(&origin, path, "<a href=data/></a>");
    }
    page(&origin, "/d/site/data/", "<title>Index of /d/site/data/</title>");
    assert!(proxy.pin_all(&["/d/"]).contains("index.html hides"));
    origin.stop();
    for (name, status) in [
        ("site/index.html", 200),
        ("site/unlinked", 502),
        ("site/a/b", 502),
        ("site/data/a", 404),
        ("a", 404),
    ] {
        assert_eq!(proxy.get(&format!("/d/{name}")).status, status, "{name}");
    }
}

#[test]
fn a_collection_takes_the_place_of_the_pin_of_its_root() {
    let (origin, proxy) = setup_site(&[]);
    page(&origin, "/d/", "<a href=a.txt></a>");
    files(&origin, ["/d/a.txt"]);
    assert!(proxy.cli(&["pin", "/d/"]).contains("--recursive"));
    let list = proxy.launch.path("list");
    std::fs::write(&list, "\u{feff}/d/\r\n\u{feff}'/d/'\r\n").unwrap();
    proxy.pin_all(&["--from", &list]);
    assert_eq!(proxy.cli_json(&["stats"])["pins"], 1);
    proxy.cli(&["unpin", "/d"]);
    assert_eq!(proxy.cli_json(&["stats"])["pins"], 0);
}

#[test]
fn a_collection_that_does_not_fit_is_refused_as_a_whole() {
    let (origin, proxy) = setup_site(&["--max-size", "16MiB"]);
    page(&origin, "/d/", "<a href=a.bin></a><a href=b.bin></a>");
    for path in ["/d/a.bin", "/d/b.bin"] {
        origin.put(path, File::new(9 * MIB));
    }
    let refusal = proxy.launch.run(&["pin", "--recursive", "/d/"]).assert_fails(1);
    assert!(refusal.starts_with("error: /d/: it has at least 18"), "{refusal}");
    assert_eq!(proxy.cli_json(&["stats"])["pins"], 0);
}

#[test]
fn a_listing_whose_names_are_not_escaped_is_understood() {
    let (mut origin, proxy) = setup_admin(&[]);
    list_by_webdav(&origin, "/d/a%20b");
    let all = files(&origin, ["/d/a%2520b"]);
    proxy.pin_all(&["/d/"]);
    origin.stop();
    assert_serves_all(&proxy, &all);
}

#[test]
fn a_stale_file_does_not_pass_for_an_update() {
    let (origin, proxy) = setup_site(&["--stale-if-error", "1h"]);
    page(&origin, "/d/", "<a href=a.txt></a>");
    files(&origin, ["/d/a.txt"]);
    proxy.pin_all(&["/d/"]);
    origin.script("/d/a.txt", |_, reply| reply.empty(503));
    let failure = proxy.launch.run(&["pin", "--recursive", "/d/"]).assert_fails(1);
    assert!(failure.contains("503") && failure.contains("tried again"), "{failure}");
}

#[test]
fn an_origin_that_is_only_busy_is_not_said_to_lack_a_name() {
    let (origin, proxy) = setup_site(&[]);
    page(&origin, "/d/", "<a href=a.txt></a>");
    let all = files(&origin, ["/d/a.txt"]);
    proxy.pin_all(&["/d/"]);
    origin.script_all(|_, reply| reply.empty(429));
    assert_serves_all(&proxy, &all);
    proxy.get("/d/new.txt").assert_status(429);
}

#[test]
fn one_changed_file_costs_the_collection_no_other() {
    let (mut origin, proxy) = setup_admin(&[]);
    list_by_webdav(&origin, "/d/a");
    files(&origin, ["/d/a"]);
    proxy.pin_all(&["/d/"]);
    origin.clear_scripts();
    page(&origin, "/d/", "Down for maintenance <img src=logo.png>");
    let new = origin.put("/d/a", File::new(333));
    let calls = origin.calls();
    proxy.ask("/d/a").header("Cache-Control", "no-cache").send().assert_serves(&new);
    eventually("the new file to be pinned", || {
        proxy.api("GET", "/v1/pins").send().to_json()["pins"][0]["bytes"] == 333
    });
    assert!(origin.requests()[calls..].iter().all(|request| request.target == "/d/a"));
    proxy.cli(&["purge", "--to", "0"]);
    origin.stop();
    proxy.get("/d/a").assert_serves(&new);
    let listing = proxy.request("PROPFIND", "/d/").header("Depth", "1").send();
    assert!(String::from_utf8_lossy(&listing.body).contains(">333<"));
}

#[test]
fn offline_a_pinned_page_is_one_version_however_it_is_asked_for() {
    let (mut origin, mut proxy) = setup_site(&[]);
    let publish = |html: &str| {
        let file = File::holding(html.as_bytes()).with("Content-Type", "text/html");
        origin.put("/d/", file.with("Cache-Control", "max-age=0"))
    };
    let pinned = publish("<a href=a.txt></a>");
    files(&origin, ["/d/a.txt"]);
    proxy.pin_all(&["/d/"]);
    let later = publish("<a href=another.txt></a>");
    proxy.get("/d/").assert_serves(&later);
    origin.stop();
    for _ in ["unreachable", "offline"] {
        proxy.ask("/d/").header("Cookie", "a=b").send().assert_serves(&pinned);
        proxy
            .ask("/d/")
            .header("If-Modified-Since", later.last_modified())
            .send()
            .assert_serves(&pinned);
        proxy.head("/d/").assert_header("ETag", pinned.etag());
        proxy.read("/d/", 0..5).assert_part(&pinned, 0..5);
        proxy.stop();
        proxy = proxy.launch.clone().env("RANGECACHE_OFFLINE", "true").start();
    }
}
