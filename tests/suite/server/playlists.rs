//! Playlists keep their player with the cache, online and pinned.

use crate::support::*;

const TYPE: &str = "application/vnd.apple.mpegurl";
const MEDIA: &str = "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,café\n/a.ts\n#EXT-X-ENDLIST\n";
const MASTER: &str =
    "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nlow.m3u8\n#EXT-X-STREAM-INF:BANDWIDTH=2\nhigh.m3u8\n";

fn setup_prefixed() -> (Origin, Proxy) {
    let origin = Origin::start();
    let launch = Launch::bare().origin(&format!("/tv={}", origin.url(""))).with_admin();
    (origin, launch.start())
}

fn playlist(bytes: impl AsRef<[u8]>) -> File {
    File::holding(bytes.as_ref()).with("Content-Type", TYPE)
}

fn text(response: &Response) -> &str {
    std::str::from_utf8(&response.body).unwrap()
}

#[test]
fn a_playlist_keeps_its_encoding() {
    let (origin, proxy) = setup_prefixed();
    let encodings: [fn(&str) -> Vec<u8>; 4] = [
        |text| text.into(),
        |text| text.chars().map(|letter| letter as u8).collect(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    let manifest =
        "<?xml version='1.0' encoding='UTF-16'?><MPD id='é'><BaseURL>/a.ts</BaseURL></MPD>";
    for (number, encode) in encodings.into_iter().enumerate() {
        for (path, text) in
            [(format!("/{number}.m3u8"), MEDIA), (format!("/{number}.mpd"), manifest)]
        {
            origin.put(&path, playlist(encode(text)));
            let expected = encode(&text.replace("/a.ts", "/tv/a.ts"));
            assert_eq!(proxy.get(&format!("/tv{path}")).body, expected, "{path}");
        }
    }
}

#[test]
fn a_playlist_that_only_its_type_shows_is_rewritten_however_it_is_asked_for() {
    let (origin, proxy) = setup_prefixed();
    let expected = MEDIA.replace("/a.ts", "/tv/a.ts");
    for path in ["/coded", "/ranged", "/head"] {
        origin.put(path, playlist(MEDIA).with("Vary", "Accept-Encoding"));
    }
    origin.script_all(|request, reply| {
        if request.header("Accept-Encoding") == Some("br") {
            reply.body("compressed");
            reply.headers.set("Content-Encoding", "br");
            reply.headers.set("ETag", "\"br\"");
        }
    });
    for _ in 0..2 {
        assert_eq!(text(&proxy.ask("/tv/coded").header("Accept-Encoding", "br").send()), expected);
        assert_eq!(
            text(proxy.ask("/tv/ranged").span(20..60).send().assert_status(206)),
            &expected[20..60]
        );
        proxy.head("/tv/head").assert_header("Content-Length", &expected.len().to_string());
    }
}

#[test]
fn a_link_that_works_once_still_gives_its_playlist() {
    let (origin, proxy) = setup_prefixed();
    origin.put(
        "/once",
        playlist("compressed").with("Content-Encoding", "br").with("Cache-Control", "no-store"),
    );
    origin.on_call("/once", 2, |reply| reply.empty(403));
    assert_eq!(text(&proxy.ask("/tv/once").header("Accept-Encoding", "br").send()), "compressed");
}

#[test]
fn a_copier_gets_the_origins_bytes() {
    let (origin, proxy) = setup_prefixed();
    let file = origin.put("/a.m3u8", playlist(MEDIA));
    for header in [("User-Agent", "rclone/v1.60.1"), ("Cache-Control", "no-transform")] {
        proxy.ask("/tv/a.m3u8").headers(&[header]).send().assert_serves(&file);
    }
}

#[test]
fn a_pinned_rendition_hides_the_others_only_while_they_cannot_be_had() {
    for (path, rule) in
        [("/a.m3u8", "max-age=3600"), ("/a.m3u8", "no-cache"), ("/play", "max-age=3600")]
    {
        let (mut origin, proxy) = setup_prefixed();
        origin.put(path, playlist(MASTER).with("Cache-Control", rule));
        origin.put("/low.m3u8", playlist(MEDIA));
        origin.put("/a.ts", File::new(100));
        let path = format!("/tv{path}");
        proxy.pin_all(&[&path, "--rendition", "worst"]);
        for _ in 0..2 {
            assert_eq!(text(&proxy.get(&path)), MASTER, "{path} {rule}");
        }
        origin.stop();
        let offline = proxy.get(&path);
        assert!(
            text(&offline).contains("low") && !text(&offline).contains("high"),
            "{path} {rule}"
        );
    }
}

#[test]
fn variables_and_gaps_are_followed_as_a_player_does() {
    let (mut origin, proxy) = setup_prefixed();
    let master = format!(
        "#EXTM3U\n#EXT-X-DEFINE:NAME=\"cdn\",VALUE=\"{}\"\n#EXT-X-DEFINE:QUERYPARAM=\"id\"\n\
        #EXT-X-STREAM-INF:BANDWIDTH=1\n{{$cdn}}/{{$id}}.m3u8\n",
        origin.url("/cdn")
    );
    let media = "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXT-X-DEFINE:IMPORT=\"cdn\"\n#EXT-X-DEFINE:NAME=\"own\",VALUE=\"/own\"\n\
        #EXTINF:1,\n{$cdn}/1.ts\n#EXT-X-GAP\n#EXTINF:1,\nlost.ts\n#EXTINF:1,\n{$own}/3.ts\n#EXT-X-ENDLIST\n";
    origin.put("/a.m3u8", playlist(master));
    origin.put("/cdn/7.m3u8", playlist(media));
    let [first, third] = ["/cdn/1.ts", "/own/3.ts"].map(|path| origin.put(path, File::new(100)));
    proxy.pin_all(&["/tv/a.m3u8?id=7"]);
    origin.stop();
    let master = proxy.get("/tv/a.m3u8?id=7");
    assert!(
        text(&master).contains("VALUE=\"/tv/cdn\"") && text(&master).contains("\n/tv/cdn/7.m3u8\n")
    );
    assert_eq!(text(&proxy.get("/tv/cdn/7.m3u8")), media.replace("{$own}/", "/tv/own/"));
    proxy.get("/tv/cdn/1.ts").assert_serves(&first);
    proxy.get("/tv/own/3.ts").assert_serves(&third);
}

#[test]
fn offline_a_player_gets_the_playlist_that_was_pinned_and_not_a_later_one() {
    for rule in ["max-age=0", "max-age=3600"] {
        let (mut origin, proxy) = setup_prefixed();
        let publish =
            |text: &str| origin.put("/a.m3u8", playlist(text).with("Cache-Control", rule));
        publish(MEDIA);
        origin.put("/a.ts", File::new(100));
        proxy.pin_all(&["/tv/a.m3u8"]);
        publish(&MEDIA.replace("/a.ts", "/b.ts"));
        for _ in 0..2 {
            assert!(text(&proxy.get("/tv/a.m3u8")).contains("/tv/b.ts"));
        }
        origin.stop();
        assert!(text(&proxy.get("/tv/a.m3u8")).contains("/tv/a.ts"), "{rule}");
        let untouched = proxy.ask("/tv/a.m3u8").header("Cache-Control", "no-transform").send();
        assert_eq!(text(&untouched), MEDIA, "{rule}");
    }
}

#[test]
fn a_pinned_playlist_costs_no_request_while_it_is_fresh_and_hides_no_write() {
    let (mut origin, proxy) = setup_write_back(&[]);
    let file = origin.put("/a.m3u8", playlist(MEDIA));
    origin.put("/a.ts", File::new(100));
    proxy.cli(&["pin", "--recursive", "/a.m3u8"]);
    proxy.get("/a.m3u8").assert_serves(&file).assert_hit();
    origin.assert_calls(2);
    origin.stop();
    let written = MEDIA.replace("/a.ts", "/b.ts");
    proxy.request("PUT", "/a.m3u8").header("Content-Type", TYPE).body(written.as_bytes()).send();
    assert_eq!(text(&proxy.get("/a.m3u8")), written);
}

#[test]
fn a_write_takes_away_only_the_pinned_playlist_that_it_replaces() {
    for (written, status) in [("/a.ts", 200), ("/a.m3u8", 502)] {
        let (mut origin, proxy) = setup_admin(&[]);
        origin.store_writes();
        origin.put("/a.m3u8", playlist(MEDIA));
        origin.put("/a.ts", File::new(100));
        proxy.pin_all(&["/a.m3u8"]);
        origin.refuse("GET", "/a.m3u8", 502);
        proxy.request("PUT", written).body(b"new").send().assert_status(204);
        origin.stop();
        proxy.get("/a.m3u8").assert_status(status);
    }
}
