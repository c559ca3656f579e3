//! Which redirects the proxy follows, and under which name it keeps what it finds.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::support::*;

fn redirect(origin: &Origin, path: &str, location: String) {
    origin.script(path, move |_, reply| reply.redirect(302, &location));
}

#[test]
fn a_redirect_to_another_origin_is_followed_and_cached_under_the_first_url() {
    let ((origin, proxy), cdn) = (setup(), Origin::start());
    let film = cdn.put("/blob", File::new(MIB));
    redirect(&origin, "/film", cdn.url("/blob?sig=x%2By%3d"));

    proxy.get("/film").assert_serves(&film);
    assert_eq!(cdn.last_request().target, "/blob?sig=x%2By%3d");
    proxy.read("/film", 5..500_000).assert_serves(&film).assert_hit();
    origin.assert_calls(1);
    cdn.assert_calls(1);
}

#[test]
fn head_follows_a_redirect_too() {
    let ((origin, proxy), cdn) = (setup(), Origin::start());
    cdn.put("/blob", File::new(MIB));
    redirect(&origin, "/film", cdn.url("/blob"));

    proxy.head("/film").assert_status(200).assert_header("Content-Length", &MIB.to_string());
    cdn.assert_sent_at_most(0);
}

#[test]
fn an_expired_signed_url_is_resolved_again_and_the_blocks_are_kept() {
    let ((origin, proxy), cdn) = (setup(), Origin::start());
    let film = cdn.put("/blob", File::new(GIB));
    let epoch = Arc::new(AtomicU64::new(1));
    let (now, blob) = (epoch.clone(), cdn.url("/blob"));
    origin.script("/film", move |_, reply| {
        reply.redirect(307, &format!("{blob}?Expires={}", now.load(Ordering::SeqCst)));
    });
    let now = epoch.clone();
    cdn.script("/blob", move |request, reply| {
        if !request.target.ends_with(&format!("Expires={}", now.load(Ordering::SeqCst))) {
            reply.empty(403);
        }
    });
    proxy.read("/film", 100 * BLOCK..200 * BLOCK).assert_serves(&film);

    epoch.fetch_add(1, Ordering::SeqCst);
    proxy.read("/film", 90 * BLOCK..200 * BLOCK).assert_serves(&film);
    cdn.assert_sent_at_most(110 * BLOCK);
}

#[test]
fn credentials_and_cookies_stay_behind() {
    let ((origin, proxy), cdn) = (setup(), Origin::start());
    let film = cdn.put("/blob", File::new(100_000));
    redirect(&origin, "/film", cdn.url("/blob"));

    let ask = proxy.ask("/film").header("Authorization", "Bearer ann").header("Cookie", "id=ann");
    ask.send().assert_serves(&film);
    for name in ["Authorization", "Cookie"] {
        assert!(origin.last_request().header(name).is_some(), "the origin got no {name}");
        assert_eq!(cdn.last_request().header(name), None);
    }
}

#[test]
fn a_redirect_within_the_origin_goes_to_the_client_in_the_proxys_terms() {
    let origin = Origin::start();
    let proxy = Launch::bare().origin(&format!("/media={}", origin.url("/pub"))).start();
    redirect(&origin, "/pub/absolute", origin.url("/pub/new?a=%2F"));
    redirect(&origin, "/pub/rooted", "/pub/new?a=%2F".to_owned());

    for path in ["/media/absolute", "/media/rooted"] {
        proxy.get(path).assert_status(302).assert_header("Location", "/media/new?a=%2F");
    }
    origin.assert_calls(2);
}

#[test]
fn always_follows_redirects_within_the_origin() {
    let (origin, proxy) = setup_with(&["--redirects", "always"]);
    let film = origin.put("/films/v2", File::new(100_000));
    redirect(&origin, "/films/latest", "v2".to_owned());

    proxy.get("/films/latest").assert_serves(&film);
}

#[test]
fn never_leaves_every_redirect_to_the_client() {
    let ((origin, proxy), cdn) = (setup_with(&["--redirects", "never"]), Origin::start());
    redirect(&origin, "/film", cdn.url("/blob"));

    proxy.get("/film").assert_status(302).assert_header("Location", &cdn.url("/blob"));
    cdn.assert_calls(0);
}

#[test]
fn a_circle_of_redirects_ends_in_an_error() {
    let ((origin, proxy), cdn) = (setup(), Origin::start());
    redirect(&origin, "/film", cdn.url("/blob"));
    redirect(&cdn, "/blob", cdn.url("/blob"));

    let response = proxy.get("/film");
    assert!(matches!(response.status, 502 | 508), "{}", response.summary());
    assert!(response.assert_problem(response.status).contains("redirect"));
}

#[test]
fn a_hop_that_forbids_reuse_is_asked_each_time_but_the_bytes_are_kept() {
    for directive in ["no-store", "no-cache"] {
        let ((origin, proxy), cdn) = (setup(), Origin::start());
        let film = cdn.put("/blob", File::new(100_000));
        redirect(&origin, "/film", cdn.url("/blob"));
        origin.script("/film", move |_, reply| reply.headers.set("Cache-Control", directive));

        proxy.get("/film").assert_serves(&film);
        proxy.get("/film").assert_serves(&film);
        origin.assert_calls(2);
        cdn.assert_sent_at_most(film.size);
    }
}

#[test]
fn a_hop_cannot_lengthen_the_life_of_its_target() {
    let ((origin, proxy), cdn) = (setup(), Origin::start());
    let old = cdn.put("/blob", File::new(100).with("Cache-Control", "max-age=0"));
    redirect(&origin, "/film", cdn.url("/blob"));
    origin.script("/film", |_, reply| reply.headers.set("Cache-Control", "max-age=3600"));
    proxy.get("/film").assert_serves(&old);

    let new = cdn.put("/blob", File::new(100));
    proxy.get("/film").assert_serves(&new);
}

fn move_latest(origin: &Origin, location: String) {
    origin.clear_scripts();
    origin.script("/latest", move |_, reply| {
        reply.redirect(302, &location);
        reply.headers.set("Cache-Control", "no-cache");
    });
}

#[test]
fn a_redirect_that_moves_to_an_older_file_gives_that_file() {
    let ((origin, proxy), cdn) = (setup(), Origin::start());
    let older = cdn.put("/v1", File::new(1000).without("ETag"));
    let newer = cdn.put("/v2", File::new(1000).without("ETag"));
    for (path, file) in [("/v2", newer), ("/v1", older)] {
        move_latest(&origin, cdn.url(path));
        proxy.get("/latest").assert_serves(&file);
    }
    cdn.assert_calls(2);
}

#[test]
fn two_targets_with_one_etag_are_never_joined() {
    for is_fresh in [false, true] {
        let ((origin, proxy), cdn) = (setup_sparse(), Origin::start());
        let [first, second] =
            ["/v1", "/v2"].map(|path| cdn.put(path, File::new(MIB).with("ETag", "\"same\"")));
        if is_fresh {
            redirect(&origin, "/latest", cdn.url("/v1"));
        } else {
            move_latest(&origin, cdn.url("/v1"));
        }
        proxy.read("/latest", 0..100_000).assert_serves(&first);

        move_latest(&origin, cdn.url("/v2"));
        cdn.remove("/v1");
        proxy.get("/latest").assert_serves(&second);
    }
}

#[test]
fn the_referer_and_a_cookie_set_on_the_way_reach_the_target_in_fills_too() {
    let ((origin, proxy), cdn) = (setup_sparse(), Origin::start());
    let film = cdn.put("/blob", File::new(MIB));
    redirect(&origin, "/film", cdn.url("/blob"));
    cdn.script("/blob", |request, reply| {
        if request.header("Referer") != Some("https://site.example/page") {
            reply.empty(403);
        } else if request.header("Cookie") != Some("seen=1") {
            reply.redirect(302, "/blob");
            reply.headers.set("Set-Cookie", "seen=1");
        }
    });

    let ask = proxy.ask("/film").header("Referer", "https://site.example/page?authz=secret");
    for span in [0..100, 500_000..500_100] {
        assert_eq!(ask.clone().span(span).send().assert_serves(&film).header("Set-Cookie"), None);
    }
    origin.assert_calls(1);
    cdn.assert_calls(3);
}

#[test]
fn a_redirect_s_digest_is_not_held_against_its_own_body() {
    let (origin, proxy) = setup();
    origin.script("/film", |_, reply| {
        reply.redirect(302, "/mirror/film");
        reply.headers.set("Digest", format!("SHA-256={}=", "A".repeat(43)));
        reply.headers.set("Cache-Control", "max-age=600");
        reply.body("moved");
    });
    for _ in 0..2 {
        let response = proxy.get("/film");
        assert!(response.assert_status(302).whole && response.body == b"moved");
    }
    origin.assert_calls(1);
}
