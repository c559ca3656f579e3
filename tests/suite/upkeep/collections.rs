//! A folder is pinned whole, and offline it answers as its origin did.

use crate::support::*;

/// An origin with pages and no WebDAV.
fn setup_site(flags: &[&str]) -> (Origin, Proxy) {
    let (origin, proxy) = setup_admin(flags);
    origin.script_all(|request, reply| {
        if request.method == "PROPFIND" {
            reply.empty(405);
        }
    });
    (origin, proxy)
}

fn page(origin: &Origin, path: &str, html: &str) {
    origin.put(path, File::holding(html.as_bytes()).with("Content-Type", "text/html"));
}

fn redirect(origin: &Origin, path: &str, location: &'static str) {
    origin.script(path, move |request, reply| {
        if request.method != "PROPFIND" {
            reply.redirect(302, location);
        }
    });
}

fn files<const N: usize>(origin: &Origin, paths: [&'static str; N]) -> [(&'static str, File); N] {
    paths.map(|path| (path, origin.put(path, File::new(100))))
}

#[track_caller]
fn assert_serves_all(proxy: &Proxy, files: &[(&str, File)]) {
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
    for forwards_files in [true, false] {
        let (mut origin, proxy) = setup_site(&[]);
        redirect(&origin, "/latest/", "/v2/");
        if forwards_files {
            redirect(&origin, "/latest/a.txt", "/v2/a.txt");
        }
        page(&origin, "/v2/", "<a href=a.txt></a><a href=b.txt></a>");
        let all = files(&origin, ["/v2/a.txt", "/v2/b.txt"]);
        proxy.pin_all(&["/latest/"]);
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
    origin.script("/d/", |request, reply| {
        if request.method == "PROPFIND" {
            reply.empty(207);
            reply.body(
                "<multistatus xmlns='DAV:'><response><href>/d/old</href><propstat><prop><resourcetype/>\
                <getcontentlength>100</getcontentlength></prop><status>HTTP/1.1 200 OK</status>\
                </propstat></response></multistatus>",
            );
        }
    });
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
