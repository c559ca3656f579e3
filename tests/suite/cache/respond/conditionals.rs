//! A client's preconditions, answered from the cache.

use crate::support::*;

const LONG_AGO: &str = "Sat, 01 Jan 2000 00:00:00 GMT";

#[test]
fn preconditions_are_judged_without_the_origin() {
    let (origin, proxy) = setup();
    let note = origin.put("/note", File::new(100).with("ETag", "\"a\""));
    proxy.get("/note").assert_serves(&note);
    let (modified, range) = (note.last_modified(), ("Range", "bytes=0-9"));
    let cases: &[(&[(&str, &str)], u16)] = &[
        (&[("If-None-Match", "\"a\"")], 304),
        (&[("If-None-Match", "\"b\", W/\"a\"")], 304),
        (&[("If-None-Match", "*"), range], 304),
        (&[("If-None-Match", "\"b\""), ("If-Modified-Since", modified)], 200),
        (&[("If-Modified-Since", modified)], 304),
        (&[("If-Modified-Since", LONG_AGO)], 200),
        (&[("If-Modified-Since", "soon")], 200),
        (&[("If-Match", "\"b\"")], 412),
        (&[("If-Match", "\"a\""), ("If-Unmodified-Since", LONG_AGO)], 200),
        (&[("If-Unmodified-Since", LONG_AGO)], 412),
        (&[("If-Unmodified-Since", modified)], 200),
        (&[("If-Range", "\"a\""), range], 206),
        (&[("If-Range", modified), range], 206),
        (&[("If-Range", "W/\"a\""), range], 200),
        (&[("If-Range", LONG_AGO), range], 200),
    ];
    for (headers, status) in cases {
        let response = proxy.ask("/note").headers(headers).send();
        assert_eq!(response.status, *status, "{headers:?}");
        assert!(*status == 412 || response.header("ETag") == Some("\"a\""), "{headers:?}");
    }
    origin.assert_calls(1);
}

#[test]
fn a_player_that_strips_the_weakness_mark_can_seek() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(GIB).with("ETag", "W/\"a\""));
    for start in [0, 500 * MIB, 0] {
        let seek = proxy.ask("/film").header("If-Match", "\"a\"").span(start..start + 100);
        seek.send().assert_serves(&film);
    }
}

#[test]
fn a_client_that_has_the_object_does_not_make_a_cold_cache_download_it() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(MIB));
    proxy.ask("/film").header("If-None-Match", film.etag()).send().assert_status(304);
    origin.assert_sent_at_most(0);
    proxy.get("/film").assert_serves(&film);
}

#[test]
fn a_stale_object_is_revalidated_before_a_precondition_is_judged() {
    let (origin, proxy) = setup();
    let old = origin.put("/note", File::new(100).with("Cache-Control", "max-age=0"));
    proxy.get("/note").assert_serves(&old);
    let new = origin.put("/note", File::new(100));
    proxy.ask("/note").header("If-None-Match", old.etag()).send().assert_serves(&new);
}
