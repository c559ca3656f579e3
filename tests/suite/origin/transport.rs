//! Reaching the origin: TLS, forward proxies, time-outs, and what is sent to it.

use crate::support::*;

fn https_origin() -> (Authority, Origin) {
    let authority = Authority::generate();
    let origin = Origin::start_tls(authority.certify("127.0.0.1"));
    (authority, origin)
}

#[test]
fn an_https_origin_is_trusted_through_the_ca_file() {
    let (authority, origin) = https_origin();
    let film = origin.put("/film", File::new(MIB));
    let proxy = Launch::before(&origin).flags(&["--ca-file", authority.file()]).start();

    proxy.read("/film", 400_000..500_000).assert_serves(&film);
    proxy.get("/film").assert_serves(&film);
}

#[test]
fn an_https_origin_is_trusted_through_the_system_roots() {
    let (authority, origin) = https_origin();
    let note = origin.put("/note", File::new(100));
    let proxy = Launch::before(&origin).env("SSL_CERT_FILE", authority.file()).start();

    proxy.get("/note").assert_serves(&note);
}

#[test]
fn a_certificate_from_an_unknown_authority_is_refused() {
    let (_, origin) = https_origin();
    let proxy = Launch::before(&origin).start();

    let problem = proxy.get("/note").assert_problem(502);
    assert!(problem.contains("certificate"), "{problem}");
    origin.assert_calls(0);
}

#[test]
fn a_certificate_for_another_host_is_refused() {
    let authority = Authority::generate();
    let origin = Origin::start_tls(authority.certify("other.test"));
    let proxy = Launch::before(&origin).flags(&["--ca-file", authority.file()]).start();

    proxy.get("/note").assert_problem(502);
    origin.assert_calls(0);
}

#[test]
fn http_proxy_carries_requests_for_an_http_origin() {
    let origin = Origin::start();
    let note = origin.put("/note", File::new(100));
    let forward = ForwardProxy::to(&origin);
    let with_login = format!("http://ann:secret@{}", forward.address());
    let proxy = Launch::before(&origin).env("http_proxy", &with_login).start();

    proxy.get("/note").assert_serves(&note);
    let (line, headers) = &forward.openings()[0];
    assert_eq!(*line, format!("GET {} HTTP/1.1", origin.url("/note")));
    assert_eq!(headers.get("Proxy-Authorization"), Some("Basic YW5uOnNlY3JldA=="));
}

#[test]
fn https_proxy_tunnels_to_an_https_origin_and_keeps_its_login_from_it() {
    let (authority, origin) = https_origin();
    let note = origin.put("/note", File::new(100));
    let forward = ForwardProxy::to(&origin);
    let proxy = Launch::before(&origin)
        .flags(&["--ca-file", authority.file()])
        .env("HTTPS_PROXY", &format!("http://ann:secret@{}", forward.address()))
        .start();

    proxy.get("/note").assert_serves(&note);
    let (line, headers) = &forward.openings()[0];
    assert_eq!(*line, format!("CONNECT {} HTTP/1.1", origin.address()));
    assert_eq!(headers.get("Proxy-Authorization"), Some("Basic YW5uOnNlY3JldA=="));
    assert_eq!(origin.last_request().header("Proxy-Authorization"), None);
}

#[test]
fn no_proxy_exempts_an_origin() {
    let origin = Origin::start();
    let note = origin.put("/note", File::new(100));
    let forward = ForwardProxy::to(&origin);
    let launch = Launch::before(&origin).env("http_proxy", &forward.url());
    let proxy = launch.env("no_proxy", "127.0.0.1").start();

    proxy.get("/note").assert_serves(&note);
    assert!(forward.openings().is_empty());
}

#[test]
fn an_unreachable_origin_is_a_502_until_it_is_back() {
    let (mut origin, proxy) = setup();
    let note = origin.put("/note", File::new(100));
    origin.stop();
    proxy.get("/note").assert_problem(502);

    origin.start_again();
    proxy.get("/note").assert_serves(&note);
}

#[test]
fn an_origin_that_never_answers_is_a_504() {
    let (origin, proxy) = setup_with(&["--read-timeout", "200ms"]);
    let never = Gate::default();
    origin.script("/note", move |_, reply| reply.hold_head(&never));

    proxy.get("/note").assert_problem(504);
}

#[test]
fn a_proxy_that_is_its_own_origin_reports_the_loop() {
    let port = Port::reserve();
    let address = port.address.to_string();
    let launch = Launch::bare().flags(&["--listen", &address]);
    let proxy = launch.origin(&format!("http://{address}")).start();

    proxy.get("/note").assert_problem(508);
}

#[test]
fn one_proxy_can_be_the_origin_of_another() {
    let (origin, parent) = setup();
    let film = origin.put("/film", File::new(MIB));
    let Client::Tcp(address) = *parent else { unreachable!() };
    let child = Launch::bare().origin(&format!("http://{address}")).start();

    child.read("/film", 300_000..400_000).assert_serves(&film);
    child.get("/film").assert_serves(&film);
}

#[test]
fn the_origin_sees_its_own_host_and_no_hop_by_hop_headers() {
    let (origin, proxy) = setup();
    let note = origin.put("/note", File::new(100));
    let ask = proxy.ask("/note").header("User-Agent", "player/1");
    ask.header("Connection", "X-Hop").header("X-Hop", "1").send().assert_serves(&note);

    let request = origin.last_request();
    assert_eq!(request.header("Host"), Some(origin.address().to_string().as_str()));
    assert_eq!(request.header("User-Agent"), Some("player/1"));
    assert_eq!(request.header("X-Hop"), None);
    assert!(request.header("Via").is_some());
}

#[test]
fn a_write_streams_through_and_makes_the_cached_copy_obsolete() {
    let (origin, proxy) = setup();
    let old = origin.put("/doc", File::new(100_000));
    proxy.get("/doc").assert_serves(&old);

    let new = origin.put("/doc", File::new(100_000));
    let upload = new.bytes(0..new.size);
    let response = proxy.request("PUT", "/doc").body(&upload).send();
    response.assert_status(204).assert_cache_status("fwd=method");
    assert!(origin.last_request().body == upload);
    proxy.get("/doc").assert_serves(&new);
}

#[test]
fn the_origin_gets_no_more_connections_than_allowed() {
    let (origin, proxy) = setup_with(&["--origin-connections", "1", "--queue-timeout", "1h"]);
    let first = origin.put("/first", File::new(MIB));
    let second = origin.put("/second", File::new(MIB));
    let gate = origin.hold_after("/first", 1, 100_000);
    let download = proxy.ask("/first").begin();

    let queued = proxy.ask("/second").dispatch();
    origin.wait_until_quiet();
    origin.assert_calls(1);
    gate.open();
    download.finish().assert_serves(&first);
    queued.finish().assert_serves(&second);
}
