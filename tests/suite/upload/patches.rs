//! PATCH: dirty ranges in an object that may be cached only in part.

use crate::support::*;

#[test]
fn a_partly_cached_object_is_patched_and_completed_before_it_is_sent() {
    let (mut origin, mut proxy) = setup_write_back(&["--read-ahead", "64KiB"]);
    let old = origin.put("/a", File::new(MIB));
    proxy.read("/a", 0..2 * BLOCK).assert_serves(&old);
    origin.stop();
    let new = proxy.write_into("/a", &old, BLOCK - 5, 10);
    let new = proxy.write_into("/a", &new, MIB - 10, 3 * BLOCK);
    proxy.patch("/a", new.size + 1, b"hole").assert_problem(416);
    proxy.patch("/unknown", 0, b"x").assert_problem(504);
    proxy.restart();
    proxy.read("/a", 0..2 * BLOCK).assert_serves(&new);
    proxy.read("/a", MIB - 10..new.size).assert_serves(&new);
    origin.start_again();
    proxy.await_delivery();
    origin.assert_has("/a", &new);
    assert_eq!(origin.requests_by("PUT")[0].header("If-Match"), Some(old.etag()));
    origin.stop();
    eventually("the delivered version to be cached", || proxy.holds("/a"));
    proxy.get("/a").assert_serves(&new);
}

#[test]
fn many_patches_of_an_uncached_object_are_merged() {
    let (origin, mut proxy) = setup_write_back(&[]);
    let mut file = origin.put("/a", File::new(20 * BLOCK));
    origin.refuse("PUT", "/a", 503);
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..110 {
        file = proxy.write_into("/a", &file, rng.u64(..file.size), rng.u64(1..600));
    }
    proxy.get("/a").assert_serves(&file);
    proxy.kill();
    proxy.start_again();
    proxy.get("/a").assert_serves(&file);
    origin.clear_scripts();
    proxy.await_delivery();
    origin.assert_has("/a", &file);
    eventually("no dirty bytes", || proxy.sample("rangecache_upload_dirty_bytes") == 0.0);
}

#[test]
fn a_patch_needs_an_object_with_a_strong_validator() {
    let (origin, proxy) = setup_write_back(&[]);
    origin.put("/weak", File::new(100).without_validators());
    proxy.patch("/weak", 0, b"x").assert_problem(409);
    proxy.patch("/none", 0, b"x").assert_problem(404);
}

#[test]
fn a_patch_during_an_upload_builds_on_it_with_no_new_download() {
    let (origin, proxy) = setup_write_back(&[]);
    let old = proxy.fetch_new(&origin, "/a", 5 * BLOCK);
    let gate = origin.hold_puts("/a");
    let first = proxy.write_into("/a", &old, 10, 10);
    gate.wait_until_reached();
    let second = proxy.write_into("/a", &first, 3 * BLOCK, 10);
    proxy.get("/a").assert_serves(&second);
    gate.open();
    proxy.await_delivery();
    origin.assert_has("/a", &second);
    assert_eq!(origin.requests_by("GET").len(), 1);
}

#[test]
fn another_version_that_has_the_patch_is_not_mixed_with_the_cached_one() {
    let (mut origin, proxy) = setup_write_back(&[]);
    proxy.fetch_new(&origin, "/a", 5 * BLOCK);
    origin.stop();
    proxy.patch("/a", 0, b"same").assert_status(202);
    let theirs = origin.put("/a", File::new(5 * BLOCK).patched(0, b"same"));
    origin.start_again();
    proxy.await_delivery();
    proxy.get("/a").assert_serves(&theirs);
}

#[test]
fn a_patch_whose_base_is_gone_is_never_read_over_another_until_overwrite() {
    let (origin, proxy) = setup_write_back(&[]);
    origin.put("/a", File::new(5 * BLOCK));
    origin.refuse("GET", "/a", 503);
    proxy.patch("/a", 10, b"mine").assert_status(202);
    let theirs = origin.put("/a", File::new(5 * BLOCK));
    origin.clear_scripts();
    proxy.await_parking("conflict");
    assert_eq!(proxy.read("/a", 10..14).body, b"mine");
    let whole = proxy.ask("/a").try_begin().map(|transfer| transfer.finish());
    assert!(whole.is_none_or(|answer| answer.status == 409 || !answer.whole));
    let (both, copy) = (theirs.patched(10, b"mine"), proxy.launch.path("copy"));
    proxy.cli(&["uploads", "export", "/a", &copy]);
    assert!(std::fs::read(copy).unwrap() == both.all());
    proxy.cli(&["uploads", "overwrite", "/a"]);
    proxy.await_delivery();
    origin.assert_has("/a", &both);
    proxy.get("/a").assert_serves(&both);
}
