//! Origins that bend or break the rules of ranges and framing.

use crate::support::*;

#[test]
fn an_origin_that_ignores_ranges_is_made_seekable() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(2 * MIB).ignoring_ranges());

    proxy.read("/film", MIB..MIB + 100).assert_serves(&film);
    proxy.ask("/film").range("-100").send().assert_part(&film, 2 * MIB - 100..2 * MIB);
    proxy.get("/film").assert_serves(&film);
    origin.assert_calls(1);
}

#[test]
fn a_broken_fill_from_an_origin_that_ignores_ranges_starts_over_unseen() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(MIB).ignoring_ranges());
    origin.on_call("/film", 1, |reply| reply.cut_after(300_000));

    proxy.get("/film").assert_serves(&film);
}

#[test]
fn an_origin_that_caps_ranges_is_asked_for_the_rest() {
    let (origin, proxy) = setup_sparse();
    let film = origin.put("/film", File::new(MIB));
    origin.script("/film", |_, reply| {
        if reply.status == 206 {
            reply.partial(reply.span.start..reply.span.end.min(reply.span.start + 100_000));
        }
    });

    proxy.read("/film", 50..MIB).assert_serves(&film);
    origin.assert_sent_at_most(film.size + film.size / 4);
}

#[test]
fn an_origin_that_caps_ranges_below_one_block_still_gets_there() {
    let (origin, proxy) = setup_sparse();
    let film = origin.put("/film", File::new(MIB));
    origin.script("/film", |_, reply| {
        if reply.status == 206 {
            reply.partial(reply.span.start..reply.span.end.min(reply.span.start + 8 * KIB));
        }
    });

    proxy.read("/film", 20_000..60_000).assert_serves(&film);
}

#[test]
fn an_origin_that_widens_ranges_is_believed_about_where_they_start() {
    const GRAIN: u64 = 100_000;
    let (origin, proxy) = setup_sparse();
    let film = origin.put("/film", File::new(10 * GRAIN));
    origin.script("/film", |_, reply| {
        if reply.status == 206 {
            let start = reply.span.start / GRAIN * GRAIN;
            reply.partial(start..reply.span.end.next_multiple_of(GRAIN));
        }
    });

    proxy.read("/film", 350_000..360_000).assert_serves(&film);
    proxy.read("/film", 750_000..760_000).assert_serves(&film);
    proxy.get("/film").assert_serves(&film);
}

#[test]
fn an_origin_that_refuses_ranges_is_asked_for_everything() {
    let (origin, proxy) = setup();
    for status in [400, 406, 416, 501] {
        let path = format!("/{status}");
        let film = origin.put(&path, File::new(200_000));
        origin.script(&path, move |request, reply| {
            if request.header("Range").is_some() {
                reply.empty(status);
            }
        });
        proxy.read(&path, 100_000..100_010).assert_serves(&film);
    }
}

#[test]
fn a_mislabelled_part_never_reaches_a_client_or_the_cache() {
    let (origin, proxy) = setup_sparse();
    let labels = [
        None,
        Some("bytes nonsense"),
        Some("bytes 500-100/1000000"),
        Some("bytes 0-2000000/1000000"),
        // Well formed, but not the length of the body that comes with it.
        Some("bytes 0-999999/1000000"),
    ];
    for (index, label) in labels.into_iter().enumerate() {
        let path = format!("/{index}");
        let film = origin.put(&path, File::new(1_000_000));
        origin.script(&path, move |_, reply| match label {
            _ if reply.status != 206 => {}
            Some(label) => reply.headers.set("Content-Range", label),
            None => reply.headers.remove("Content-Range"),
        });

        let response = proxy.read(&path, 100_000..200_000);
        if response.status != 502 {
            response.assert_serves(&film);
        }
        origin.clear_scripts();
        proxy.get(&path).assert_serves(&film);
    }
}

#[test]
fn an_origin_that_always_sends_some_other_part_is_not_asked_for_ever() {
    let (origin, proxy) = setup_sparse();
    let film = origin.put("/film", File::new(MIB));
    origin.script("/film", |_, reply| reply.partial(0..BLOCK));

    let response = proxy.read("/film", 500_000..500_100);
    if response.status != 502 {
        response.assert_aborted(&film);
    }
    assert!(origin.calls() <= 20, "{} requests", origin.calls());
}

#[test]
fn a_part_that_ends_cleanly_but_short_of_its_label_is_completed() {
    let (origin, proxy) = setup_sparse();
    let film = origin.put("/film", File::new(MIB));
    origin.on_call("/film", 1, |reply| {
        reply.chunked();
        reply.span.end -= 50_000;
    });

    proxy.read("/film", 0..200_000).assert_serves(&film);
}

#[test]
fn a_part_of_an_unknown_total_is_still_delivered() {
    let (origin, proxy) = setup();
    let log = origin.put("/log", File::new(MIB));
    origin.script("/log", |_, reply| {
        if reply.status == 206 {
            let label = format!("bytes {}-{}/*", reply.span.start, reply.span.end - 1);
            reply.headers.set("Content-Range", label);
        }
    });

    let response = proxy.read("/log", 50_000..50_100);
    let label = response.assert_status(206).header("Content-Range").unwrap();
    assert!(label.starts_with("bytes 50000-50099/"), "{label}");
    assert!(response.whole && response.body == log.bytes(50_000..50_100));
}

#[test]
fn a_body_of_unknown_length_streams_as_it_comes_and_is_seekable_afterwards() {
    let (origin, proxy) = setup();
    let export = origin.put("/export", File::new(MIB + 3).ignoring_ranges());
    origin.script("/export", |_, reply| reply.chunked());
    let gate = origin.hold_after("/export", 1, 10 * BLOCK);

    let mut download = proxy.ask("/export").begin();
    download.take(9 * BLOCK);
    gate.open();
    download.finish().assert_serves(&export);
    proxy.ask("/export").range("-5").send().assert_part(&export, MIB - 2..MIB + 3);
    origin.assert_calls(1);
}

#[test]
fn bodies_of_unknown_length_may_end_anywhere_in_a_block() {
    let (origin, proxy) = setup();
    for size in [0, 1, 4 * KIB, BLOCK, 2 * BLOCK, 2 * BLOCK + 1] {
        let path = format!("/{size}");
        let file = origin.put(&path, File::new(size));
        origin.script(&path, |_, reply| {
            reply.chunked();
            reply.trailers.set("Server-Timing", "total;dur=1");
        });
        proxy.get(&path).assert_serves(&file);
        proxy.get(&path).assert_serves(&file).assert_hit();
    }
}

#[test]
fn a_range_of_a_cold_body_of_unknown_length_gets_the_part_or_the_whole() {
    let (origin, proxy) = setup();
    let export = origin.put("/export", File::new(200_000).ignoring_ranges());
    origin.script("/export", |_, reply| reply.chunked());

    let response = proxy.ask("/export").range("-100").send();
    match response.status {
        206 => response.assert_part(&export, 199_900..200_000),
        _ => response.assert_serves(&export),
    };
}

#[test]
fn a_body_of_unknown_length_that_breaks_off_is_not_taken_for_whole() {
    let (origin, proxy) = setup();
    let export = origin.put("/export", File::new(MIB).ignoring_ranges().without_validators());
    let gate = origin.hold_after("/export", 1, 100_000);
    origin.script("/export", |_, reply| reply.chunked());
    origin.on_call("/export", 1, |reply| reply.cut_after(100_000));

    let download = proxy.ask("/export").begin();
    gate.open();
    download.finish().assert_aborted(&export);
    proxy.get("/export").assert_serves(&export);
}

#[test]
fn a_body_may_end_with_its_connection() {
    let (origin, proxy) = setup();
    let page = origin.put("/page", File::new(100_000));
    origin.script("/page", |_, reply| reply.until_close());

    proxy.get("/page").assert_serves(&page);
    proxy.get("/page").assert_serves(&page);
}

#[test]
fn an_empty_object_is_cached_like_any_other() {
    let (origin, proxy) = setup();
    let empty = origin.put("/empty", File::new(0));
    let ranged = proxy.ask("/empty").range("0-").send();
    assert!(matches!(ranged.status, 200 | 416), "{}", ranged.summary());

    proxy.get("/empty").assert_serves(&empty);
    proxy.get("/empty").assert_serves(&empty).assert_hit().assert_header("Content-Length", "0");
}

#[test]
fn an_encoded_body_is_passed_on_as_it_is() {
    let (origin, proxy) = setup();
    // Not valid gzip, so any attempt to decompress it would fail.
    let archive = origin.put("/archive", File::new(100_000).with("Content-Encoding", "gzip"));
    let ask = proxy.ask("/archive").header("Accept-Encoding", "gzip");

    for response in [ask.clone().send(), ask.send()] {
        response.assert_serves(&archive).assert_header("Content-Encoding", "gzip");
    }
}

#[test]
fn one_range_that_gets_the_whole_does_not_end_seeking() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(GIB));
    proxy.read("/film", 0..10).assert_serves(&film);
    origin.on_call("/film", 2, |reply| {
        reply.status = 200;
        reply.span = 0..GIB;
        reply.headers.remove("Content-Range");
    });

    for start in [500 * MIB, 900 * MIB] {
        proxy.read("/film", start..start + 10).assert_serves(&film);
    }
    origin.wait_until_idle();
    origin.assert_calls(4);
    origin.assert_sent_at_most(16 * MIB);
}

#[test]
fn the_gaps_of_an_encoded_version_are_asked_for_in_its_coding() {
    let (origin, proxy) = setup();
    let archive = origin.put("/archive", File::new(MIB).with("Content-Encoding", "gzip"));
    origin.script("/archive", |request, reply| match request.header("Accept-Encoding") {
        _ if request.call == 1 => reply.cut_after(300_000),
        Some("gzip") => {}
        _ => reply.headers.remove("Content-Encoding"),
    });

    proxy.ask("/archive").header("Accept-Encoding", "gzip").send().assert_serves(&archive);
}

#[test]
fn a_part_without_validators_is_passed_on_and_costs_the_stored_version_nothing() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(GIB));
    proxy.read("/film", 0..10).assert_serves(&film);
    origin.script("/film", |_, reply| {
        reply.headers.remove("ETag");
        reply.headers.remove("Last-Modified");
    });

    let seek = proxy.read("/film", 500 * MIB..500 * MIB + 10);
    assert_eq!(seek.assert_status(206).body, film.bytes(500 * MIB..500 * MIB + 10));
    proxy.read("/film", 0..10).assert_serves(&film).assert_hit();
    origin.assert_sent_at_most(MIB);
}

#[test]
fn the_length_in_answer_to_a_head_refuses_no_range() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(MIB));
    origin.on_call("/film", 1, |reply| reply.body("twenty bytes or less"));
    proxy.head("/film").assert_header("Content-Length", "20");
    proxy.read("/film", 5000..6000).assert_part(&film, 5000..6000);
}

#[test]
fn a_bare_416_for_a_file_that_is_not_kept_stays_one() {
    let (origin, proxy) = setup();
    origin.put("/film", File::new(MIB).with("Cache-Control", "no-store"));
    origin.script("/film", |request, reply| {
        if request.header("Range").is_some() {
            reply.empty(416);
        }
    });
    proxy.ask("/film").range("2000000-").send().assert_status(416);
}
