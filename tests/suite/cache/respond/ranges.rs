//! GET, HEAD and every form of Range, on a cold cache and on a warm one.

use crate::support::*;

#[test]
fn once_fetched_an_object_is_served_without_the_origin() {
    let (mut origin, proxy) = setup();
    let film = origin.put("/film", File::new(2 * MIB + 11));
    proxy.get("/film").assert_serves(&film);
    origin.assert_calls(1);

    origin.stop();
    proxy.get("/film").assert_serves(&film).assert_hit();
    proxy.read("/film", 777..MIB).assert_serves(&film).assert_hit();
}

#[test]
fn sizes_around_the_inline_limit_and_block_edges_round_trip() {
    let (origin, proxy) = setup();
    let sizes = [1, 4095, 4096, 4097, BLOCK - 1, BLOCK, BLOCK + 1, SLOT, 3 * BLOCK];
    for size in sizes {
        let path = format!("/{size}");
        let file = origin.put(&path, File::new(size));
        proxy.get(&path).assert_serves(&file);
        proxy.get(&path).assert_serves(&file).assert_hit();
        proxy.read(&path, size - 1..size).assert_serves(&file).assert_hit();
    }
    origin.assert_calls(sizes.len());
}

#[test]
fn each_form_of_range_selects_the_same_bytes_cold_and_warm() {
    const SIZE: u64 = 20 * BLOCK + 100;
    let (origin, proxy) = setup_sparse();
    let forms = [
        ("0-0".to_owned(), 0..1),
        ("0-".to_owned(), 0..SIZE),
        ("50000-".to_owned(), 50_000..SIZE),
        ("-1".to_owned(), SIZE - 1..SIZE),
        ("-40000".to_owned(), SIZE - 40_000..SIZE),
        (format!("-{}", 2 * SIZE), 0..SIZE),
        (format!("300000-{}", 2 * SIZE), 300_000..SIZE),
        (format!("300000-{}", u64::MAX), 300_000..SIZE),
        (format!("{}-{BLOCK}", BLOCK - 1), BLOCK - 1..BLOCK + 1),
        (format!("{BLOCK}-{}", 2 * BLOCK - 1), BLOCK..2 * BLOCK),
    ];
    for (index, (form, span)) in forms.into_iter().enumerate() {
        let path = format!("/{index}");
        let file = origin.put(&path, File::new(SIZE));
        proxy.ask(&path).range(&form).send().assert_part(&file, span.clone());
        proxy.get(&path).assert_serves(&file);
        proxy.ask(&path).range(&form).send().assert_part(&file, span).assert_hit();
    }
}

#[test]
fn a_range_past_the_end_gets_416_and_the_real_length() {
    let (origin, proxy) = setup();
    // Widened to block edges, the second range is one that the origin can satisfy.
    for (path, range) in [("/far", "900000-900010"), ("/near", "50000-")] {
        let file = origin.put(path, File::new(50_000));
        let refused = || {
            let response = proxy.ask(path).range(range).send();
            response.assert_status(416).assert_header("Content-Range", "bytes */50000");
        };
        refused();
        proxy.get(path).assert_serves(&file);
        refused();
    }
}

#[test]
fn a_range_in_an_unknown_unit_is_left_to_the_origin() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(50_000));
    let ask = proxy.ask("/film").header("Range", "frames=1-2");
    proxy.get("/film").assert_serves(&film);
    ask.send().assert_serves(&film);
    assert_eq!(origin.last_request().header("Range"), Some("frames=1-2"));
}

#[test]
fn several_ranges_come_as_multipart_and_fetch_only_their_blocks() {
    let (origin, proxy) = setup();
    let table = origin.put("/table", File::new(64 * MIB));
    let spans = [10..20, 30 * MIB..30 * MIB + 40_000, 64 * MIB - 8..64 * MIB];
    let ask = proxy.ask("/table").range(&format!("10-19, {}-{},-8", 30 * MIB, spans[1].end - 1));

    for response in [ask.clone().send(), ask.send()] {
        let parts = multipart(&response);
        assert_eq!(parts.len(), spans.len());
        for ((head, body), span) in parts.iter().zip(&spans) {
            let label = format!("bytes {}-{}/{}", span.start, span.end - 1, table.size);
            assert!(head.contains(&label) && head.contains("video/mp4"), "{head}");
            assert!(*body == table.bytes(span.clone()), "wrong bytes for {label}");
        }
    }
    origin.assert_sent_at_most(MIB);
}

#[test]
fn unsatisfiable_ranges_are_left_out_of_a_list() {
    let (origin, proxy) = setup();
    let table = origin.put("/table", File::new(100_000));
    proxy.get("/table").assert_serves(&table);

    proxy.ask("/table").range("200000-200009,5-9").send().assert_part(&table, 5..10);
    proxy.ask("/table").range("200000-200009,300000-").send().assert_status(416);
}

#[test]
fn if_range_gives_the_part_only_to_a_client_that_holds_this_version() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(100_000));
    proxy.get("/film").assert_serves(&film);
    let resume =
        |validator| proxy.ask("/film").range("60000-").header("If-Range", validator).send();
    let weak = format!("W/{}", film.etag());

    resume(film.etag()).assert_part(&film, 60_000..100_000);
    resume(film.last_modified()).assert_part(&film, 60_000..100_000);
    resume("\"another\"").assert_serves(&film);
    resume(&weak).assert_serves(&film);
    resume("Mon, 01 Jan 2001 00:00:00 GMT").assert_serves(&film);
    origin.assert_calls(1);
}

#[test]
fn if_range_is_honoured_on_first_contact() {
    let (origin, proxy) = setup();
    let same = origin.put("/same", File::new(100_000));
    let changed = origin.put("/changed", File::new(100_000));
    let resume = |path| proxy.ask(path).range("60000-").header("If-Range", same.etag()).send();

    resume("/same").assert_part(&same, 60_000..100_000);
    resume("/changed").assert_serves(&changed);
}

#[test]
fn offsets_past_four_gibibytes_do_not_wrap() {
    let (origin, proxy) = setup();
    let disk = origin.put("/disk", File::new(300 * GIB));
    let starts = [0, 4 * GIB - 100, 8 * GIB, disk.size - 200];

    for start in starts {
        proxy.read("/disk", start..start + 200).assert_serves(&disk);
    }
    for start in starts {
        proxy.read("/disk", start..start + 200).assert_serves(&disk).assert_hit();
    }
    assert!(proxy.chunk_bytes() < MIB, "{} bytes on disk", proxy.chunk_bytes());
}

#[test]
fn head_describes_an_object_and_downloads_nothing() {
    let (origin, mut proxy) = setup();
    let film = origin.put("/film", File::new(MIB));

    let response = proxy.head("/film");
    response.assert_status(200).assert_header("Content-Length", &MIB.to_string());
    response.assert_header("ETag", film.etag());
    proxy.stop();
    origin.assert_sent_at_most(0);
}

#[test]
fn head_of_a_partly_cached_object_is_a_hit_with_the_full_length() {
    let (origin, proxy) = setup();
    let film = origin.put("/film", File::new(GIB));
    proxy.read("/film", 0..10).assert_serves(&film);

    let response = proxy.head("/film");
    response.assert_status(200).assert_hit().assert_header("Content-Length", &GIB.to_string());
    response.assert_header("Accept-Ranges", "bytes");
    assert_eq!(response.header("Content-Range"), None);
    origin.assert_calls(1);
}

#[test]
fn a_get_after_a_head_has_the_body() {
    let (origin, proxy) = setup();
    let note = origin.put("/note", File::new(500));
    proxy.head("/note").assert_status(200);
    proxy.get("/note").assert_serves(&note);
}

/// The head and the body of each part of a multipart/byteranges response.
fn multipart(response: &Response) -> Vec<(String, Vec<u8>)> {
    assert!(response.assert_status(206).whole);
    let media_type = response.header("Content-Type").unwrap();
    let boundary = media_type.strip_prefix("multipart/byteranges; boundary=").unwrap();
    let delimiter = format!("\r\n--{}", boundary.trim_matches('"'));
    let body = [b"\r\n", &response.body[..]].concat();

    let mut rest = split_at(&body, &delimiter).1;
    let mut parts = Vec::new();
    while !rest.starts_with(b"--") {
        let (head, after_head) = split_at(rest, "\r\n\r\n");
        let (content, after_content) = split_at(after_head, &delimiter);
        parts.push((String::from_utf8(head.to_vec()).unwrap(), content.to_vec()));
        rest = after_content;
    }
    parts
}

fn split_at<'a>(bytes: &'a [u8], marker: &str) -> (&'a [u8], &'a [u8]) {
    let at = bytes.windows(marker.len()).position(|window| window == marker.as_bytes()).unwrap();
    (&bytes[..at], &bytes[at + marker.len()..])
}
