//! Connections are used again, and a dead one is never the client's error.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use crate::support::*;

const IDLE: usize = 4;

fn read_head(mut socket: &TcpStream) {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        let mut byte = [0];
        socket.read_exact(&mut byte).unwrap();
        head.extend(byte);
    }
}

fn reply(mut socket: &TcpStream, status: u16) {
    write!(socket, "HTTP/1.1 {status} Scripted\r\nContent-Length: 0\r\n\r\n").unwrap();
}

fn accept(listener: &TcpListener) -> TcpStream {
    let socket = listener.accept().unwrap().0;
    read_head(&socket);
    socket
}

/// A proxy with several idle connections, and their far ends.
fn setup_idle(flags: &[&str]) -> (TcpListener, Proxy, Vec<TcpStream>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let origin = format!("http://{}", listener.local_addr().unwrap());
    let proxy = Launch::bare().origin(&origin).flags(flags).start();
    let open = |n| (proxy.ask(&format!("/{n}")).dispatch(), accept(&listener));
    let opened: Vec<_> = (0..IDLE).map(open).collect();
    let mut idle = Vec::new();
    for (pending, socket) in opened {
        reply(&socket, 200);
        pending.finish().assert_status(200);
        idle.push(socket);
    }
    (listener, proxy, idle)
}

/// Removes the connection on which a request arrives.
fn reused(idle: &mut Vec<TcpStream>) -> TcpStream {
    let has_bytes = |socket: &TcpStream| {
        let flags = rustix::net::RecvFlags::PEEK | rustix::net::RecvFlags::DONTWAIT;
        rustix::net::recv(socket, &mut [0], flags).is_ok_and(|(count, _)| count > 0)
    };
    let index = poll("a connection to be reused", || idle.iter().position(has_bytes));
    let socket = idle.remove(index);
    read_head(&socket);
    socket
}

#[test]
fn a_read_moves_to_a_fresh_connection_however_the_old_one_died() {
    let deaths: [fn(TcpStream) -> Option<TcpStream>; 5] = [
        |_closed| None,
        |reset| {
            rustix::net::sockopt::set_socket_linger(reset, Some(Duration::ZERO)).err().and(None)
        },
        |mut garbled| garbled.write_all(b"left over\r\n").ok().and(Some(garbled)),
        |timed_out| {
            reply(&timed_out, 408);
            None
        },
        Some,
    ];
    for die in deaths {
        let (listener, proxy, mut idle) = setup_idle(&["--read-timeout", "1h"]);
        let pending = proxy.ask("/later").dispatch();
        let _silent = die(reused(&mut idle));
        reply(&accept(&listener), 200);
        pending.finish().assert_status(200);
    }
}

#[test]
fn a_slow_answer_is_not_given_up_for_a_refusal_of_the_second_try() {
    let (listener, proxy, mut idle) = setup_idle(&[]);
    let pending = proxy.ask("/once").dispatch();
    let slow = reused(&mut idle);
    let second = accept(&listener);
    write!(&second, "HTTP/1.1 403 Used\r\nContent-Length: 0\r\nConnection: close\r\n\r\n").unwrap();
    assert_eq!(BufReader::new(&second).fill_buf().unwrap(), b"");
    reply(&slow, 200);
    pending.finish().assert_status(200);
}

#[test]
fn a_write_risks_no_idle_connection_and_is_never_repeated() {
    let (listener, proxy, _silent) = setup_idle(&[]);
    for (method, body) in [("PUT", "text"), ("POST", ""), ("DELETE", "")] {
        let pending = proxy.request(method, "/doc").body(body.as_bytes()).dispatch();
        let fresh = accept(&listener);
        (&fresh).read_exact(&mut vec![0; body.len()]).unwrap();
        reply(&fresh, 200);
        pending.finish().assert_status(200);
    }
    let pending = proxy.request("POST", "/doc").dispatch();
    drop(accept(&listener));
    pending.finish().assert_problem(502);
}
