//! URLs in the path or in absolute form, and the guards that keep that from being an open proxy.

use crate::support::*;

fn allowing(origins: &[&Origin]) -> Launch {
    let allow = |launch: Launch, origin: &&Origin| {
        launch.flags(&["--allow-host", &origin.address().to_string()])
    };
    origins.iter().fold(Launch::bare(), allow)
}

fn through(origin: &Origin, path: &str) -> String {
    format!("/{}", origin.url(path))
}

fn redirect(origin: &Origin, path: &str, location: String) {
    origin.script(path, move |_, reply| reply.redirect(302, &location));
}

#[test]
fn every_spelling_of_a_url_is_one_object() {
    let origin = Origin::start();
    let (proxy, address) = (allowing(&[&origin]).start(), origin.address());
    let film = origin.put("/a%2fb", File::new(100_000));
    for start in ["/http://", "/http:/", "/HTTP://", "http://"] {
        proxy.get(&format!("{start}{address}/a%2fb?x=%7e")).assert_serves(&film);
    }
    origin.assert_calls(1);
    assert_eq!(origin.last_request().target, "/a%2fb?x=%7e");
    assert_eq!(origin.last_request().header("Host"), Some(&*address.to_string()));
}

#[test]
fn what_is_no_plain_http_url_is_refused() {
    let origin = Origin::start();
    let (proxy, address) = (allowing(&[&origin]).start(), origin.address());
    for target in [
        "/favicon.ico".to_owned(),
        "/http://".to_owned(),
        format!("/ftp://{address}/"),
        format!("/http://ann:secret@{address}/"),
        format!("http://ann:secret@{address}/"),
    ] {
        assert!(!proxy.get(&target).assert_problem(400).contains("secret"), "{target}");
    }
    proxy.request("CONNECT", &address.to_string()).send().assert_problem(501);
    origin.assert_calls(0);
}

#[test]
fn a_private_destination_needs_permission_however_it_is_spelt_or_reached() {
    let (allowed, private) = (Origin::start(), Origin::start());
    let (proxy, port) = (allowing(&[&allowed]).start(), private.address().port());
    for host in ["127.0.0.1", "127.1", "2130706433", "0x7f.0.0.1", "[::ffff:127.0.0.1]"] {
        let url = format!("http://{host}:{port}/note");
        redirect(&allowed, "/hop", url.clone());
        for target in [format!("/{url}"), url.clone(), through(&allowed, "/hop")] {
            assert!(proxy.get(&target).assert_problem(403).contains("--allow-host"), "{target}");
        }
        let post = proxy.request("POST", &format!("/{url}")).body(b"x");
        post.clone().send().assert_problem(403);
        post.header("Authorization", "AWS4-HMAC-SHA256 x").send().assert_problem(403);
    }
    private.assert_calls(0);

    for rule in ["127.0.0.1", "127.0.0.0/8"] {
        let proxy = Launch::bare().flags(&["--allow-host", rule]).start();
        proxy.get(&through(&private, "/note")).assert_status(404);
    }
}

#[test]
fn web_pages_are_refused_even_what_is_cached() {
    let origin = Origin::start();
    let (proxy, target) = (allowing(&[&origin]).start(), through(&origin, "/note"));
    origin.put("/note", File::new(100));
    for (name, value, status) in [
        ("Host", "localhost:7878", 200),
        ("Host", "[::1]", 200),
        ("Sec-Fetch-Site", "none", 200),
        ("Host", "rebound.test", 403),
        ("Host", "localhost.rebound.test", 403),
        ("Sec-Fetch-Site", "cross-site", 403),
        ("Sec-Fetch-Site", "same-site", 403),
        ("Origin", "https://page.test", 403),
        ("Origin", "null", 403),
    ] {
        assert_eq!(proxy.ask(&target).header(name, value).send().status, status, "{name}: {value}");
    }
}

#[test]
fn cookies_go_neither_way_and_pages_are_sandboxed() {
    let origin = Origin::start();
    let proxy = allowing(&[&origin]).socket_only().flags(&["--store-set-cookie"]).start();
    let page =
        File::new(100).with("Set-Cookie", "id=1").with("Content-Security-Policy", "img-src *");
    origin.put("/page", page);
    for _ in 0..2 {
        let response = proxy.ask(&through(&origin, "/page")).header("Cookie", "id=0").send();
        assert_eq!(response.assert_status(200).header("Set-Cookie"), None);
        assert_eq!(response.headers.all("Content-Security-Policy"), ["img-src *", "sandbox"]);
    }
    assert_eq!(origin.last_request().header("Cookie"), None);
}

#[test]
fn redirects_keep_the_client_on_the_proxy_and_show_where_a_playlist_is() {
    let (origin, cdn) = (Origin::start(), Origin::start());
    let proxy = allowing(&[&origin, &cdn]).start();
    let film = cdn.put("/blob", File::new(100));
    cdn.put("/hls/index.m3u8", File::new(100));
    redirect(&origin, "/film", cdn.url("/blob"));
    redirect(&origin, "/old", "/new".to_owned());
    redirect(&origin, "/live", cdn.url("/hls/index.m3u8"));

    proxy.get(&through(&origin, "/film")).assert_serves(&film);
    proxy.get(&through(&origin, "/old")).assert_header("Location", &through(&origin, "/new"));
    proxy.get(&origin.url("/old")).assert_header("Location", &origin.url("/new"));
    let playlist = proxy.get(&through(&origin, "/live"));
    playlist.assert_status(307).assert_header("Location", &through(&cdn, "/hls/index.m3u8"));
}

#[test]
fn a_url_that_leads_back_to_the_proxy_is_a_loop() {
    let origin = Origin::start();
    let proxy = Launch::bare().flags(&["--allow-host", "127.0.0.1"]).start();
    let Client::Tcp(own) = *proxy else { unreachable!() };
    redirect(&origin, "/back", format!("http://{own}{}", through(&origin, "/back")));

    proxy.get(&format!("/http://{own}{}", through(&origin, "/note"))).assert_problem(508);
    proxy.get(&through(&origin, "/back")).assert_problem(508);
}

#[test]
fn with_an_origin_absolute_form_reaches_only_what_lies_under_it() {
    let (origin, other) = (Origin::start(), Origin::start());
    let proxy = allowing(&[&other]).origin(&format!("/media={}", origin.url("/pub"))).start();
    let note = origin.put("/pub/note", File::new(100));
    proxy.get(&origin.url("/pub/note")).assert_serves(&note);
    proxy.get("/media/note").assert_hit();

    for url in [other.url("/pub/note"), origin.url("/secret"), origin.url("/public")] {
        proxy.get(&url).assert_problem(403);
    }
    proxy.get(&through(&other, "/note")).assert_problem(404);
    for up in ["../", "%2e%2E/", ".%2e%2f", "%252e%252e/", "..%5c", "..;x/", "..%00/", "a/../../"] {
        proxy.get(&origin.url(&format!("/pub/{up}secret"))).assert_problem(400);
        proxy.request("PUT", &format!("/media/{up}secret")).send().assert_problem(400);
    }
    origin.assert_calls(1);
    other.assert_calls(0);
}
