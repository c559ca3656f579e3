//! Start-up says where to go next, or in one line why it cannot.

use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixDatagram, UnixStream};

use rustix::fs::{CWD, Mode, mkfifoat};

use crate::support::*;

#[test]
fn the_banner_suggests_a_curl_command_for_the_real_address() {
    let (origin, proxy) = setup();
    let Client::Tcp(address) = *proxy else { unreachable!() };
    let suggestion = |proxy: &Proxy| proxy.banner.split_once("Try: curl ").unwrap().1.to_owned();
    assert!(suggestion(&proxy).contains(&format!("http://{address}/")), "{}", proxy.banner);

    let proxy = Launch::before(&origin).socket_only().start();
    let option = format!("--unix-socket {}", proxy.launch.path("data.sock"));
    assert!(suggestion(&proxy).replace('\'', "").contains(&option), "{}", proxy.banner);
}

#[test]
fn the_first_run_makes_a_key_that_only_its_owner_can_read() {
    let (_origin, proxy) = setup();
    let mode = fs::metadata(proxy.launch.path("key")).unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);
}

#[test]
fn a_port_in_use_is_named() {
    let origin = Origin::start();
    let taken = origin.address().to_string();

    let message = Launch::before(&origin).flags(&["--listen", &taken]).assert_refused(1);
    assert!(message.contains(&taken) && message.contains("in use"), "{message}");
}

#[test]
fn a_cache_directory_that_cannot_be_made_is_named() {
    let origin = Origin::start();
    let launch = Launch::before(&origin);
    // Permissions would not stop root, but a file in the place of a directory does.
    fs::write(launch.path("file"), "").unwrap();
    let directory = launch.path("file/cache");

    let message = launch.flags(&["--cache-dir", &directory]).assert_refused(1);
    assert!(message.contains(&directory), "{message}");
}

#[test]
fn a_second_server_on_the_same_directory_is_refused_and_harms_nothing() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(100_000));
    proxy.get("/film").assert_serves(&film);

    let message = proxy.launch.assert_refused(1);
    assert!(message.contains(&proxy.launch.path("cache")), "{message}");
    proxy.get("/film").assert_serves(&film).assert_hit();
    proxy.launch.run(&["purge"]).assert_ok();
}

#[test]
fn a_second_server_on_a_busy_listener_leaves_no_socket_and_takes_none_away() {
    let origin = Origin::start();
    let launch = Launch::before(&origin);
    let socket = launch.path("data.sock");
    let first = launch.flags(&["--listen", "127.0.0.1:0", "--socket", &socket]).start();
    let Client::Tcp(address) = *first else { unreachable!() };
    let address = address.to_string();

    for flags in [["--listen", &address], ["--admin-listen", &address], ["--socket", &socket]] {
        let second = Launch::before(&origin).flags(&flags);
        let message = second.assert_refused(1);
        assert!(message.contains(flags[1]) && message.contains("in use"), "{message}");
        assert!(!fs::exists(second.path("cache/admin.sock")).unwrap(), "{flags:?}");
        UnixStream::connect(&socket).unwrap();
        first.launch.run(&["purge"]).assert_ok();
    }
}

#[test]
fn the_admin_socket_is_open_before_any_other_listener() {
    let origin = Origin::start();
    let [data, admin] = [Port::reserve(), Port::reserve()];
    let launch = Launch::before(&origin);
    let [token, socket, notify] = ["token", "data.sock", "notify"].map(|name| launch.path(name));
    // Reading its token from a pipe holds the server still, with its ports just opened.
    mkfifoat(CWD, &token, Mode::RUSR | Mode::WUSR).unwrap();
    let manager = UnixDatagram::bind(&notify).unwrap();
    manager.set_nonblocking(true).unwrap();
    let launch = launch
        .flags(&["--listen", &data.address.to_string(), "--socket", &socket])
        .flags(&["--admin-listen", &admin.address.to_string(), "--admin-token-file", &token])
        .env("NOTIFY_SOCKET", &notify);

    let proxy = launch.start_with(|| {
        eventually("a listener", || {
            TcpStream::connect(data.address).is_ok()
                || TcpStream::connect(admin.address).is_ok()
                || UnixStream::connect(&socket).is_ok()
        });
        UnixStream::connect(launch.path("cache/admin.sock")).unwrap();
        assert!(manager.recv(&mut [0; 64]).is_err(), "it was ready before it had started");
        let mut pipe = fs::File::options().write(true).open(&token).unwrap();
        pipe.write_all(b"a-token-that-is-long-enough").unwrap();
    });

    let mut message = [0; 64];
    let length = poll("readiness", || manager.recv(&mut message).ok());
    assert_eq!(&message[..length], b"READY=1\n");
    proxy.launch.run(&["purge"]).assert_ok();
}

#[test]
fn a_wrong_or_missing_key_is_refused_and_wipes_nothing() {
    let (origin, mut proxy) = setup();
    let film = origin.put("/film", File::new(100_000));
    proxy.get("/film").assert_serves(&film);
    proxy.stop();
    let stranger = Launch::before(&origin).start();

    for key in [stranger.launch.path("key"), proxy.launch.path("absent")] {
        let message = proxy.launch.clone().flags(&["--key-file", &key]).assert_refused(1);
        assert!(message.contains(&key), "{message}");
    }
    assert!(!fs::exists(proxy.launch.path("absent")).unwrap(), "a useless key was made");
    proxy.start_again();
    proxy.get("/film").assert_serves(&film).assert_hit();
}

#[test]
fn wrong_usage_exits_with_2_and_names_the_mistake() {
    let origin = Origin::start();
    let mistakes: [&[&str]; 5] = [
        &["--max-sise"],
        &["--max-size", "plenty"],
        &["--listen", "127.0.0.1:99999"],
        &["--redirects", "sometimes"],
        &["--origin", "/old=gopher://127.0.0.1"],
    ];
    for flags in mistakes {
        let message = Launch::before(&origin).flags(flags).assert_refused(2);
        assert!(message.contains(flags[0]), "{message}");
    }
}

#[test]
fn a_missing_ca_file_is_named() {
    let origin = Origin::start();
    let launch = Launch::before(&origin);
    let absent = launch.path("absent.pem");

    let message = launch.flags(&["--ca-file", &absent]).assert_refused(1);
    assert!(message.contains(&absent), "{message}");
}

#[test]
fn a_flag_beats_a_variable_and_a_variable_beats_the_file() {
    let (origin, cdn) = (Origin::start(), Origin::start());
    cdn.put("/blob", File::new(100));
    let blob = cdn.url("/blob");
    origin.script("/film", move |_, reply| reply.redirect(302, &blob));
    let status = |launch: &Launch| {
        let proxy = launch.start();
        proxy.ask("/film").header("Cache-Control", "no-store").send().status
    };

    let launch = Launch::before(&origin).config("redirects: never\n");
    assert_eq!(status(&launch), 302);
    let launch = launch.env("RANGECACHE_REDIRECTS", "always");
    assert_eq!(status(&launch), 200);
    assert_eq!(status(&launch.flags(&["--redirects", "never"])), 302);
}
