//! How requests, guesses and a namespace's settings decide whether the origin is asked again.

use std::time::{Duration, SystemTime};

use crate::support::*;

const DAY: u64 = 24 * 3600;

/// States no lifetime, was changed `unchanged_for` seconds ago, and has spent `age` in caches.
fn unstated(unchanged_for: u64, age: u64) -> File {
    let modified = SystemTime::now() - Duration::from_secs(unchanged_for);
    File::new(100)
        .without("Cache-Control")
        .with("Last-Modified", &httpdate::fmt_http_date(modified))
        .with("Age", &age.to_string())
}

fn stated(directives: &str) -> File {
    File::new(100).with("Cache-Control", directives)
}

/// Whether a request with the headers `second` is served from what one with `first` left.
#[track_caller]
fn is_reused(
    (origin, proxy): &(Origin, Proxy),
    file: &File,
    first: &[(&str, &str)],
    second: &[(&str, &str)],
) -> bool {
    let before = origin.calls();
    let path = format!("/{before}");
    origin.put(&path, file.clone());
    for headers in [first, second] {
        proxy.ask(&path).headers(headers).send().assert_serves(file);
    }
    origin.calls() == before + 1
}

#[test]
fn request_directives_narrow_or_widen_what_is_acceptable() {
    let (fresh, stale) = ("max-age=2000", "max-age=500");
    let pair = setup();
    for (response, request, reused) in [
        (fresh, "no-cache", false),
        (fresh, "NO-CACHE", false),
        (fresh, "no-store", false),
        (fresh, "max-age=0", false),
        (fresh, "max-age=900", false),
        (fresh, "max-age=1500", true),
        (fresh, "min-fresh=500", true),
        (fresh, "min-fresh=1500", false),
        (fresh, "novel, other=\"no-cache\"", true),
        (stale, "max-stale", true),
        (stale, "max-stale=1000", true),
        (stale, "max-stale=100", false),
        (stale, "max-stale=99999999999999999999999", true),
        ("max-age=500, must-revalidate", "max-stale", false),
        ("s-maxage=500", "max-stale", false),
        ("max-age=2000, immutable", "max-age=0", true),
        ("max-age=2000, immutable", "no-cache", false),
    ] {
        let file = stated(response).with("Age", "1000");
        let outcome = is_reused(&pair, &file, &[], &[("Cache-Control", request)]);
        assert_eq!(outcome, reused, "{request} against {response}");
    }
    assert!(is_reused(&pair, &stated(fresh), &[], &[("Pragma", "novel")]));
    assert!(!is_reused(&pair, &stated(fresh), &[("Cache-Control", "no-store")], &[]));
}

#[test]
fn a_response_lives_as_long_as_it_says_or_else_a_tenth_of_its_past_up_to_a_day() {
    let expiring = |date| unstated(0, 0).with("Expires", date);
    let pair = setup();
    for (file, reused) in [
        (unstated(100_000, 8000), true),
        (unstated(100_000, 10_100), false),
        (unstated(1000 * DAY, DAY * 8 / 10), true),
        (unstated(1000 * DAY, DAY + 1), false),
        (unstated(0, 0).without("Last-Modified"), false),
        (expiring("Thu, 01 Jan 2060 00:00:00 GMT"), true),
        (expiring("Thursday, 01-Jan-60 00:00:00 GMT"), true),
        (expiring("Thu Jan  1 00:00:00 2060"), true),
        (stated("max-age=600, no-store"), false),
        (stated("max-age=600, no-store, must-understand"), true),
        (stated("max-age=600, private"), false),
        (stated("no-store").with("CDN-Cache-Control", "max-age=600"), true),
        (stated("max-age=600").with("CDN-Cache-Control", "no-store"), false),
    ] {
        assert_eq!(is_reused(&pair, &file, &[], &[]), reused, "{file:?}");
    }
}

#[test]
fn only_some_statuses_get_a_guessed_lifetime() {
    let (origin, proxy) = setup();
    for (status, directives, calls) in [
        (203, "", 1),
        (204, "", 1),
        (301, "", 1),
        (404, "", 1),
        (410, "", 1),
        (302, "", 2),
        (403, "", 2),
        (500, "", 2),
        (302, "max-age=600", 1),
        (599, "max-age=600", 1),
        (599, "max-age=600, must-understand", 2),
    ] {
        let path = format!("/{}", origin.calls());
        origin.put(&path, stated(directives));
        origin.script(&path, move |_, reply| reply.status = status);
        for _ in 0..2 {
            proxy.get(&path).assert_status(status);
        }
        assert_eq!(origin.last_request().call, calls, "{status} with {directives:?}");
    }
}

#[test]
fn a_namespace_can_supply_force_or_stretch_a_lifetime() {
    let bare = || unstated(0, 0).without_validators();
    for (flag, overrides) in
        [("--default-max-age", false), ("--force-max-age", true), ("--revalidate-grace", true)]
    {
        let pair = setup_with(&[flag, "1h"]);
        for (file, reused) in [
            (bare(), true),
            (stated("max-age=0"), overrides),
            (stated("no-cache"), overrides),
            (stated("no-store"), false),
            (stated("private"), false),
        ] {
            assert_eq!(is_reused(&pair, &file, &[], &[]), reused, "{flag}: {file:?}");
        }
        assert!(!is_reused(&pair, &bare(), &[], &[("Cache-Control", "no-cache")]), "{flag}");

        let (origin, proxy) = pair;
        proxy.get("/late").assert_status(404);
        let late = origin.put("/late", bare());
        proxy.get("/late").assert_serves(&late);
    }
}

#[test]
fn a_cookie_on_either_request_rules_out_a_guessed_lifetime() {
    let (cookie, none): (&[_], &[_]) = (&[("Cookie", "id=ann")], &[]);
    for flags in [&[][..], &["--default-max-age", "1h"], &["--revalidate-grace", "1h"]] {
        let pair = setup_with(flags);
        for (first, second) in [(cookie, cookie), (cookie, none), (none, cookie)] {
            assert!(!is_reused(&pair, &unstated(100 * DAY, 0), first, second), "{flags:?}");
            assert!(is_reused(&pair, &stated("max-age=600"), first, second), "{flags:?}");
        }
    }
}
