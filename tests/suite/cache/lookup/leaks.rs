//! Ways in which what one client earned could reach another, each beside what the origin does.

use crate::support::*;

/// As nginx serves a file: no lifetime, and an ETag made of the date and the length.
fn static_file(size: u64) -> File {
    File::new(size)
        .without("Cache-Control")
        .with("Last-Modified", "Sun, 13 Sep 2020 12:26:40 GMT")
        .with("ETag", &format!("\"5f5e1000-{size:x}\""))
}

fn guard_gets(origin: &Origin, header: &'static str) {
    origin.script("/a", move |request, reply| {
        if request.method == "GET" && request.header(header).is_none() {
            reply.empty(403);
        }
    });
}

#[test]
fn a_head_that_anyone_may_send_opens_no_body() {
    for (header, stranger_is_first) in
        [("Cookie", true), ("Cookie", false), ("X-Remote-User", true), ("X-Remote-User", false)]
    {
        let (origin, proxy) = setup();
        let file = origin.put("/a", File::new(300_000).without("Cache-Control"));
        guard_gets(&origin, header);
        if stranger_is_first {
            proxy.head("/a").assert_status(200);
        }
        proxy.ask("/a").header(header, "ann").send().assert_serves(&file);
        proxy.head("/a").assert_status(200);
        proxy.get("/a").assert_status(403);
    }
}

#[test]
fn a_header_of_any_name_may_be_what_earned_a_file_without_a_lifetime() {
    for header in ["X-Forwarded-Access-Token", "Sec-Token", "X-Forwarded-User", "X-Sig"] {
        let (origin, proxy) = setup();
        let file = origin.put("/a", static_file(1000));
        guard_gets(&origin, header);
        for _ in 0..2 {
            proxy.ask("/a").header(header, "ann").send().assert_serves(&file);
            proxy.ask("/a").header("Cache-Control", "max-stale").send().assert_status(403);
        }
        origin.assert_sent_at_most(1000);
    }
}

#[test]
fn a_private_remainder_does_not_complete_a_public_start() {
    let (origin, proxy) = setup_sparse();
    let file = origin.put("/a", File::new(3 * MIB));
    proxy.read("/a", 0..1000).assert_serves(&file);
    origin.script("/a", |request, reply| match request.header("Cookie") {
        Some(_) => reply.headers.set("Cache-Control", "private"),
        None => reply.empty(403),
    });
    proxy.ask("/a").header("Cookie", "ann").send().assert_serves(&file);
    proxy.get("/a").assert_status(403);
}

#[test]
fn an_etag_that_only_repeats_the_date_confirms_no_other_user_s_file() {
    let (origin, proxy) = setup();
    for user in ["ann", "bob"] {
        let own = origin.put("/a", static_file(1000));
        proxy.ask("/a").header("Cookie", user).send().assert_serves(&own);
    }
}

#[test]
fn a_token_in_a_redirect_may_choose_the_file() {
    for (target, has_cookie) in [("/get", false), ("/export.zip", true)] {
        let ((origin, proxy), cdn) = (setup(), Origin::start());
        let url = cdn.url(target);
        origin.script("/a", move |request, reply| {
            reply.redirect(302, &format!("{url}?token={}", request.call));
            reply.headers.set("Cache-Control", "no-cache");
        });
        for user in ["ann", "bob"] {
            let own = cdn.put(target, static_file(1000));
            let name = if has_cookie { "Cookie" } else { "User-Agent" };
            proxy.ask("/a").header(name, user).send().assert_serves(&own);
        }
    }
}

#[test]
fn max_stale_does_not_open_what_a_signed_link_earned() {
    let (origin, proxy) = setup_with(&["--ignore-query", "sig"]);
    let file = origin.put("/a", File::new(1000).with("Age", "7200"));
    origin.script("/a", |request, reply| {
        if !request.target.contains("sig=") {
            reply.empty(403);
        }
    });
    proxy.get("/a?sig=1").assert_serves(&file);
    proxy.ask("/a").header("Cache-Control", "max-stale").send().assert_status(403);
}

#[test]
fn a_temporary_redirect_does_not_last_as_long_as_its_target() {
    let ((origin, proxy), cdn) = (setup(), Origin::start());
    for name in ["/v1", "/v2"] {
        let forever = File::new(1000).with("Cache-Control", "max-age=31536000, immutable");
        let (file, url) = (cdn.put(name, forever), cdn.url(name));
        origin.clear_scripts();
        origin.script("/latest", move |_, reply| reply.redirect(302, &url));
        proxy.ask("/latest").header("Cache-Control", "max-age=0").send().assert_serves(&file);
        proxy.get("/latest").assert_serves(&file).assert_hit();
        let for_long =
            proxy.ask("/latest").header("Cache-Control", "min-fresh=120, only-if-cached");
        for_long.send().assert_status(504);
    }
}

#[test]
fn a_cookie_comes_back_to_its_own_host_and_goes_to_no_other() {
    let ((origin, proxy), login) = (setup(), Origin::start());
    let file = origin.put("/back", File::new(1000));
    let (there, back) = (login.url("/login"), origin.url("/back"));
    origin.script("/a", move |_, reply| reply.redirect(302, &there));
    login.script("/login", move |_, reply| reply.redirect(302, &back));
    proxy.ask("/a").header("Cookie", "ann").send().assert_serves(&file);
    assert_eq!(origin.last_request().header("Cookie"), Some("ann"));
    assert_eq!(login.last_request().header("Cookie"), None);
}
