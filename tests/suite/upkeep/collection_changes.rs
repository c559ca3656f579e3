//! A pinned collection stays of one piece while its origin changes and its files rot.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::collections::{assert_serves_all, files, page, setup_site};
use crate::support::*;

fn soon_stale(size: u64) -> File {
    File::new(size).with("Cache-Control", "max-age=0")
}

/// The origin refuses the cache's own requests, so that no pin can follow a change.
fn refuse_upkeep(origin: &Origin) {
    origin.script_all(|request, reply| {
        if request.header("User-Agent").is_some_and(|agent| agent.starts_with("rangecache")) {
            reply.empty(503);
        }
    });
}

/// All of the damage is found before any is mended.
fn rot_every_file(proxy: &mut Proxy) {
    proxy.stop();
    proxy.rot_a_block();
    proxy.launch.run(&["check", "--data"]).assert_fails(1);
    proxy.start_again();
}

fn first_pin(proxy: &Proxy) -> serde_json::Value {
    proxy.api("GET", "/v1/pins").send().to_json()["pins"][0].take()
}

/// Makes a folder a WebDAV collection. Its files have 100 bytes.
fn list(origin: &Origin, folder: &str, hrefs: &'static [&'static str]) {
    let describe = |href: &&str| {
        let facts = match href.ends_with('/') {
            true => "<resourcetype><collection/></resourcetype>",
            false => "<resourcetype/><getcontentlength>100</getcontentlength>",
        };
        format!(
            "<response><href>{href}</href><propstat><prop>{facts}</prop>\
            <status>HTTP/1.1 200 OK</status></propstat></response>"
        )
    };
    origin.script(folder, move |request, reply| {
        if request.method == "PROPFIND" {
            let members: String = hrefs.iter().map(describe).collect();
            reply.empty(207);
            reply.body(format!("<multistatus xmlns='DAV:'>{members}</multistatus>"));
        }
    });
}

fn listing(proxy: &Proxy, path: &str) -> String {
    let answer = proxy.request("PROPFIND", path).header("Depth", "1").send();
    String::from_utf8(answer.assert_status(207).body.clone()).unwrap()
}

/// An encrypted film of two segments, each with `size` bytes.
fn publish_film(origin: &Origin, size: u64) -> [(&'static str, File); 4] {
    publish_film_with(origin, size, ("Cache-Control", "max-age=0"))
}

fn publish_film_with(
    origin: &Origin,
    size: u64,
    (name, value): (&str, &str),
) -> [(&'static str, File); 4] {
    let playlist = format!(
        "#EXTM3U\n#EXT-X-TARGETDURATION:{size}\n#EXT-X-KEY:METHOD=AES-128,URI=\"k\"\n\
        #EXTINF:1,\na.ts\n#EXTINF:1,\nb.ts\n#EXT-X-ENDLIST\n"
    );
    let playlist = File::holding(playlist.as_bytes()).with("Cache-Control", "max-age=0");
    [
        ("/f.m3u8", playlist),
        ("/k", soon_stale(16)),
        ("/a.ts", soon_stale(size)),
        ("/b.ts", soon_stale(size)),
    ]
    .map(|(path, file)| (path, origin.put(path, file.with(name, value))))
}

#[test]
fn a_film_that_is_published_again_is_the_old_one_until_the_new_one_is_whole() {
    let plain = ("Cache-Control", "max-age=0");
    let lenient = ("Cache-Control", "max-age=0, stale-while-revalidate=600");
    let varying = ("Vary", "Accept-Encoding");
    let any = ("Accept", "*/*");
    for (before, after, (name, value)) in [
        (plain, plain, any),
        (plain, plain, ("Cookie", "theme=dark")),
        (plain, lenient, any),
        (plain, ("Content-Type", "video/mp2t"), any),
        (varying, varying, ("Accept-Encoding", "gzip")),
    ] {
        let (mut origin, mut proxy) = setup_admin(&[]);
        let watch = |proxy: &Proxy, film: &[(&str, File)]| {
            for (path, file) in film {
                proxy.ask(path).header(name, value).send().assert_serves(file);
            }
        };
        let old = publish_film_with(&origin, 100, before);
        proxy.pin_all(&["/f.m3u8"]);
        let bytes = first_pin(&proxy)["bytes"].as_u64().unwrap();
        refuse_upkeep(&origin);
        let new = publish_film_with(&origin, 300, after);
        watch(&proxy, &new[..3]);
        eventually("following it to fail", || first_pin(&proxy)["error"].is_string());
        origin.stop();
        watch(&proxy, &old);

        origin.clear_scripts();
        origin.start_again();
        proxy.restart();
        eventually("the new film", || first_pin(&proxy)["bytes"] == bytes + 400);
        proxy.cli(&["purge", "--to", "0"]);
        origin.stop();
        watch(&proxy, &new);
    }
}

#[test]
fn a_rotten_segment_that_has_changed_brings_its_whole_film() {
    let (mut origin, mut proxy) = setup_admin(&[]);
    publish_film(&origin, 3 * BLOCK);
    proxy.pin_all(&["/f.m3u8"]);
    let bytes = first_pin(&proxy)["bytes"].as_u64().unwrap();
    let new = publish_film(&origin, 4 * BLOCK);
    rot_every_file(&mut proxy);
    eventually("the new film", || first_pin(&proxy)["bytes"] == bytes + 2 * BLOCK);
    origin.stop();
    assert_serves_all(&proxy, &new);
}

#[test]
fn a_file_is_mended_from_the_very_url_that_gave_it() {
    let (mut origin, mut proxy) = setup_site(&["--ignore-query", "token"]);
    page(&origin, "/d/", "<a href=a%2Bb.bin></a><img src=c.png?token=1>");
    let all = ["/d/a%2Bb.bin", "/d/c.png?token=1"].map(|target| {
        (target, origin.put(target.split('?').next().unwrap(), File::new(3 * BLOCK)))
    });
    origin.put("/d/a+b.bin", File::new(100));
    proxy.pin_all(&["/d/"]);
    let calls = origin.calls();
    rot_every_file(&mut proxy);
    eventually("the repair", || proxy.holds("/d/a%2Bb.bin") && proxy.holds("/d/c.png"));
    for request in &origin.requests()[calls..] {
        assert!(all.iter().any(|(target, _)| *target == request.target), "{}", request.target);
    }
    origin.stop();
    assert_serves_all(&proxy, &all);
}

#[test]
fn files_that_cannot_be_mended_hold_up_no_other() {
    let (origin, mut proxy) = setup_site(&["--prefetch-workers", "1"]);
    page(&origin, "/d/", "<a href=a.bin></a><a href=b.bin></a><a href=c.bin></a>");
    for path in ["/d/a.bin", "/d/b.bin", "/d/c.bin"] {
        origin.put(path, File::new(3 * BLOCK));
    }
    proxy.pin_all(&["/d/"]);
    origin.remove("/d/a.bin");
    origin.refuse("GET", "/d/b.bin", 500);
    rot_every_file(&mut proxy);
    eventually("the repair", || proxy.holds("/d/c.bin"));
    eventually("the cause", || first_pin(&proxy)["error"].to_string().contains("/d/b.bin"));
}

#[test]
fn without_the_origin_a_redirect_leads_where_it_did_for_the_pin() {
    for rule in ["max-age=0", "max-age=3600"] {
        let (mut origin, proxy) = setup_site(&[]);
        page(&origin, "/v1/", "<a href=a.txt></a>");
        files(&origin, ["/v1/a.txt"]);
        forward_latest(&origin, "v1", rule);
        proxy.pin_all(&["/latest/"]);
        forward_latest(&origin, "v2", rule);
        for name in ["", "a.txt"] {
            let later = proxy.get(&format!("/latest/{name}"));
            later.assert_header("Location", &format!("/v2/{name}"));
        }
        origin.stop();
        for name in ["", "a.txt"] {
            let pinned = proxy.get(&format!("/latest/{name}"));
            pinned.assert_header("Location", &format!("/v1/{name}"));
        }
    }
}

#[test]
fn a_folder_is_listed_by_the_latest_walk_that_looked_into_it() {
    let (mut origin, proxy) = setup_admin(&[]);
    files(&origin, ["/top", "/d/sub/old", "/d/sub/new"]);
    origin.put("/d/a", soon_stale(100));
    list(&origin, "/", &["/top", "/d/"]);
    list(&origin, "/d/", &["/d/a", "/d/sub/"]);
    list(&origin, "/d/sub/", &["/d/sub/old"]);
    proxy.pin_all(&["/d/"]);
    list(&origin, "/d/sub/", &["/d/sub/old", "/d/sub/new"]);
    proxy.pin_all(&["/d/sub/"]);
    proxy.pin_all(&["/", "--exclude", "d"]);
    let changed = origin.put("/d/a", soon_stale(333));
    proxy.get("/d/a").assert_serves(&changed);
    eventually("the changed file to be pinned", || proxy.listed(&["/d/a"]).len() == 1);
    origin.stop();
    assert!(listing(&proxy, "/d/sub/").contains("/d/sub/new"));
    assert!(listing(&proxy, "/d/").contains(">333<"));
}

#[test]
fn a_listing_describes_the_version_that_is_served() {
    for (rule, size) in [("max-age=0", 333), ("no-cache", 100)] {
        let (mut origin, proxy) = setup_admin(&[]);
        origin.put("/d/a", soon_stale(100));
        list(&origin, "/d/", &["/d/a"]);
        proxy.pin_all(&["/d/"]);
        refuse_upkeep(&origin);
        let later = origin.put("/d/a", File::new(333).with("Cache-Control", rule));
        proxy.get("/d/a").assert_serves(&later);
        eventually("fetching it to fail", || first_pin(&proxy)["error"].is_string());
        origin.script_all(|_, reply| reply.empty(503));
        origin.script("/d/", |_, reply| reply.empty(503));
        for _ in ["failing", "unreachable"] {
            assert_eq!(proxy.get("/d/a").assert_status(200).body.len(), size, "{rule}");
            for path in ["/d/", "/d/a"] {
                assert!(listing(&proxy, path).contains(&format!(">{size}<")), "{rule} {path}");
            }
            origin.stop();
        }
    }
}

/// `/latest/` leads to this folder, except for a client that names a language.
fn forward_latest(origin: &Origin, version: &'static str, rule: &'static str) {
    origin.script_all(move |request, reply| {
        if let Some(name) = request.target.strip_prefix("/latest/").filter(|name| *name != "sums")
            && request.method != "PROPFIND"
        {
            let language = request.header("Accept-Language");
            reply.redirect(301, &format!("/{}/{name}", language.unwrap_or(version)));
            reply.headers.set("Cache-Control", rule);
            reply.headers.set("ETag", format!("\"{version}\""));
            reply.headers.set("Vary", "Accept-Language, Origin");
        }
    });
}

#[test]
fn a_pinned_redirect_displaces_nothing_that_is_more_particular() {
    let (mut origin, proxy) = setup_site(&[]);
    page(
        &origin,
        "/v1/",
        "<a href=a.txt></a><a href=b.txt></a><a href=c%2B.txt></a><a href=sums></a>",
    );
    files(&origin, ["/v1/a.txt", "/v1/b.txt", "/v1/c%2B.txt", "/v1/sums", "/v2/a.txt", "/v2/new"]);
    let sums = origin.put("/latest/sums", soon_stale(100));
    forward_latest(&origin, "v1", "max-age=3600");
    proxy.pin_all(&["/latest/"]);
    let check = |leads: &[(&str, &str)]| {
        for (name, location) in leads {
            proxy.get(&format!("/latest/{name}")).assert_header("Location", location);
        }
        let german = proxy.ask("/latest/b.txt").header("Accept-Language", "de").send();
        german.assert_header("Location", "/de/b.txt");
    };
    let as_spelled = [("a.txt?rev=2", "/v1/a.txt?rev=2"), ("c%2B.txt", "/v1/c%2B.txt")];
    check(&as_spelled);
    let calls = origin.calls();
    check(&as_spelled);
    origin.assert_calls(calls);

    forward_latest(&origin, "v2", "max-age=3600");
    proxy.cli(&["pin", "/latest/a.txt", "/latest/new", "/latest/sums"]);
    origin.stop();
    check(&as_spelled);
    check(&[("a.txt", "/v2/a.txt"), ("new", "/v2/new")]);
    proxy.ask("/latest/sums").header("If-None-Match", sums.etag()).send().assert_status(304);
}

#[test]
fn a_film_follows_segments_that_another_pin_has_fetched() {
    let (mut origin, proxy) = setup_admin(&[]);
    publish_film(&origin, 100);
    proxy.pin_all(&["/f.m3u8"]);
    let bytes = first_pin(&proxy)["bytes"].as_u64().unwrap();
    let new = publish_film(&origin, 300);
    list(&origin, "/", &["/a.ts", "/b.ts"]);
    proxy.cli(&["pin", "--recursive", "/"]);
    eventually("the new film", || {
        proxy.api("GET", "/v1/pins").send().to_json()["pins"][1]["bytes"] == bytes + 400
    });
    origin.stop();
    assert_serves_all(&proxy, &new);
}

#[test]
fn a_segment_with_no_validator_is_mended_without_its_playlist() {
    let (mut origin, mut proxy) = setup_admin(&[]);
    publish_film(&origin, 100);
    let segment = origin.put("/a.ts", File::new(3 * BLOCK).without_validators());
    proxy.pin_all(&["/f.m3u8"]);
    origin.refuse("GET", "/f.m3u8", 403);
    let calls = origin.calls();
    rot_every_file(&mut proxy);
    eventually("the repair", || {
        let has_begun = origin.calls() > calls;
        let pin = first_pin(&proxy);
        has_begun && pin["fetching"] == false && pin["available"] == true
    });
    assert!(origin.requests()[calls..].iter().all(|request| request.target == "/a.ts"));
    proxy.cli(&["purge", "--to", "0"]);
    origin.stop();
    proxy.get("/a.ts").assert_serves(&segment);
}

#[test]
fn a_lone_file_is_served_as_its_latest_pin_has_it() {
    let (mut origin, proxy) = setup_site(&[]);
    origin.put("/lone", soon_stale(100));
    proxy.pin_all(&["/lone"]);
    let later = origin.put("/lone", soon_stale(200));
    proxy.cli(&["pin", "/lone"]);
    origin.stop();
    proxy.get("/lone").assert_serves(&later);
}

/// Returns once upkeep has looked at every collection, and finished what it then began.
fn await_upkeep(origin: &Origin, proxy: &Proxy) {
    // Following the second shows that the round which followed the first is over.
    for _ in ["first", "second"] {
        origin.put("/marker", soon_stale(1));
        proxy.cli(&["pin", "--recursive", "/marker"]);
        let marker = origin.put("/marker", soon_stale(12_345));
        proxy.get("/marker").assert_serves(&marker);
        eventually("the marker to be followed, and all upkeep to end", || {
            let pins = proxy.api("GET", "/v1/pins").send().to_json()["pins"].take();
            let pins = pins.as_array().unwrap();
            pins.iter().any(|pin| pin["bytes"] == 12_345)
                && pins.iter().all(|pin| pin["fetching"] == false)
        });
        proxy.cli(&["unpin", "/marker"]);
    }
}

fn calls_for(origin: &Origin, path: &str) -> usize {
    origin.requests().iter().filter(|request| request.target == path).count()
}

#[test]
fn pins_that_share_a_segment_do_not_chase_each_others_etags() {
    let (origin, mut proxy) = setup_admin(&[]);
    publish_film(&origin, 100);
    let answers = AtomicUsize::new(0);
    origin.script("/a.ts", move |_, reply| {
        reply.headers.set("ETag", format!("\"{}\"", answers.fetch_add(1, Relaxed)));
    });
    proxy.pin_all(&["/f.m3u8"]);
    proxy.cli(&["pin", "/a.ts"]);
    await_upkeep(&origin, &proxy);
    let calls = calls_for(&origin, "/a.ts");
    proxy.restart();
    await_upkeep(&origin, &proxy);
    assert_eq!(calls_for(&origin, "/a.ts"), calls);
}

#[test]
fn a_variant_that_differs_costs_a_pin_one_question() {
    let (origin, mut proxy) = setup_admin(&[]);
    publish_film_with(&origin, 100, ("Vary", "Accept-Language"));
    origin.script("/a.ts", |request, reply| {
        if request.header("Accept-Language").is_some() {
            reply.status = 200;
            reply.headers.set("ETag", "\"de\"");
            reply.body("Deutsch");
        }
    });
    proxy.pin_all(&["/f.m3u8"]);
    assert_eq!(proxy.ask("/a.ts").header("Accept-Language", "de").send().body, b"Deutsch");
    await_upkeep(&origin, &proxy);
    proxy.restart();
    await_upkeep(&origin, &proxy);
    assert_eq!((calls_for(&origin, "/a.ts"), calls_for(&origin, "/f.m3u8")), (3, 1));
}
