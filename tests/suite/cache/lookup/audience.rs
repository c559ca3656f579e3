//! Where the origin checks each client, each is checked, and they still share the bytes.

use crate::support::*;

const CREDENTIALS: [&str; 4] = ["Cookie", "Authorization", "X-Api-Key", "X-Customer"];

fn guard(origin: &Origin, header: &'static str, status: u16) {
    origin.script("/film", move |request, reply| {
        if request.header(header).is_none() {
            reply.empty(status);
        }
    });
}

#[test]
fn a_redirect_earned_by_any_header_is_asked_for_each_client_and_its_bytes_are_shared() {
    for header in CREDENTIALS {
        let ((origin, proxy), cdn) = (setup(), Origin::start());
        let film = cdn.put("/blob", File::new(100_000));
        let blob = cdn.url("/blob");
        origin.script("/film", move |request, reply| {
            reply.redirect(302, &format!("{blob}?sig={}", request.call));
        });
        guard(&origin, header, 403);

        for user in ["ann", "bob", "ann"] {
            proxy.ask("/film").header(header, user).send().assert_serves(&film);
            proxy.ask("/film").header("Cache-Control", "max-stale").send().assert_status(403);
            proxy.ask("/film").only_if_cached().send().assert_status(504);
        }
        origin.assert_calls(6);
        cdn.assert_sent_at_most(film.size);
    }
}

#[test]
fn a_stranger_does_not_ride_on_another_s_request() {
    for (header, control) in [
        ("Authorization", "max-age=0, must-revalidate"),
        ("Cookie", "no-cache"),
        ("X-Customer", "max-age=0"),
    ] {
        let (origin, proxy) = setup();
        let film = origin.put("/film", File::new(1000).with("Cache-Control", control));
        guard(&origin, header, 401);
        // First a miss, and then a revalidation.
        for call in [1, 3] {
            let gate = origin.hold_head("/film", call);
            let ann = proxy.ask("/film").header(header, "ann").dispatch();
            gate.wait_until_reached();
            let stranger = proxy.ask("/film").dispatch();
            origin.wait_until_quiet();
            gate.open();
            ann.finish().assert_serves(&film);
            stranger.finish().assert_status(401);
        }
    }
}

#[test]
fn no_outage_opens_a_cookie_page_to_others_and_offline_its_owner_keeps_it() {
    let (mut origin, mut proxy) = setup();
    let film = origin.put("/film", File::new(1000).without("Cache-Control"));
    guard(&origin, "Cookie", 429);
    proxy.ask("/film").header("Cookie", "ann").send().assert_serves(&film);

    let insisting = proxy.ask("/film").header("Cache-Control", "max-stale, stale-if-error=9999");
    insisting.clone().send().assert_status(429);
    origin.stop();
    insisting.send().assert_status(502);

    proxy.stop();
    let proxy = proxy.launch.clone().flags(&["--offline"]).start();
    proxy.ask("/film").header("Cookie", "bob").send().assert_status(504);
    proxy.ask("/film").header("Cookie", "ann").send().assert_serves(&film);
}

#[test]
fn a_date_does_not_confirm_one_user_s_page_for_another() {
    let (origin, proxy) = setup();
    let page =
        || File::new(1000).without("ETag").with("Cache-Control", "max-age=1").with("Age", "9");
    let anns = origin.put("/page", page());
    proxy.ask("/page").header("Cookie", "ann").send().assert_serves(&anns);

    let bobs = origin.put("/page", page().with("Last-Modified", anns.last_modified()));
    proxy.ask("/page").header("Cookie", "bob").send().assert_serves(&bobs);
}

#[test]
fn a_cookie_neither_takes_over_nor_replaces_the_common_version() {
    let (origin, proxy) = setup();
    let common = origin.put("/page", File::new(1000).without("Cache-Control"));
    proxy.get("/page").assert_serves(&common);
    proxy.ask("/page").header("Cookie", "ann").send().assert_serves(&common);
    proxy.get("/page").assert_serves(&common).assert_hit();

    let bobs = origin.put("/page", File::new(1000).without("Cache-Control"));
    for _ in 0..2 {
        proxy.ask("/page").header("Cookie", "bob").send().assert_serves(&bobs);
        proxy.get("/page").assert_serves(&common).assert_hit();
    }
    origin.assert_sent_at_most(2000);
}

#[test]
fn one_client_s_refusal_removes_nothing_and_is_kept_for_nobody() {
    for status in [401, 403, 404] {
        for (query, header) in [("?sig=expired", "Accept"), ("", "Cookie"), ("", "X-Api-Key")] {
            let flags: &[&str] = if query.is_empty() { &[] } else { &["--ignore-query", "sig"] };
            let (origin, proxy) = setup_with(flags);
            let film = origin.put("/film", File::new(1000));
            origin.script("/film", move |request, reply| {
                if request.header(header) == Some("expired") {
                    reply.empty(status);
                    reply.headers.set("Cache-Control", "max-age=600");
                }
            });
            let refused = proxy.ask(&format!("/film{query}")).header(header, "expired");

            refused.clone().send().assert_status(status);
            proxy.get("/film").assert_serves(&film);
            refused.header("Cache-Control", "no-cache").send().assert_status(status);
            proxy.get("/film").assert_serves(&film).assert_hit();
        }
    }
}
