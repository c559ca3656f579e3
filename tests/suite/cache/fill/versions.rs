//! An object changes at the origin. No response may hold bytes of both versions.

use crate::support::*;

const SIZE: u64 = MIB;

/// Caches the start of `old`, replaces it with `new`, and expects a full read to be all `new`.
#[track_caller]
fn assert_not_joined(old: File, new: File) {
    let (origin, proxy) = setup_sparse();
    origin.put("/film", old.clone());
    proxy.read("/film", 0..SIZE / 2).assert_serves(&old);

    origin.put("/film", new.clone());
    proxy.get("/film").assert_serves(&new);
    proxy.read("/film", 0..1000).assert_serves(&new);
}

#[test]
fn a_change_found_before_anything_was_sent_goes_unseen() {
    assert_not_joined(File::new(SIZE), File::new(SIZE));
}

#[test]
fn a_change_to_a_length_short_of_the_gap_goes_unseen() {
    assert_not_joined(File::new(SIZE), File::new(SIZE / 4));
}

#[test]
fn last_modified_tells_versions_apart_where_there_is_no_etag() {
    assert_not_joined(File::new(SIZE).without("ETag"), File::new(SIZE).without("ETag"));
}

#[test]
fn parts_without_a_validator_are_never_joined() {
    assert_not_joined(File::new(SIZE).without_validators(), File::new(SIZE).without_validators());
}

#[test]
fn a_weak_etag_does_not_join_parts() {
    let weak = || File::new(SIZE).without_validators().with("ETag", "W/\"alike\"");
    assert_not_joined(weak(), weak());
}

#[test]
fn a_last_modified_as_recent_as_the_response_does_not_join_parts() {
    let now = httpdate::fmt_http_date(std::time::SystemTime::now());
    let just_written =
        || File::new(SIZE).without("ETag").with("Last-Modified", &now).with("Date", &now);
    assert_not_joined(just_written(), just_written());
}

#[test]
fn an_equal_etag_does_not_join_parts_of_different_lengths() {
    let careless = |size| File::new(size).without_validators().with("ETag", "\"constant\"");
    assert_not_joined(careless(SIZE), careless(SIZE + 1));
}

#[test]
fn an_old_last_modified_is_enough_to_join_parts() {
    let (origin, proxy) = setup_sparse();
    let film = origin.put("/film", File::new(SIZE).without("ETag"));
    proxy.read("/film", 0..SIZE / 2).assert_serves(&film);

    proxy.get("/film").assert_serves(&film);
    assert_eq!(origin.last_request().header("If-Range"), Some(film.last_modified()));
    origin.assert_sent_at_most(SIZE + BLOCK);
}

#[test]
fn a_change_is_noticed_even_if_the_origin_ignores_if_range() {
    let (origin, proxy) = setup_sparse();
    let old = origin.put("/film", File::new(SIZE));
    proxy.read("/film", 0..40 * BLOCK).assert_serves(&old);

    let new = origin.put("/film", File::new(SIZE));
    origin.on_call("/film", 2, |reply| reply.partial(40 * BLOCK..SIZE));
    proxy.get("/film").assert_serves(&new);
}

#[test]
fn a_change_in_mid_transfer_aborts_it() {
    let (origin, proxy) = setup();
    let old = origin.put("/film", File::new(SIZE));
    let gate = origin.hold_after("/film", 1, 10 * BLOCK);
    origin.on_call("/film", 1, |reply| reply.cut_after(10 * BLOCK));
    let mut download = proxy.ask("/film").begin();
    download.take(BLOCK);

    let new = origin.put("/film", File::new(SIZE));
    gate.open();
    download.finish().assert_aborted(&old);
    proxy.get("/film").assert_serves(&new);
}

#[test]
fn a_broken_fill_without_a_validator_is_aborted_rather_than_resumed() {
    let (origin, proxy) = setup();
    let old = origin.put("/film", File::new(SIZE).without_validators());
    let gate = origin.hold_after("/film", 1, 10 * BLOCK);
    origin.on_call("/film", 1, |reply| reply.cut_after(10 * BLOCK));
    let mut download = proxy.ask("/film").begin();
    download.take(BLOCK);

    let new = origin.put("/film", File::new(SIZE).without_validators());
    gate.open();
    download.finish().assert_aborted(&old);
    proxy.get("/film").assert_serves(&new);
}

#[test]
fn an_object_without_a_validator_is_still_served_from_cache_while_fresh() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(SIZE).without_validators());
    proxy.get("/film").assert_serves(&film);

    proxy.read("/film", 1000..500_000).assert_serves(&film).assert_hit();
    origin.assert_calls(1);
}

#[test]
fn a_reader_keeps_its_version_when_a_newer_one_replaces_it() {
    let (origin, proxy) = setup();
    // Too large to wait in socket buffers, so the slow reader still needs the disk.
    let old = origin.put("/film", File::new(16 * MIB).with("Cache-Control", "max-age=0"));
    proxy.get("/film").assert_serves(&old);
    let mut slow = proxy.ask("/film").begin();
    slow.take(1);

    let new = origin.put("/film", File::new(SIZE));
    proxy.get("/film").assert_serves(&new);
    slow.finish().assert_serves(&old);
    eventually("the old version's space to be freed", || proxy.chunk_bytes() < 2 * SIZE);
}
