//! The ways in: TCP, the Unix socket, and each version of HTTP. And the way out, SIGTERM.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use bytes::Bytes;
use http_body_util::{BodyExt, Empty};
use hyper_util::rt::{TokioExecutor, TokioIo};

use crate::support::*;

#[test]
fn a_socket_alone_serves_its_owner_and_opens_no_port() {
    let origin = Origin::start();
    let film = origin.put("/film", File::new(MIB));
    let proxy = Launch::before(&origin).socket_only().start();

    proxy.read("/film", 5..500_000).assert_serves(&film);
    let mode = fs::metadata(proxy.launch.path("data.sock")).unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);
    assert!(!proxy.banner.contains("listening on http"), "{}", proxy.banner);
}

#[test]
fn the_port_and_the_socket_share_one_cache() {
    let origin = Origin::start();
    let film = origin.put("/film", File::new(100_000));
    let launch = Launch::before(&origin);
    let socket = launch.path("data.sock");
    let proxy = launch.flags(&["--socket", &socket]).start();

    assert!(proxy.banner.contains(&format!("rangecache listening on unix:{socket}\n")));
    proxy.get("/film").assert_serves(&film);
    Client::Unix(socket.into()).get("/film").assert_serves(&film).assert_hit();
}

#[test]
fn a_socket_left_by_a_crash_is_replaced() {
    let origin = Origin::start();
    let note = origin.put("/note", File::new(100));
    let mut proxy = Launch::before(&origin).socket_only().start();
    proxy.kill();
    assert!(Path::new(&proxy.launch.path("data.sock")).exists());

    proxy.start_again();
    proxy.get("/note").assert_serves(&note);
}

#[test]
fn a_live_socket_is_left_to_its_server() {
    let origin = Origin::start();
    let note = origin.put("/note", File::new(100));
    let first = Launch::before(&origin).socket_only().start();
    let socket = first.launch.path("data.sock");

    let message = Launch::before(&origin).flags(&["--socket", &socket]).assert_refused(1);
    assert!(message.contains(&socket), "{message}");
    first.get("/note").assert_serves(&note);
}

#[test]
fn a_file_in_the_place_of_the_socket_is_not_deleted() {
    let origin = Origin::start();
    let launch = Launch::before(&origin).socket_only();
    fs::write(launch.path("data.sock"), "a thesis").unwrap();

    launch.assert_refused(1);
    assert_eq!(fs::read_to_string(launch.path("data.sock")).unwrap(), "a thesis");
}

#[test]
fn an_http_1_0_client_gets_no_chunks() {
    let (origin, proxy) = setup();
    let feed = origin.put("/feed", File::new(100_000));
    origin.script("/feed", |_, reply| reply.chunked());

    let response = proxy.ask("/feed").http_1_0().send();
    assert_eq!(response.assert_serves(&feed).header("Transfer-Encoding"), None);
}

#[test]
fn one_connection_carries_several_requests_in_order() {
    let (origin, proxy) = setup();
    let files = ["/a", "/b"].map(|path| origin.put(path, File::new(100)));
    let mut connection = proxy.connect().unwrap();
    let requests = "GET /a HTTP/1.1\r\nHost: localhost\r\n\r\n\
                    GET /b HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n";
    connection.write_all(requests.as_bytes()).unwrap();

    let mut replies = Vec::new();
    connection.read_to_end(&mut replies).unwrap();
    let [first, second] = files.map(|file| file.bytes(0..100));
    assert!(replies.windows(100).any(|window| window == first) && replies.ends_with(&second));
}

#[tokio::test]
async fn http_2_is_spoken_to_a_client_that_starts_with_it() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(MIB));
    let Client::Tcp(address) = *proxy else { unreachable!() };
    let socket = TokioIo::new(tokio::net::TcpStream::connect(address).await.unwrap());
    let (mut sender, connection) =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), socket).await.unwrap();
    tokio::spawn(connection);

    let request = http::Request::get(format!("http://{address}/film")).header("Range", "bytes=9-");
    let response = sender.send_request(request.body(Empty::<Bytes>::new()).unwrap()).await.unwrap();
    assert_eq!(response.status(), 206);
    let body = response.into_body().collect().await.unwrap().to_bytes();
    assert!(body == film.bytes(9..MIB));
}

#[test]
fn sigterm_finishes_the_transfer_under_way_and_removes_the_socket() {
    let origin = Origin::start();
    let film = origin.put("/film", File::new(MIB));
    let gate = origin.hold_after("/film", 1, 200_000);
    let mut proxy = Launch::before(&origin).socket_only().flags(&["--drain-timeout", "1h"]).start();
    let download = proxy.ask("/film").begin();

    proxy.signal(Signal::TERM);
    eventually("new connections to be refused", || proxy.connect().is_err());
    gate.open();
    download.finish().assert_serves(&film);
    assert!(proxy.wait_for_exit().success());
    assert!(!Path::new(&proxy.launch.path("data.sock")).exists());

    proxy.start_again();
    proxy.get("/film").assert_serves(&film).assert_hit();
}

#[test]
fn an_idle_connection_does_not_hold_up_shutdown() {
    let (origin, mut proxy) = setup_with(&["--drain-timeout", "1h", "--header-timeout", "1h"]);
    let note = origin.put("/note", File::new(100));
    let mut kept_alive = proxy.ask("/note").begin();
    note.assert_holds(0, kept_alive.take(100));

    proxy.stop();
}

#[test]
fn a_transfer_that_outlasts_the_drain_is_aborted() {
    let (origin, mut proxy) = setup_with(&["--drain-timeout", "100ms", "--read-timeout", "1h"]);
    let film = origin.put("/film", File::new(MIB));
    origin.hold_after("/film", 1, 200_000);
    let download = proxy.ask("/film").begin();

    proxy.stop();
    download.finish().assert_aborted(&film);
}
