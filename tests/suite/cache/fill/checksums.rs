//! The origin's checksums are held against its bytes, and clients can ask for ours.

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, SHA256, digest};
use base64::prelude::{BASE64_STANDARD, Engine};
use md5::Digest;

use crate::support::*;

const ALGORITHMS: [&str; 5] = ["md5", "sha", "sha-256", "crc32", "crc32c"];

/// The value of `header` for this file's content.
fn checksum(header: &str, algorithm: &str, file: &File) -> String {
    let bytes = file.bytes(0..file.size);
    let sum = match algorithm {
        "md5" => md5::Md5::digest(&bytes).to_vec(),
        "sha" => digest(&SHA1_FOR_LEGACY_USE_ONLY, &bytes).as_ref().to_vec(),
        "sha-256" => digest(&SHA256, &bytes).as_ref().to_vec(),
        "crc32" => crc32fast::hash(&bytes).to_be_bytes().to_vec(),
        _ => crc32c::crc32c(&bytes).to_be_bytes().to_vec(),
    };
    let text = BASE64_STANDARD.encode(&sum);
    match header {
        "Content-MD5" => text,
        "Digest" if sum.len() == 4 => format!("{algorithm}={}", hex::encode(sum)),
        "Digest" => format!("{algorithm}={text}"),
        _ => format!("{algorithm}=:{text}:"),
    }
}

fn assert_never_whole(proxy: &Proxy, path: &str) {
    if let Some(response) = proxy.ask(path).try_begin().map(|transfer| transfer.finish()) {
        assert!(response.status == 502 || !response.whole, "{path}: {}", response.summary());
    }
}

fn check_every_form(size: u64, in_trailer: bool) {
    let (origin, proxy) = setup();
    let forms = ["Repr-Digest", "Content-Digest", "Digest"]
        .into_iter()
        .flat_map(|header| ALGORITHMS.map(|algorithm| (header, algorithm)));
    for (header, algorithm) in forms.chain([("Content-MD5", "md5")]) {
        let file = File::new(size);
        let value = checksum(header, algorithm, &file);
        let [right, wrong] = ["right", "wrong"].map(|kind| format!("/{header}/{algorithm}/{kind}"));
        for (path, file) in [(&right, file.clone()), (&wrong, File::new(size))] {
            origin.put(path, file);
            let value = value.clone();
            origin.script(path, move |_, reply| {
                if in_trailer {
                    reply.chunked();
                    reply.trailers.set(header, &value);
                } else {
                    reply.headers.set(header, &value);
                }
            });
        }
        proxy.get(&right).assert_serves(&file);
        eventually("the sound copy to be kept", || proxy.holds(&right));
        if header == "Content-MD5" {
            proxy.get(&wrong).assert_serves(&origin.file(&wrong).unwrap());
        } else {
            assert_never_whole(&proxy, &wrong);
        }
        eventually("the bad copy to go", || {
            proxy.ask(&wrong).only_if_cached().try_begin().is_some_and(|t| t.finish().status == 504)
        });
    }
}

#[test]
fn headers_are_checked() {
    check_every_form(3 * BLOCK + 1, false);
}

#[test]
fn headers_of_inline_bodies_are_checked() {
    check_every_form(100, false);
}

#[test]
fn trailers_are_checked() {
    check_every_form(3 * BLOCK + 1, true);
}

#[test]
fn trailers_of_inline_bodies_are_checked() {
    check_every_form(100, true);
}

#[test]
fn an_object_completed_by_ranges_is_checked() {
    let (origin, proxy) = setup_sparse();
    let file = File::new(8 * BLOCK);
    let value = checksum("Repr-Digest", "sha-256", &file);
    let file = origin.put("/right", file.with("Repr-Digest", &value));
    origin.put("/wrong", File::new(file.size).with("Repr-Digest", &value));
    for span in [4 * BLOCK..8 * BLOCK, 0..4 * BLOCK] {
        proxy.read("/right", span.clone()).assert_serves(&file);
        drop(proxy.ask("/wrong").span(span).try_begin().map(|transfer| transfer.finish()));
    }
    eventually("the bad copy to go", || proxy.log().contains("fails its checksum"));
    eventually("it to be gone", || {
        proxy.ask("/wrong").span(0..1).only_if_cached().send().status == 504
    });
    proxy.get("/right").assert_serves(&file).assert_hit();
}

#[test]
fn an_object_larger_than_the_cache_is_checked() {
    let (origin, proxy) = setup_with(&["--max-size", "4MiB"]);
    let file = File::new(12 * MIB);
    let value = checksum("Repr-Digest", "sha-256", &file);
    let file = origin.put("/right", file.with("Repr-Digest", &value));
    origin.put("/wrong", File::new(file.size).with("Repr-Digest", &value));
    proxy.get("/right").assert_serves(&file);
    assert_never_whole(&proxy, "/wrong");
}

#[test]
fn wanted_digests_are_of_the_whole_object() {
    let (origin, proxy) = setup();
    for size in [100, 3 * BLOCK] {
        let path = format!("/{size}");
        let file = proxy.fetch_new(&origin, &path, size);
        eventually("it to be stored", || proxy.holds(&path));
        for algorithm in ALGORITHMS {
            proxy
                .ask(&path)
                .span(1..9)
                .header("Want-Digest", &format!("sha-512;q=0.1, {algorithm}"))
                .header("Want-Repr-Digest", &format!("sha-512=1, {algorithm}=9"))
                .send()
                .assert_serves(&file)
                .assert_header("Digest", &checksum("Digest", algorithm, &file))
                .assert_header("Repr-Digest", &checksum("Repr-Digest", algorithm, &file));
        }
    }
}

#[test]
fn a_trailer_is_checked_on_an_object_larger_than_the_cache() {
    let (origin, proxy) = setup_with(&["--max-size", "4MiB"]);
    let file = origin.put("/right", File::new(6 * MIB));
    origin.put("/wrong", File::new(file.size));
    for path in ["/right", "/wrong"] {
        let value = checksum("Digest", "md5", &file);
        origin.script(path, move |_, reply| {
            reply.chunked();
            reply.headers.set("Trailer", "Digest");
            reply.trailers.set("Digest", &value);
        });
    }
    proxy.get("/right").assert_serves(&file);
    assert_never_whole(&proxy, "/wrong");
}

fn with_wrong(header: &str, size: u64) -> File {
    File::new(size).with(header, &checksum(header, "md5", &File::new(1)))
}

#[test]
fn a_wrong_content_md5_is_delivered_to_every_reader_and_never_as_a_hit() {
    let (origin, proxy) = setup_with(&["--max-size", "16MiB"]);
    for size in [100, 2 * MIB, 24 * MIB] {
        let path = format!("/{size}");
        let file = origin.put(&path, with_wrong("Content-MD5", size));
        let behind = (size == 2 * MIB).then(|| proxy.ask(&path).begin());
        proxy.get(&path).assert_serves(&file);
        proxy.get(&path).assert_serves(&file).assert_cache_status("fwd=uri-miss");
        if let Some(behind) = behind {
            behind.finish().assert_serves(&file);
        }
    }
}

#[test]
fn content_md5_does_not_excuse_a_wrong_digest() {
    let (origin, proxy) = setup();
    let file = with_wrong("Digest", MIB);
    let right = checksum("Content-MD5", "md5", &file);
    origin.put("/one", file.with("Content-MD5", &right));
    let wrong = checksum("Repr-Digest", "sha-256", &File::new(1));
    origin.put("/both", with_wrong("Content-MD5", MIB).with("Repr-Digest", &wrong));
    assert_never_whole(&proxy, "/one");
    assert_never_whole(&proxy, "/both");
}

#[test]
fn a_job_fails_for_an_object_that_a_checksum_keeps_out() {
    let (origin, proxy) = setup_admin(&[]);
    for (header, cause) in [("Content-MD5", "Content-MD5"), ("Digest", "md5 checksum")] {
        for command in ["prefetch", "pin"] {
            let path = format!("/{command}/{}", header.len());
            origin.put(&path, with_wrong(header, MIB));
            let message = proxy.launch.run(&[command, &path]).assert_fails(1);
            assert!(message.contains(cause), "{message}");
        }
    }
}
