//! Which response headers are kept, for whom, and how they are brought up to date.

use crate::support::*;

#[test]
fn end_to_end_headers_keep_their_repeats_and_hop_by_hop_ones_go() {
    const HOPS: [&str; 4] = ["X-Hop", "Keep-Alive", "Proxy-Authenticate", "Upgrade"];
    let (origin, mut proxy) = setup();
    for (path, directives) in [("/kept", "max-age=600"), ("/passed", "no-store")] {
        let mut file = File::new(100).with("Cache-Control", directives).with("Connection", "x-hop");
        ["<b>", "<a>", "<b>"].iter().for_each(|link| file.headers.add("Link", link));
        HOPS.iter().for_each(|name| file.headers.add(name, "1"));
        origin.put(path, file);
    }
    for _ in 0..2 {
        for path in ["/kept", "/kept", "/passed"] {
            let response = proxy.get(path);
            assert_eq!(response.headers.all("Link"), ["<b>", "<a>", "<b>"]);
            HOPS.iter().for_each(|name| assert_eq!(response.header(name), None, "{name}"));
        }
        proxy.restart();
    }
    origin.assert_calls(3);
}

#[test]
fn a_304_or_a_head_replaces_the_headers_it_has_and_keeps_the_rest() {
    let (origin, proxy) = setup();
    for method in ["GET", "HEAD"] {
        let path = format!("/{method}");
        let old = File::new(100).with("Cache-Control", "max-age=0").with("Link", "<old>");
        let note = origin.put(&path, old.with("X-Kept", "yes"));
        origin.on_call(&path, 2, move |reply| {
            reply.status = if method == "HEAD" { 200 } else { 304 };
            reply.headers.set("Content-Length", if method == "HEAD" { 100 } else { 0 });
            reply.headers.set("Cache-Control", "max-age=600");
            reply.headers.remove("X-Kept");
            reply.headers.set("Link", "<a>");
            reply.headers.add("Link", "<b>");
        });
        proxy.get(&path).assert_serves(&note);
        proxy.request(method, &path).send().assert_status(200);

        let hit = proxy.get(&path);
        hit.assert_serves(&note).assert_hit().assert_header("X-Kept", "yes");
        assert_eq!(hit.headers.all("Link"), ["<a>", "<b>"]);
    }
}

#[test]
fn a_head_that_shows_another_version_retires_the_stored_one() {
    let (origin, proxy) = setup();
    let old = origin.put("/note", File::new(100));
    proxy.get("/note").assert_serves(&old);
    let new = origin.put("/note", File::new(100));
    let head = proxy.request("HEAD", "/note").header("Cache-Control", "no-cache").send();
    head.assert_header("ETag", new.etag());
    proxy.get("/note").assert_serves(&new);
}

#[test]
fn cookies_and_withheld_fields_reach_only_the_client_that_caused_them() {
    let (origin, proxy) = setup();
    for (name, directives) in [
        ("Set-Cookie", "max-age=600"),
        ("X-Own", "max-age=600, private=\"X-Own\""),
        ("X-Own", "max-age=600, no-cache=\"x-other, x-own\""),
    ] {
        let path = format!("/{}", origin.calls());
        origin.put(&path, File::new(100).with("Cache-Control", directives));
        origin.script(&path, move |request, reply| {
            reply.headers.add(name, format!("call={}", request.call));
            reply.headers.add(name, "b=2");
        });
        for own in ["call=1", "call=2"] {
            let cause = proxy.ask(&path).header("Cache-Control", "no-cache").send();
            assert_eq!(cause.headers.all(name), [own, "b=2"], "{directives}");
            assert_eq!(proxy.get(&path).assert_hit().header(name), None, "{directives}");
        }
    }
}

#[test]
fn those_who_share_a_request_do_not_share_its_cookie() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(100_000).with("Set-Cookie", "id=ann"));
    let gate = origin.hold_head("/film", 1);
    let first = proxy.ask("/film").dispatch();
    gate.wait_until_reached();
    let crowd = [(); 4].map(|()| proxy.ask("/film").dispatch());
    origin.wait_until_quiet();
    gate.open();

    first.finish().assert_serves(&film).assert_header("Set-Cookie", "id=ann");
    for client in crowd {
        assert_eq!(client.finish().assert_serves(&film).header("Set-Cookie"), None);
    }
}

#[test]
fn a_namespace_can_store_cookies() {
    let (origin, proxy) = setup_with(&["--store-set-cookie"]);
    origin.put("/note", File::new(100).with("Set-Cookie", "theme=dark"));
    for _ in 0..2 {
        assert_eq!(proxy.get("/note").headers.all("Set-Cookie"), ["theme=dark"]);
    }
    origin.assert_calls(1);
}
