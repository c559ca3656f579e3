//! Every read agrees with the accepted writes: listings, other spellings and other namespaces.

use crate::support::*;

/// Has the origin list these paths, as a server does whose prefix for `DAV:` is `d`.
fn list_at(origin: &Origin, path: &str, members: &[&str]) {
    let member = |href: &&str| {
        format!(
            "<d:response><d:href>{href}</d:href><d:propstat><d:prop><d:getcontentlength>7\
            </d:getcontentlength></d:prop></d:propstat></d:response>"
        )
    };
    let members: String = members.iter().map(member).collect();
    origin.script(path, move |request, reply| {
        if request.method == "PROPFIND" {
            reply.empty(207);
            reply.body(format!("<d:multistatus xmlns:d=\"DAV:\">{members}</d:multistatus>"));
        }
    });
}

/// Each member as `href` or `href length`, sorted.
#[track_caller]
fn listing(proxy: &Proxy, path: &str, depth: &str) -> Vec<String> {
    let answer = proxy.request("PROPFIND", path).header("Depth", depth).send();
    let xml = String::from_utf8(answer.assert_status(207).body.clone()).unwrap();
    let text_of = |member: &str, name: &str| {
        Some(member.split_once(&format!(":{name}>"))?.1.split_once('<')?.0.to_owned())
    };
    let describe = |member| {
        let parts =
            [text_of(member, "href")?].into_iter().chain(text_of(member, "getcontentlength"));
        Some(parts.collect::<Vec<_>>().join(" "))
    };
    let mut members: Vec<_> = xml.split(":response>").filter_map(describe).collect();
    members.sort();
    members
}

fn setup_at_base(flags: &[&str]) -> (Origin, Proxy) {
    let origin = Origin::start();
    origin.store_writes();
    let launch = Launch::bare().origin(&format!("/dav={}", origin.url("/files")));
    (origin, launch.flags(flags).start())
}

#[test]
fn a_listing_of_any_depth_shows_queued_writes_by_their_proxy_paths() {
    let (origin, mut proxy) = setup_at_base(&["--write-back"]);
    let absolute = origin.url("/files/kept");
    list_at(&origin, "/files/", &["/files/", "/files/a%2bb", "/files/gone/", &absolute]);
    for (method, path) in [("PUT", "a+b"), ("PUT", "new/deep/c"), ("DELETE", "gone")] {
        origin.refuse(method, &format!("/files/{path}"), 503);
    }
    proxy.write_new("/dav/a+b", 100);
    proxy.write_new("/dav/new/deep/c", 200);
    proxy.delete("/dav/gone").assert_status(202);
    for _ in 0..2 {
        assert_eq!(
            listing(&proxy, "/dav/", "1"),
            ["/dav/ 7", "/dav/a+b 100", "/dav/kept 7", "/dav/new/"]
        );
        assert_eq!(
            listing(&proxy, "/dav/", "infinity")[3..],
            ["/dav/new/", "/dav/new/deep/", "/dav/new/deep/c 200"]
        );
        assert_eq!(listing(&proxy, "/dav/new", "1"), ["/dav/new/", "/dav/new/deep/"]);
        assert_eq!(listing(&proxy, "/dav/a%2Bb", "0"), ["/dav/a%2Bb 100"]);
        for gone in ["/dav/gone", "/dav/gone/", "/dav/gone/member"] {
            proxy.request("PROPFIND", gone).send().assert_status(404);
            proxy.get(gone).assert_status(404);
        }
        proxy.restart();
    }
}

#[test]
fn a_listing_costs_a_cached_file_nothing() {
    let (origin, proxy) = setup();
    proxy.fetch_new(&origin, "/a", 100);
    proxy.request("PROPFIND", "/a").send().assert_status(204);
    assert!(proxy.holds("/a"));
}

#[test]
fn a_destination_is_translated_stays_under_the_base_and_is_dropped() {
    for flags in [&[][..], &["--write-back"]] {
        let (origin, proxy) = setup_at_base(flags);
        origin.put("/files/from", File::new(1));
        let Client::Tcp(own) = *proxy else { panic!("not TCP") };
        let moved = |to: &str| proxy.request("MOVE", "/dav/from").header("Destination", to).send();
        for to in ["/dav/to", &format!("http://{own}/dav/to"), &origin.url("/files/to")] {
            for path in ["/to", "/to/member", "/t%6f"] {
                let file = origin.put(&format!("/files{path}"), File::new(100));
                proxy.get(&format!("/dav{path}")).assert_serves(&file);
            }
            moved(to).assert_status(204);
            assert_eq!(
                origin.last_request().header("Destination"),
                Some(&*origin.url("/files/to"))
            );
        }
        let calls = origin.calls();
        for to in ["/dav/../secret", "/secret", &origin.url("/secret"), "http://other.test/dav/to"]
        {
            moved(to).assert_problem(403);
        }
        origin.assert_calls(calls);
    }
}

#[test]
fn a_lock_token_is_tagged_with_the_origin_s_url() {
    let (origin, proxy) = setup_at_base(&[]);
    let put =
        proxy.request("PUT", "/dav/a").header("If", "</dav/a> (<opaque:1>) (Not <DAV:no-lock>)");
    put.body(b"new").send().assert_status(204);
    let expected = format!("<{}> (<opaque:1>) (Not <DAV:no-lock>)", origin.url("/files/a"));
    assert_eq!(origin.last_request().header("If"), Some(&*expected));
}

#[test]
fn a_write_is_seen_through_every_namespace_and_no_old_spelling_comes_back() {
    let mut origin = Origin::start();
    origin.store_writes();
    let launch =
        Launch::bare().origin(&origin.url("")).origin(&format!("/inner={}", origin.url("/dir")));
    let mut proxy = launch.flags(&["--write-back"]).start();
    let old = File::new(100);
    for path in ["/dir/a+b", "/dir/a%2Bb", "/dir//a+b"] {
        origin.put(path, old.clone());
    }
    let same = ["/dir/a+b", "/dir/a%2Bb", "/inner/a+b", "/inner/a%2Bb"];
    let perhaps_same = ["/dir//a+b", "/inner/a+b?download"];
    for path in same.iter().chain(&perhaps_same) {
        proxy.get(path).assert_serves(&old);
    }
    origin.stop();
    let new = proxy.write_new("/inner/a+b", 200);
    proxy.restart();
    for path in same {
        proxy.get(path).assert_serves(&new);
    }
    for path in perhaps_same {
        proxy.get(path).assert_problem(503);
    }
    origin.start_again();
    proxy.cli(&["uploads", "retry"]);
    proxy.cli(&["uploads", "wait"]);
    proxy.kill();
    proxy.start_again();
    assert!(proxy.listed(&[]).iter().all(|name| name == "/inner/a+b"));
    proxy.get("/inner/a+b").assert_serves(&new);
}

#[test]
fn a_pin_does_not_bring_a_deleted_object_back() {
    for flags in [&["--write-back"][..], &["--write-back=false"]] {
        let (mut origin, mut proxy) = setup_with(flags);
        origin.store_writes();
        origin.put("/a", File::new(100));
        proxy.cli(&["pin", "/a"]);
        assert!(proxy.delete("/a").status < 300);
        proxy.cli(&["uploads", "wait"]);
        origin.stop();
        // The pin may have been told 404 before the origin stopped.
        assert!(matches!(proxy.get("/a").status, 404 | 502));
        proxy.kill();
        std::fs::remove_dir_all(proxy.launch.path("cache/index")).unwrap();
        proxy.start_again();
        assert!(matches!(proxy.get("/a").status, 404 | 502));
    }
}

#[test]
fn a_write_meets_the_challenge_of_an_origin_that_wants_a_login() {
    let (origin, proxy) = setup_write_back(&[]);
    origin.script_all(|request, reply| {
        let is_write = !matches!(&*request.method, "GET" | "HEAD");
        if is_write
            && request.path().starts_with("/private/")
            && request.header("Authorization").is_none()
        {
            reply.empty(401);
            reply.headers.set("WWW-Authenticate", "Basic realm=\"files\"");
        }
    });
    let put = || proxy.request("PUT", "/private/a").body(b"mine");
    put().send().assert_status(401).assert_header("WWW-Authenticate", "Basic realm=\"files\"");
    put().header("Authorization", "Basic bWU6").send().assert_status(204);
    proxy.write_new("/public/a", 100);
    proxy.await_delivery();
}

#[test]
fn a_write_with_a_login_supersedes_one_that_was_parked_for_lack_of_it() {
    let (origin, proxy) = setup_write_back(&[]);
    origin.script("/a", |request, reply| {
        if request.header("Cookie").is_some() {
            reply.empty(200);
            reply.headers.set("Content-Type", "text/html");
        } else if request.method == "PUT" && request.header("Authorization").is_none() {
            reply.empty(401);
        }
    });
    proxy.write_new("/a", 100);
    proxy.await_parking("login");
    let put = || proxy.request("PUT", "/a").body(b"mine");
    put().send().assert_status(401);
    put().header("Cookie", "expired=1").send().assert_status(200);
    assert_eq!(proxy.parked().len(), 1);
    put().header("Authorization", "Basic bWU6").send().assert_status(204);
    assert_eq!((proxy.uploads().len(), &*proxy.get("/a").body), (0, &b"mine"[..]));
}

#[test]
fn later_writes_build_on_the_queued_deletion_of_a_collection() {
    let (mut origin, proxy) = setup_write_back(&[]);
    proxy.fetch_new(&origin, "/d/x", 100);
    origin.stop();
    proxy.delete("/d").assert_status(202);
    proxy.patch("/d/x", 0, b"new").assert_status(404);
    proxy
        .request("PUT", "/d/x")
        .header("If-None-Match", "*")
        .body(b"new")
        .send()
        .assert_status(202);
    assert_eq!(listing(&proxy, "/d/", "1"), ["/d/", "/d/x 3"]);
    origin.remove("/d/x");
    origin.start_again();
    proxy.await_delivery();
    assert_eq!(origin.file("/d/x").unwrap().size, 3);
}

#[test]
fn a_file_in_the_place_of_a_deleted_collection_brings_no_member_back() {
    let (mut origin, proxy) = setup_write_back(&[]);
    proxy.fetch_new(&origin, "/d/x", 100);
    origin.stop();
    proxy.delete("/d").assert_status(202);
    let file = proxy.write_new("/d", 200);
    proxy.get("/d/x").assert_status(404);
    origin.start_again();
    proxy.await_delivery();
    origin.assert_has("/d", &file);
    assert_eq!((origin.requests_by("DELETE").len(), proxy.holds("/d/x")), (1, false));
}

#[test]
fn writes_under_two_spellings_arrive_in_order_and_no_read_goes_back() {
    let (mut origin, proxy) = setup_write_back(&[]);
    proxy.fetch_new(&origin, "/d/f", 100);
    origin.stop();
    let first = proxy.write_new("/d//f", 200);
    let second = proxy.write_new("/d/f", 300);
    proxy.get("/d/f").assert_serves(&second);
    // As on a server that merges slashes.
    origin.put("/d/f", File::holding(&first.all()));
    origin.start_again();
    proxy.await_delivery();
    origin.assert_has("/d/f", &second);
}

#[test]
fn a_write_to_a_locked_file_is_judged_by_the_origin() {
    let (origin, proxy) = setup_write_back(&[]);
    origin.script("/a", |request, reply| {
        if request.method == "PUT" && request.header("If").is_none() {
            reply.empty(423);
        }
    });
    let put = |body: &[u8]| proxy.request("PUT", "/a").body(body);
    put(b"early").send().assert_status(202);
    eventually("a try", || !origin.requests_by("PUT").is_empty());
    put(b"holder").header("If", "(<opaque:1>)").send().assert_status(204);
    proxy.request("UNLOCK", "/a").send().assert_status(204);
    proxy.cli(&["uploads", "discard", "/a"]);

    proxy.request("LOCK", "/a").send().assert_status(204);
    put(b"other").send().assert_status(423);
}

#[test]
fn a_header_that_the_journal_would_drop_makes_a_write_stream_through() {
    let (origin, proxy) = setup_write_back(&[]);
    for name in ["x-ms-copy-source", "X-Copy-From", "x-goog-acl", "X-Delete-After"] {
        proxy.request("PUT", "/a").header(name, "1").body(b"").send().assert_status(204);
        assert_eq!(origin.last_request().header(name), Some("1"));
    }
}

#[test]
fn the_etag_of_a_queued_write_serves_a_later_one_that_streams_through() {
    let (_origin, proxy) = setup_write_back(&[]);
    let put = || proxy.request("PUT", "/a").body(b"mine");
    let etag = put().send().header("ETag").unwrap().to_owned();
    proxy.await_delivery();
    put().header("If-Match", &etag).header("Cookie", "a=b").send().assert_status(204);
}

#[test]
fn the_pages_of_collections_that_a_write_changes_are_dropped() {
    let (origin, proxy) = setup();
    for (method, path) in [("MKCOL", "/made/"), ("PUT", "/implied/file")] {
        proxy.fetch_new(&origin, "/", 100);
        origin.refuse(method, path, 201);
        proxy.request(method, path).send().assert_status(201);
        assert!(!proxy.holds("/"));
    }
}
