//! Which writes are accepted, and what readers see of them.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use crate::support::*;

/// Sends these bytes and no more, and returns the answer.
fn send_raw(client: &Client, parts: &[&[u8]]) -> String {
    let Client::Tcp(address) = client else { panic!("not TCP") };
    let mut socket = TcpStream::connect(address).unwrap();
    socket.write_all(&parts.concat()).unwrap();
    socket.shutdown(Shutdown::Write).unwrap();
    let mut answer = String::new();
    let _ = socket.read_to_string(&mut answer);
    answer
}

#[test]
fn the_limit_on_headers_holds_although_buffers_are_larger() {
    let (_origin, proxy) = setup_write_back(&[]);
    proxy.ask("/a").header("X-Pad", &"x".repeat(65 << 10)).send().assert_status(431);
}

#[test]
fn writes_of_any_size_and_framing_are_accepted_while_the_origin_is_down() {
    let (mut origin, mut proxy) = setup_write_back(&[]);
    origin.stop();
    let mut files = Vec::new();
    for size in [0, 100, BLOCK, 2 * MIB + BLOCK + 1] {
        files.push((format!("/{size}"), proxy.write_new(&format!("/{size}"), size)));
        let (path, file) = (format!("/chunked-{size}"), File::new(size));
        let mut stream = proxy.connect().unwrap();
        write!(stream, "PUT {path} HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n")
            .unwrap();
        for chunk in file.all().chunks(70_000).chain([&[][..]]) {
            let size = format!("{:x}\r\n", chunk.len());
            stream.write_all(&[size.as_bytes(), chunk, b"\r\n"].concat()).unwrap();
        }
        let mut status = [0; 12];
        stream.read_exact(&mut status).unwrap();
        assert_eq!(&status, b"HTTP/1.1 202");
        files.push((path, file));
    }
    proxy.kill();
    proxy.start_again();
    for (path, file) in &files {
        proxy.get(path).assert_serves(file);
    }
    origin.start_again();
    proxy.await_delivery();
    for put in origin.requests_by("PUT") {
        assert_eq!(put.header("Content-Length"), Some(&*put.body.len().to_string()));
        assert_eq!(put.header("If-None-Match"), Some("*"));
    }
    proxy.restart();
    for (path, file) in &files {
        origin.assert_has(path, file);
        proxy.get(path).assert_serves(file).assert_hit();
    }
    assert!(origin.requests_by("GET").is_empty());
}

#[test]
fn a_broken_or_wrong_body_leaves_the_earlier_content() {
    let (mut origin, proxy) = setup_write_back(&[]);
    origin.stop();
    let file = proxy.write_new("/a", 3 * BLOCK);
    for framing in ["Content-Length: 90000\r\n\r\n", "Transfer-Encoding: chunked\r\n\r\nfffff\r\n"]
    {
        let parts = [b"PUT /a HTTP/1.1\r\nHost: x\r\n", framing.as_bytes(), &[7; 50_000]];
        assert!(!send_raw(&proxy, &parts).starts_with("HTTP/1.1 2"));
    }
    let put = || proxy.request("PUT", "/a").body(b"other");
    put().header("Content-MD5", "1B2M2Y8AsgTpgAmY7PhCfg==").send().assert_problem(400);
    put().header("Content-Range", "bytes 0-4/*").send().assert_problem(400);
    let short = proxy.request("PATCH", "/a").header("Content-Range", "bytes 0-9/*");
    short.body(b"other").send().assert_problem(400);
    proxy.get("/a").assert_serves(&file);
    eventually("the space to come back", || {
        proxy.sample("rangecache_upload_dirty_bytes") == file.size as f64
    });
}

#[test]
fn queued_content_is_read_like_any_other_and_delivered_with_its_headers() {
    let (mut origin, proxy) = setup_write_back(&[]);
    proxy.fetch_new(&origin, "/a", BLOCK);
    origin.stop();
    let file = File::new(3 * BLOCK);
    let described = [("Content-Type", "text/x-a"), ("x-amz-meta-author", "me")];
    let put = proxy.request("PUT", "/a").headers(&described).body(&file.all()).send();
    let etag = put.assert_status(202).header("ETag").unwrap();
    assert_eq!(put.header("Cache-Status"), Some("rangecache; detail=queued"));
    let whole = proxy.get("/a");
    whole
        .assert_serves(&file)
        .assert_header("ETag", etag)
        .assert_header("Cache-Control", "no-cache");
    proxy.head("/a").assert_header("Content-Type", "text/x-a");
    proxy.read("/a", BLOCK - 1..2 * BLOCK + 1).assert_serves(&file);
    proxy.ask("/a").range("-5").send().assert_part(&file, file.size - 5..file.size);
    proxy.ask("/a").range("0-1,30000-30001").send().assert_status(206);
    proxy.ask("/a").range("999999-").send().assert_status(416);
    proxy.ask("/a").header("If-None-Match", etag).send().assert_status(304);
    proxy.ask("/a").range("0-1").header("If-Range", "\"old\"").send().assert_serves(&file);
    origin.start_again();
    proxy.await_delivery();
    let sent = &origin.requests_by("PUT")[0];
    described.iter().for_each(|(name, value)| assert_eq!(sent.header(name), Some(*value)));
}

#[test]
fn preconditions_are_judged_against_the_newest_local_state() {
    let (mut origin, proxy) = setup_write_back(&[]);
    let old = proxy.fetch_new(&origin, "/a", 100);
    let unseen = origin.put("/unseen", File::new(100));
    let put = |path, name, value: &str| {
        proxy.request("PUT", path).header(name, value).body(b"new").send()
    };
    put("/unseen", "If-None-Match", "*").assert_problem(412);
    put("/none", "If-Match", "*").assert_problem(412);
    let taken = origin.put("/taken", File::new(100));
    origin.stop();
    put("/a", "If-Match", unseen.etag()).assert_problem(412);
    put("/a", "If-Match", old.etag()).assert_status(202);
    put("/a", "If-Match", old.etag()).assert_problem(412);
    put("/a", "If-Unmodified-Since", old.last_modified()).assert_problem(412);
    put("/a", "If-None-Match", "*").assert_problem(412);
    proxy.delete("/a").assert_status(202);
    let newest = put("/a", "If-None-Match", "*");
    put("/taken", "If-Match", "*").assert_problem(504);
    put("/taken", "If-None-Match", "*").assert_status(202);
    origin.start_again();
    proxy.await_parking("conflict");
    origin.assert_has("/taken", &taken);
    // The local ETag still names the version after delivery.
    put("/a", "If-Match", newest.assert_status(202).header("ETag").unwrap()).assert_status(202);
}

#[test]
fn writes_that_cannot_be_sent_later_stream_through() {
    let (origin, proxy) = setup_write_back(&[]);
    let names = ["Authorization", "Cookie", "If", "X-Api-Key", "X-Access-Key", "x-amz-acl"];
    for name in names {
        proxy.request("PUT", "/a").header(name, "mine").body(b"new").send().assert_status(204);
        assert_eq!(origin.last_request().header(name), Some("mine"));
    }
    for target in ["/a?version=1", "/folder/"] {
        proxy.request("PUT", target).body(b"new").send().assert_status(204);
    }
    assert_eq!(proxy.sample("rangecache_uploads_queued"), 0.0);
}

#[test]
fn access_rules_come_first_and_their_token_stays_here() {
    let token = "0123456789abcdef0123456789abcdef";
    let (origin, proxy) = setup_write_back(&["--access-tokens", token]);
    let bearer = format!("Bearer {token}");
    let put = |body: &[u8]| proxy.request("PUT", "/a").body(body);
    put(b"yes").header("Authorization", &bearer).send().assert_status(202);
    put(b"no").send().assert_status(401);
    proxy.delete("/a").assert_status(401);
    proxy.get("/a").assert_status(401);
    proxy.cli(&["uploads", "wait"]);
    origin.assert_has("/a", &File::holding(b"yes"));
    assert!(origin.requests().iter().all(|request| request.header("Authorization").is_none()));
}
