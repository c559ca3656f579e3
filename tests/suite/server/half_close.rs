//! A client that has finished sending is answered, and one that has left is not waited for.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use crate::support::*;

const GET: &str = "GET /film HTTP/1.1\r\nHost: localhost\r\n\r\n";

fn half_close(proxy: &Proxy, requests: &str) -> TcpStream {
    let Client::Tcp(address) = **proxy else { unreachable!() };
    let mut socket = TcpStream::connect(address).unwrap();
    socket.write_all(requests.as_bytes()).unwrap();
    socket.shutdown(Shutdown::Write).unwrap();
    socket
}

fn rest_of(mut socket: TcpStream) -> Vec<u8> {
    let mut bytes = Vec::new();
    socket.read_to_end(&mut bytes).unwrap();
    bytes
}

#[test]
fn a_slow_miss_and_a_hit_are_answered() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(4 * MIB));
    let gate = origin.hold_head("/film", 1);
    let miss = half_close(&proxy, GET);
    assert_eq!(miss.peek(&mut [0]).unwrap(), 1, "the first byte comes before the origin's");
    gate.open();
    for response in [rest_of(miss), rest_of(half_close(&proxy, GET))] {
        assert!(response.starts_with(b"HTTP/1.1 200 OK\r\n") && response.ends_with(&film.all()));
    }
}

#[test]
fn pipelined_requests_and_their_bodies_arrive_whole() {
    let (origin, proxy) = setup();
    origin.put("/film", File::holding(b"frames"));
    let body = "0123456789".repeat(100_000);
    let put =
        format!("PUT /film HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1000000\r\n\r\n{body}");
    let answers =
        String::from_utf8(rest_of(half_close(&proxy, &[GET, &put, GET].concat()))).unwrap();
    let statuses: Vec<_> = answers.split("HTTP/1.1 ").skip(1).map(|rest| &rest[..3]).collect();
    assert_eq!(statuses, ["200", "204", "200"]);
    assert!(origin.requests()[1].body == body.as_bytes());
}

#[test]
fn a_client_that_leaves_a_stuck_request_frees_its_place() {
    for socket_only in [false, true] {
        let origin = Origin::start();
        let flags = ["--max-connections", "1", "--read-timeout", "1h"];
        let launch = Launch::before(&origin).flags(&flags);
        let proxy = if socket_only { launch.socket_only() } else { launch }.start();
        let gate = origin.hold_head("/film", 1);
        let stuck = proxy.ask("/film").dispatch();
        gate.wait_until_reached();
        drop(stuck);
        eventually("its place to be free", || proxy.get("/other").status == 404);
    }
}
