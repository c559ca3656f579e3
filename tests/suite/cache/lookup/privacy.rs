//! What one client was told is not repeated to another.

use crate::support::*;

/// An origin that tells each caller who they are, in a reply that otherwise invites caching.
fn greet(origin: &Origin, cache_control: &str) {
    origin.put("/me", File::new(0).without_validators().with("Cache-Control", cache_control));
    origin.script("/me", |request, reply| {
        reply
            .body(request.header("Authorization").or(request.header("Cookie")).unwrap_or("nobody"));
    });
}

#[test]
fn no_store_and_private_responses_stream_through_and_leave_no_trace() {
    let (origin, proxy) = setup();
    for directive in ["no-store", "private", "max-age=600, Private"] {
        let first = origin.put("/film", File::new(100_000).with("Cache-Control", directive));
        proxy.get("/film").assert_serves(&first);

        let second = origin.put("/film", File::new(100_000).with("Cache-Control", directive));
        proxy.get("/film").assert_serves(&second);
        proxy.ask("/film").only_if_cached().send().assert_status(504);
    }
    assert_eq!(proxy.chunk_files().len(), 0);
}

#[test]
fn a_range_of_an_uncacheable_object_is_exactly_the_range_asked_for() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(MIB).with("Cache-Control", "no-store"));

    proxy.read("/film", 20_000..20_010).assert_serves(&film);
    proxy.read("/film", 500_000..600_000).assert_serves(&film);
}

#[test]
fn an_authorised_response_is_kept_for_no_one() {
    let (origin, proxy) = setup();
    greet(&origin, "max-age=600");
    let as_user = |token| proxy.ask("/me").header("Authorization", token).send().body;

    assert_eq!(as_user("Bearer ann"), b"Bearer ann");
    assert_eq!(as_user("Bearer bob"), b"Bearer bob");
    assert_eq!(as_user("Bearer ann"), b"Bearer ann");
    assert_eq!(proxy.get("/me").body, b"nobody");
    origin.assert_calls(4);
}

#[test]
fn a_private_response_is_not_shared_with_those_waiting_for_it() {
    for (header, cache_control) in [("Cookie", "private"), ("Authorization", "max-age=600")] {
        let (origin, proxy) = setup();
        greet(&origin, cache_control);
        let gate = origin.hold_head("/me", 1);
        let ann = proxy.ask("/me").header(header, "ann").dispatch();
        gate.wait_until_reached();
        let bob = proxy.ask("/me").header(header, "bob").dispatch();
        let stranger = proxy.ask("/me").dispatch();

        origin.wait_until_quiet();
        gate.open();
        assert_eq!(ann.finish().body, b"ann");
        assert_eq!(bob.finish().body, b"bob");
        assert_eq!(stranger.finish().body, b"nobody");
    }
}

#[test]
fn a_cookie_is_set_only_for_the_client_whose_request_caused_it() {
    let (origin, proxy) = setup();
    let page = origin.put("/page", File::new(100));
    origin.on_call("/page", 1, |reply| reply.headers.set("Set-Cookie", "id=ann"));

    proxy.get("/page").assert_serves(&page).assert_header("Set-Cookie", "id=ann");
    assert_eq!(proxy.get("/page").assert_serves(&page).header("Set-Cookie"), None);
}

#[test]
fn a_variant_is_served_only_to_requests_that_match_it() {
    let (origin, proxy) = setup();
    let in_language = |language| proxy.ask("/page").header("Accept-Language", language).send();
    let french = origin.put("/page", File::new(100).with("Vary", "Accept-Language"));
    in_language("fr").assert_serves(&french);
    in_language("fr").assert_serves(&french).assert_hit();

    let welsh = origin.put("/page", File::new(100).with("Vary", "Accept-Language"));
    in_language("cy").assert_serves(&welsh).assert_cache_status("fwd=vary-miss");
}
