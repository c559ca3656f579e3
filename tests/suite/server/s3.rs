//! The S3 listener's limits and its listings, before a scripted bucket.

use crate::support::*;

const LISTING: &str = r#"<ListBucketResult><IsTruncated>false</IsTruncated>
<Contents><Key>pub/a</Key><ETag>"new"</ETag><Size>5</Size></Contents></ListBucketResult>"#;

fn setup_bucket(flags: &[&str]) -> (Origin, Proxy, Client) {
    let origin = Origin::start();
    origin.script("/b", |_, reply| {
        reply.empty(200);
        reply.body(LISTING);
    });
    let launch = Launch::bare().origin("s3://b/pub").flags(flags);
    let proxy =
        launch.flags(&["--s3-endpoint", &origin.url(""), "--s3-listen", "127.0.0.1:0"]).start();
    let address =
        proxy.banner.lines().find_map(|line| line.strip_prefix("rangecache S3 on http://"));
    let client = Client::Tcp(address.unwrap().parse().unwrap());
    (origin, proxy, client)
}

fn text(response: &Response) -> String {
    String::from_utf8_lossy(&response.body).into_owned()
}

#[test]
fn both_listeners_share_one_copy() {
    let (origin, proxy, s3) = setup_bucket(&[]);
    let file = origin.put("/b/pub/a%2Bb", File::new(MIB));
    proxy.get("/a+b").assert_serves(&file);
    s3.get("/b/pub/a%2Bb").assert_serves(&file).assert_hit();
    origin.assert_calls(1);
}

#[test]
fn nothing_outside_the_prefix_is_read_copied_or_deleted() {
    let (origin, _proxy, s3) = setup_bucket(&[]);
    for target in ["/b/secret", "/b/public", "/b/pub/../secret", "/b/pub/%2E%2E/secret", "/c/pub/a"]
    {
        assert!(s3.get(target).status >= 400, "{target}");
        let copy = s3.request("PUT", "/b/pub/copy").header("x-amz-copy-source", target).send();
        assert!(text(&copy).contains("<Error>"), "{target}");
    }
    let deletion =
        b"<Delete><Object><Key>pub/a</Key></Object><Object><Key>x</Key></Object></Delete>";
    s3.request("POST", "/b?delete").body(deletion).send().assert_status(403);
    s3.request("DELETE", "/b").send().assert_status(403);
    s3.get("/b?versions&prefix=pub/&prefix=").assert_status(400);
    s3.get("/b?uploads&prefix=pub/&acl").assert_status(403);
    origin.assert_calls(0);
}

#[test]
fn a_namespace_s_rule_holds_for_hits_and_listings() {
    let (origin, _proxy, s3) = setup_bucket(&["--access-tokens", "a-long-enough-token"]);
    let file = origin.put("/b/pub/a", File::new(100));
    let with_token = s3.ask("/b/pub/a").header("x-amz-security-token", "a-long-enough-token");
    with_token.send().assert_serves(&file);
    s3.get("/b/pub/a").assert_status(403);
    s3.get("/b?list-type=2&prefix=pub/").assert_status(403);
}

#[test]
fn a_listing_outdates_a_cached_object_and_outlasts_the_bucket() {
    let (mut origin, _proxy, s3) = setup_bucket(&[]);
    let old = origin.put("/b/pub/a", File::new(100));
    s3.get("/b/pub/a").assert_serves(&old);
    let new = origin.put("/b/pub/a", File::holding(b"hello").with("ETag", "\"new\""));
    let listing = text(&s3.get("/b?list-type=2&prefix=pub/"));
    assert!(listing.contains("<Key>pub/a</Key>"), "{listing}");
    s3.get("/b/pub/a").assert_serves(&new);
    origin.stop();
    assert_eq!(text(&s3.get("/b?list-type=2&prefix=pub/")), listing);
}

#[test]
fn queued_writes_are_listed() {
    let (origin, _proxy, s3) = setup_bucket(&["--write-back"]);
    origin.refuse("PUT", "/b/pub/z", 503);
    s3.request("PUT", "/b/pub/z").body(b"abc").send().assert_status(200);
    let listing = text(&s3.get("/b?list-type=2&prefix=pub/"));
    assert!(listing.contains("<Key>pub/z</Key>") && listing.contains("<Size>3<"), "{listing}");
}

#[test]
fn a_matching_if_match_needs_no_revalidation() {
    let (origin, _proxy, s3) = setup_bucket(&[]);
    let file = origin.put("/b/pub/a", File::new(100).with("Cache-Control", "max-age=0"));
    for _ in 0..2 {
        s3.ask("/b/pub/a").header("If-Match", file.etag()).send().assert_serves(&file);
    }
    origin.assert_calls(1);
}

#[test]
fn a_framed_upload_with_a_wrong_checksum_never_reaches_the_bucket() {
    let (origin, _proxy, s3) = setup_bucket(&[]);
    origin.store_writes();
    let put = |content: &str| {
        let body = format!("5\r\n{content}\r\n0\r\nx-amz-checksum-crc32:NhCmhg==\r\n\r\n");
        let headers = [
            ("Content-Encoding", "aws-chunked"),
            ("x-amz-content-sha256", "STREAMING-UNSIGNED-PAYLOAD-TRAILER"),
            ("x-amz-decoded-content-length", "5"),
            ("x-amz-trailer", "x-amz-checksum-crc32"),
        ];
        s3.request("PUT", "/b/pub/k").headers(&headers).body(body.as_bytes()).send()
    };
    assert!(text(&put("jello")).contains("BadDigest"));
    origin.assert_calls(0);
    assert!(put("hello").status < 300);
    assert_eq!(origin.last_request().body, b"hello");
}

#[test]
fn it_needs_keys_beyond_loopback() {
    let launch = Launch::bare().origin("s3://b").flags(&["--s3-listen", "192.0.2.1:7880"]);
    assert!(launch.assert_refused(2).contains("s3_access_keys"));
}

#[test]
fn a_host_and_a_path_that_both_name_a_bucket_are_not_guessed_at() {
    let (origin, _proxy, s3) = setup_bucket(&["--s3-domains", "b.example"]);
    let file = origin.put("/b/pub/a", File::new(100));
    let read = |host, target| s3.ask(target).header("Host", host).send();
    read("b.example", "/b/pub/a").assert_serves(&file);
    read("b.b.example", "/pub/a").assert_serves(&file);
    read("b.other", "/b/pub/a").assert_status(400);
}
