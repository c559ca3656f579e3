//! One URL with several responses: by Vary, and by who is asking.

use crate::support::*;

/// Answers `/page` with the value of one request header, and with these response headers.
fn echo(origin: &Origin, name: &'static str, headers: &'static [(&str, &str)]) {
    origin.script("/page", move |request, reply| {
        reply.empty(200);
        reply.headers.set("Cache-Control", "max-age=600");
        headers.iter().for_each(|(name, value)| reply.headers.set(name, value));
        reply.body(request.header(name).unwrap_or("none"));
    });
}

fn page(proxy: &Proxy, headers: &[(&str, &str)]) -> String {
    String::from_utf8(proxy.ask("/page").headers(headers).send().body).unwrap()
}

#[test]
fn variants_live_side_by_side_and_survive_a_restart() {
    let (origin, mut proxy) = setup();
    echo(&origin, "X-Size", &[("Vary", "x-size, X-Other")]);
    for _ in 0..2 {
        assert_eq!(page(&proxy, &[]), "none");
        for size in ["small", "large", ""] {
            assert_eq!(page(&proxy, &[("X-Size", size)]), size);
        }
        proxy.restart();
    }
    origin.assert_calls(4);
}

#[test]
fn spellings_of_one_value_share_a_variant() {
    let (origin, proxy) = setup();
    echo(&origin, "Accept-Language", &[("Vary", "Accept-Language")]);
    for spelling in ["de, en;q=0.5", "EN; q=0.5,de", "de;q=1.0 , en;q=0.5"] {
        assert_eq!(page(&proxy, &[("Accept-Language", spelling)]), "de, en;q=0.5");
    }
    page(&proxy, &[("Accept-Language", "de"), ("Accept-Language", "en;q=0.5")]);
    origin.assert_calls(1);
}

#[test]
fn a_star_matches_nothing() {
    let (origin, proxy) = setup();
    echo(&origin, "X-Size", &[("Vary", "X-Size, *")]);
    page(&proxy, &[]);
    page(&proxy, &[]);
    origin.assert_calls(2);
}

#[test]
fn a_url_keeps_at_most_32_variants() {
    let (origin, proxy) = setup();
    echo(&origin, "X-Size", &[("Vary", "X-Size")]);
    let ask = |size: u32| proxy.ask("/page").header("X-Size", &size.to_string());
    for size in 0..40 {
        assert_eq!(ask(size).send().body, size.to_string().as_bytes());
    }
    let kept = (0..40).filter(|&size| ask(size).only_if_cached().send().status == 200);
    assert_eq!(kept.count(), 32);
}

#[test]
fn a_header_that_never_reached_the_origin_chooses_no_variant() {
    let (origin, proxy) = setup();
    echo(&origin, "X-Size", &[("Vary", "X-Size")]);
    assert_eq!(page(&proxy, &[("X-Size", "large"), ("Connection", "X-Size")]), "none");
    assert_eq!(page(&proxy, &[("X-Size", "large")]), "large");
}

#[test]
fn each_of_a_crowd_gets_its_own_variant() {
    let (origin, proxy) = setup();
    echo(&origin, "X-Size", &[("Vary", "X-Size")]);
    let gate = origin.hold_head("/page", 1);
    let crowd = ["a", "b", "c", "d", "e", "f", "a", "b"]
        .map(|size| (size, proxy.ask("/page").header("X-Size", size).dispatch()));
    gate.wait_until_reached();
    origin.wait_until_quiet();
    gate.open();
    for (size, client) in crowd {
        assert_eq!(client.finish().body, size.as_bytes());
    }
}

#[test]
fn an_authorised_response_is_shared_only_if_it_says_so() {
    let (origin, proxy) = setup();
    echo(&origin, "Authorization", &[]);
    assert_eq!(page(&proxy, &[("Authorization", "ann")]), "ann");
    assert_eq!(page(&proxy, &[]), "none");
    assert_eq!(page(&proxy, &[("Authorization", "bob")]), "bob");

    echo(&origin, "Authorization", &[("Cache-Control", "public, max-age=600")]);
    assert_eq!(page(&proxy, &[("Authorization", "ann")]), "ann");
    assert_eq!(page(&proxy, &[("Authorization", "bob")]), "ann");
}

#[test]
fn cache_private_keeps_a_response_for_each_credential() {
    for name in ["Authorization", "Cookie"] {
        let (origin, proxy) = setup_with(&["--cache-private"]);
        echo(&origin, name, &[("Cache-Control", "private, max-age=600")]);
        for user in ["ann", "bob", "ann", "bob"] {
            assert_eq!(page(&proxy, &[(name, user)]), user);
        }
        origin.assert_calls(2);
        for _ in 0..2 {
            assert_eq!(page(&proxy, &[]), "none");
        }
        origin.assert_calls(4);
    }
}

#[test]
fn a_revalidation_that_turns_private_is_not_shared_with_those_who_waited() {
    let (origin, proxy) = setup();
    let note = origin.put("/note", File::new(100).with("Cache-Control", "max-age=0"));
    proxy.get("/note").assert_serves(&note);
    origin.script("/note", |request, reply| {
        reply.headers.set("Cache-Control", "private, max-age=600");
        reply.headers.set("X-For", request.header("X-User").unwrap());
    });
    let gate = origin.hold_head("/note", 2);

    let crowd = ["ann", "bob", "cy"]
        .map(|user| (user, proxy.ask("/note").header("X-User", user).dispatch()));
    gate.wait_until_reached();
    origin.wait_until_quiet();
    gate.open();
    for (user, client) in crowd {
        client.finish().assert_serves(&note).assert_header("X-For", user);
    }
}
