//! Requests that pass through: other methods, what they invalidate, and signed requests.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::time::Duration;

use crate::support::*;

#[test]
fn every_method_carries_its_body_both_ways_and_only_an_unsafe_success_invalidates() {
    let (origin, proxy) = setup();
    let note = origin.put("/note", File::new(100));
    origin.script("/note", |request, reply| {
        if let Some(status) = request.header("X-Answer") {
            reply.empty(status.parse().unwrap());
            reply.headers.set("Cache-Control", "max-age=600");
            reply.body(request.body.clone());
        }
    });
    let body = File::new(200_000).bytes(0..200_000);
    for (method, status, invalidates) in [
        ("POST", 200, true),
        ("POST", 303, true),
        ("PUT", 201, true),
        ("PATCH", 200, true),
        ("DELETE", 202, true),
        ("NOVEL", 200, true),
        ("PUT", 403, false),
        ("POST", 500, false),
        ("OPTIONS", 200, false),
    ] {
        proxy.get("/note").assert_serves(&note);
        let call = proxy.request(method, "/note").header("X-Answer", &status.to_string());
        assert!(call.body(&body).send().assert_status(status).body == body, "{method}");
        assert_eq!(origin.last_request().method, method);
        let kept = proxy.ask("/note").only_if_cached().send().status == 200;
        assert_eq!(kept, !invalidates, "{method} answered with {status}");
    }
}

#[test]
fn neither_body_is_held_back_until_it_is_whole() {
    #[track_caller]
    fn read_past(from: &mut impl Read, mark: &str) {
        let mut seen = Vec::new();
        while !seen.ends_with(mark.as_bytes()) {
            let mut byte = [0];
            from.read_exact(&mut byte).unwrap();
            seen.extend(byte);
        }
    }
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let proxy = Launch::bare().origin(&format!("http://{}", listener.local_addr().unwrap()));
    let proxy = proxy.start();
    let chunked = "Transfer-Encoding: chunked\r\n\r\n";

    let mut client = proxy.connect().unwrap();
    write!(client, "POST / HTTP/1.1\r\nHost: localhost\r\n{chunked}4\r\nping\r\n").unwrap();
    let (mut origin, _) = poll("the proxy to connect", || listener.accept().ok());
    origin.set_nonblocking(false).unwrap();
    origin.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    read_past(&mut origin, "ping");
    write!(origin, "HTTP/1.1 200 OK\r\n{chunked}4\r\npong\r\n").unwrap();
    read_past(&mut client, "pong");
    write!(client, "4\r\nmore\r\n0\r\n\r\n").unwrap();
    read_past(&mut origin, "more\r\n0\r\n\r\n");
}

#[test]
fn a_write_invalidates_the_urls_that_its_answer_names_in_any_namespace_of_that_origin() {
    let (origin, other) = (Origin::start(), Origin::start());
    let proxy = Launch::bare()
        .origin(&format!("/api={}", origin.url("/v1")))
        .origin(&format!("/media={}", origin.url("/pub")))
        .origin(&format!("/all={}", origin.url("")))
        .origin(&format!("/other={}", other.url("")))
        .start();
    let note = File::new(100);
    origin.put("/v1/note", note.clone());
    origin.put("/pub/note", note.clone());
    other.put("/note", note.clone());
    for (name, value, path, invalidated) in [
        ("Location", origin.url("/v1/note"), "/api/note", true),
        ("Content-Location", "note".to_owned(), "/api/note", true),
        ("Location", "/v1/note#top".to_owned(), "/api/note", true),
        ("Location", "/pub/note".to_owned(), "/media/note", true),
        ("Location", other.url("/note"), "/other/note", false),
    ] {
        proxy.get(path).assert_serves(&note);
        let case = format!("{name}: {value}");
        origin.script("/v1/form", move |_, reply| {
            reply.empty(201);
            reply.headers.set(name, &value);
        });
        proxy.request("POST", "/api/form").body(b"x").send().assert_status(201);
        assert_eq!(proxy.ask(path).only_if_cached().send().status == 504, invalidated, "{case}");
    }

    proxy.get("/all/v1/note").assert_serves(&note);
    proxy.request("DELETE", "/api/note").send().assert_status(204);
    proxy.ask("/all/v1/note").only_if_cached().send().assert_problem(504);
}

#[test]
fn a_fetch_that_a_write_overtakes_is_delivered_but_not_kept() {
    let (origin, mut proxy) = setup();
    for stage in ["/head", "/body", "/revalidation"] {
        let old = origin.put(stage, File::new(MIB));
        let gate = match stage {
            "/head" => origin.hold_head(stage, 1),
            "/body" => origin.hold_after(stage, 1, 10 * BLOCK),
            _ => {
                proxy.get(stage).assert_serves(&old);
                origin.hold_head(stage, 2)
            }
        };
        let early = proxy.ask(stage).header("Cache-Control", "max-age=0").dispatch();
        gate.wait_until_reached();
        let new = origin.put(stage, File::new(MIB));
        proxy.request("PUT", stage).body(b"new").send().assert_status(204);

        proxy.get(stage).assert_serves(&new);
        gate.open();
        early.finish().assert_serves(&old);
        proxy.get(stage).assert_serves(&new);
        proxy.restart();
        proxy.get(stage).assert_serves(&new);
    }
}

#[test]
fn a_signed_request_goes_upstream_unchanged_and_is_never_cached() {
    let (origin, proxy) = setup_with(&["--headers", "Authorization: Bearer ours"]);
    let film = origin.put("/a%2fb", File::new(MIB).with("Cache-Control", "public, max-age=600"));
    let signed = [
        ("Authorization", "AWS4-HMAC-SHA256 Credential=x, SignedHeaders=host;range, Signature=0"),
        ("Accept-Encoding", "gzip"),
        ("X-Amz-Date", "20250101T000000Z"),
        ("If-Match", film.etag()),
    ];
    for call in 1..=2 {
        let ask = proxy.ask("/a%2fb?b=%7e&a").header("Host", "localhost:9000").headers(&signed);
        ask.span(5..10).send().assert_serves(&film);
        let seen = origin.last_request();
        assert_eq!((seen.call, seen.target.as_str()), (call, "/a%2fb?b=%7e&a"));
        for (name, value) in
            signed.iter().chain(&[("Host", "localhost:9000"), ("Range", "bytes=5-9")])
        {
            assert_eq!(seen.headers.all(name), [*value]);
        }
    }
}
