//! Response heads that bend the rules.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use crate::support::*;

/// A proxy, and the listener of an origin that the test speaks for.
fn setup_raw() -> (TcpListener, Proxy) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let origin = format!("http://{}", listener.local_addr().unwrap());
    (listener, Launch::bare().origin(&origin).start())
}

/// Takes a request on a new connection, and returns its head too.
fn answer(listener: &TcpListener, response: &str) -> (TcpStream, String) {
    let (mut socket, mut head) = (listener.accept().unwrap().0, String::new());
    let mut reader = BufReader::new(&socket);
    while reader.read_line(&mut head).unwrap() > 2 {}
    socket.write_all(response.as_bytes()).unwrap();
    (socket, head)
}

#[test]
fn odd_heads_are_served() {
    let (origin, proxy) = setup_raw();
    let many = "A: b\r\n".repeat(1000) + "A: b";
    let long = format!("A: {}", "x".repeat(100_000));
    let lines = ["A : b", "no colon", "A(b) c: d", "ä: b", ": b", "A: b\x01\x7f\rc", "A: b\r\n c"];
    let lengths = ["Content-Length: 5", "Content-Length : 5, +5", "Transfer-Encoding: identity"];
    let statuses = [
        "HTTP/1.1 200",
        "HTTP/1.1  200  OK",
        "http/1.1 200OK",
        "HTTP/2 200 \x01",
        "HTTP/1.1 200.1 x",
    ];
    let lines = lines.into_iter().chain(lengths).chain([&*many, &*long]);
    let tops =
        lines.map(|line| format!("HTTP/1.1 200 OK\r\n{line}")).chain(statuses.map(Into::into));
    let responses = tops.map(|top| top + "\r\nContent-Length: 5\r\nConnection: close\r\n\r\nhello");
    let others = [
        "HTTP/1.0 200 OK\nContent-Length: 5\n\nhello",
        "HTTP/1.1 103 Early Hints\r\nA : b\r\n\r\nHTTP/1.0 200 OK\r\r\nA : b\r\n\r\nhello",
        "HTTP/1.0 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n5\r\nhello\r\n0\r\n\r\n",
    ];
    for response in responses.chain(others.map(Into::into)) {
        let pending = proxy.ask("/note").dispatch();
        answer(&origin, &response);
        let got = pending.finish();
        assert!(got.status == 200 && got.whole && got.body == b"hello", "{response:.80?}");
    }
}

#[test]
fn lengths_that_disagree_are_a_502() {
    let (origin, proxy) = setup_raw();
    let pending = proxy.ask("/note").dispatch();
    answer(&origin, "HTTP/1.1 200 OK\r\nContent-Length: 4\r\nContent-Length : 5\r\n\r\nhello");
    assert!(pending.finish().assert_problem(502).contains("Content-Length"));
}

#[test]
fn a_body_that_looks_like_a_head_is_not_touched() {
    let (origin, proxy) = setup();
    let text = "HTTP/1.1 200 OK\nA : b\n\n".repeat(20_000);
    for path in ["/1", "/2"] {
        let file = origin.put(path, File::holding(text.as_bytes()));
        proxy.get(path).assert_serves(&file);
    }
}

#[test]
fn a_radio_stream_flows_and_is_not_stored() {
    let (origin, proxy) = setup_raw();
    let pending = proxy.ask("/radio").range("0-").dispatch();
    let head = "ICY 200 OK\r\nicy-name:Jazz\r\nCache-Control: max-age=600\r\n\r\n";
    let (mut station, _) = answer(&origin, head);
    let mut listener = pending.begin();
    for bar in [b"one", b"two"] {
        station.write_all(bar).unwrap();
        assert_eq!(listener.take(3), bar);
    }
    drop(station);
    listener.finish().assert_status(200).assert_header("icy-name", "Jazz");
    proxy.ask("/radio").only_if_cached().send().assert_status(504);
}

#[test]
fn names_are_capitalised_in_both_directions_but_metadata_keys_are_not() {
    let (origin, proxy) = setup_raw();
    let response =
        "HTTP/1.1 200 OK\r\netag: \"a\"\r\ncache-control: max-age=600\r\nconnection: close";
    for (path, more) in [("/plain", ""), ("/object", "x-amz-meta-colour: red\r\n")] {
        let ask = || proxy.ask(path).header("user-agent", "box").header("content-md5", "x").send();
        let (request, miss) = thread::scope(|scope| {
            let miss = scope.spawn(ask);
            let whole = format!("{response}\r\n{more}content-length: 1\r\n\r\nx");
            (answer(&origin, &whole).1, miss.join().unwrap())
        });
        for line in ["\nHost: ", "\nUser-Agent: box", "\nContent-MD5: x"] {
            assert!(request.contains(line), "{request}");
        }
        for head in [miss, ask()].map(|response| format!("\n{}", response.headers)) {
            for line in ["ETag: ", "Content-Length: 1", "Cache-Control: ", more] {
                assert!(head.contains(&format!("\n{line}")), "{head}");
            }
        }
    }
}

#[test]
fn irregular_names_keep_their_spelling_in_every_combination() {
    const NAMES: [&str; 4] = ["ETag", "WWW-Authenticate", "DAV", "x-goog-meta-colour"];
    let (origin, proxy) = setup_raw();
    for combination in 0..1 << NAMES.len() {
        let chosen = (0..NAMES.len()).filter(|index| combination >> index & 1 == 1);
        let lines: Vec<_> = chosen.map(|index| format!("{}: \"a\"\r\n", NAMES[index])).collect();
        let sent = lines.concat().to_lowercase();
        let response =
            format!("HTTP/1.1 200 OK\r\n{sent}connection: close\r\ncontent-length: 1\r\n\r\nx");
        let got = thread::scope(|scope| {
            let asked = scope.spawn(|| proxy.ask(&format!("/{combination}")).send());
            answer(&origin, &response);
            asked.join().unwrap()
        });
        let head = format!("\n{}", got.headers);
        for line in lines.iter().map(|line| line.trim_end()).chain(["Content-Length: 1"]) {
            assert!(head.contains(&format!("\n{line}")), "{line} is not in {head}");
        }
    }
}
