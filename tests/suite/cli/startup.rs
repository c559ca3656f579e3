//! Start-up says where to go next, or in one line why it cannot.

use std::fs;
use std::os::unix::fs::PermissionsExt;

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
