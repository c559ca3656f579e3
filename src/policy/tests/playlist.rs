use proptest::prelude::*;

use super::check;
use crate::policy::playlist::Playlist;
use crate::policy::xml::Node;
use crate::policy::{hub, index_page, propfind, text};

const URL: &str = "https://h/a/film";

fn links(text: &str) -> Vec<String> {
    let links = Playlist::parse(text).unwrap().links(URL).unwrap();
    links.into_iter().map(|link| link.url.replace("https://h", "")).collect()
}

fn through_proxy(text: &str) -> String {
    let rewritten = Playlist::parse(text).unwrap().rewritten(URL, &|url| Some(format!("/{url}")));
    rewritten.unwrap_or(text.into())
}

/// As a link is written, where it leads, and as it is rewritten.
fn link() -> impl Strategy<Value = [String; 3]> {
    (0..4, "[a-z]{1,4}( [a-z])?", "(\\?x=1&y=2)?").prop_map(|(form, name, query)| {
        let (written, site, path) = match form {
            0 => (format!("{name}{query}"), "", "/a/"),
            1 => (format!("/{name}{query}"), "", "/"),
            2 => (format!("//o/{name}{query}"), "https://o", "/"),
            _ => (format!("http://o/{name}{query}"), "http://o", "/"),
        };
        let rewritten = match form {
            0 => written.clone(),
            1 => format!("/https://h{written}"),
            _ => format!("/{site}/{name}{query}"),
        };
        [written, format!("{site}{path}{}{query}", name.replace(' ', "%20")), rewritten]
    })
}

fn places(all: &[[String; 3]]) -> Vec<String> {
    let mut places: Vec<_> = all.iter().map(|link| link[1].clone()).collect();
    places.dedup();
    places
}

#[test]
fn hls_as_it_is_saved_gives_its_links_and_changes_in_nothing_else() {
    check(
        (prop::collection::vec(link(), 1..6), "\u{feff}?", " ?(\n|\r\n|\r){1,2}"),
        |(all, mark, end)| {
            let text = |form: usize| {
                let line = |(place, link): (usize, &[String; 3])| match place {
                    0 => format!(
                        "#EXT-X-KEY:METHOD=AES-128,X=\"URI=,\",URI=\"{}\",IV=0x1{end}",
                        link[form]
                    ),
                    _ => format!("#EXTINF:1,URI=\"/title\"{end}{}{end}", link[form]),
                };
                format!(
                    "{mark}#EXTM3U{end}{}",
                    all.iter().enumerate().map(line).collect::<String>()
                )
            };
            prop_assert_eq!(links(&text(0)), places(&all));
            prop_assert_eq!(through_proxy(&text(0)), text(2));
            Ok(())
        },
    );
}

#[test]
fn dash_as_it_is_saved_gives_its_links_and_changes_in_nothing_else() {
    check((prop::collection::vec(link(), 1..6), "\u{feff}?", "(\r\n| )?"), |(all, mark, gap)| {
        let text = |form: usize| {
            let segment = |link: &[String; 3]| {
                format!("<SegmentURL media='{}'/>{gap}", link[form].replace('&', "&amp;"))
            };
            let list: String = all.iter().map(segment).collect();
            format!(
                "{mark}<?xml version='1.0'?>{gap}<MPD><Period><AdaptationSet><Representation>{gap}<SegmentList>{list}</SegmentList></Representation></AdaptationSet></Period></MPD>"
            )
        };
        prop_assert_eq!(links(&text(0)), places(&all));
        prop_assert_eq!(through_proxy(&text(0)), text(2));
        Ok(())
    });
}

#[test]
fn an_index_page_gives_its_links() {
    check((prop::collection::vec(link(), 1..6), "[\"']"), |(all, quote)| {
        let anchor = |link: &[String; 3]| {
            format!("<A\r\nHREF={quote}{}#top{quote}>", link[0].replace('&', "&amp;"))
        };
        let html = format!(
            "<!-- <a href=no> --><script>'<a href=no>'</script>{}",
            all.iter().map(anchor).collect::<String>()
        );
        let found: Vec<_> = index_page::Page::parse(&html, URL)
            .links
            .iter()
            .map(|url| url.replace("https://h", ""))
            .collect();
        prop_assert_eq!(found, all.iter().map(|link| link[1].clone()).collect::<Vec<_>>());
        Ok(())
    });
}

#[test]
fn an_edit_that_changes_nothing_gives_any_bytes_back() {
    let byte = prop::sample::select(vec![0, b'#', 0xbb, 0xbf, 0xc3, 0xd8, 0xef, 0xfe, 0xff]);
    check(prop::collection::vec(byte, 0..8), |bytes| {
        prop_assert_eq!(text::edited(&bytes, |text| Some(text.into())), Some(bytes));
        Ok(())
    });
}

#[test]
fn a_variable_leads_where_its_value_would() {
    check((link(), any::<prop::sample::Index>()), |([written, place, rewritten], cut)| {
        let (start, end) = written.split_at(cut.index(written.len()));
        let text = format!(
            "#EXTM3U\n#EXT-X-DEFINE:NAME=\"v\",VALUE=\"{start}\"\n#EXT-X-MAP:URI=\"{{$v}}{end}\""
        );
        prop_assert_eq!(links(&text), [place]);
        let expected = if rewritten == written { format!("{{$v}}{end}") } else { rewritten };
        let ending = format!("URI=\"{expected}\"");
        prop_assert!(through_proxy(&text).ends_with(&ending));
        Ok(())
    });
}

#[test]
fn variables_cannot_make_links_without_end() {
    let define = format!("#EXTM3U\n#EXT-X-DEFINE:NAME=\"v\",VALUE=\"/{}\"\n", "x".repeat(8000));
    let text = define + &"{$v}\n".repeat(9000);
    assert_eq!(through_proxy(&text), text);
}

#[test]
fn a_listing_that_is_written_is_read_back() {
    check(("/[a-z&<']{1,8}", prop::option::of(0..u64::MAX)), |(href, length)| {
        let member = propfind::Member {
            href: &href,
            length,
            modified: Some(9),
            etag: Some("\"1\""),
            content_type: None,
        };
        let root =
            Node::parse(&propfind::document(&member.to_xml(&propfind::Wanted::All))).unwrap();
        let read = &propfind::members(&root).unwrap()[0];
        prop_assert_eq!(
            (read.href, read.length, read.modified, read.etag),
            (&*href, length, Some(9), member.etag)
        );
        Ok(())
    });
}

const TEMPLATES: &str = r#"<MPD mediaPresentationDuration="PT0M5.0S"><BaseURL>v/</BaseURL><Period>
<AdaptationSet><SegmentTemplate media="$RepresentationID$-$Number%02d$" initialization="i$Bandwidth$" duration="20" timescale="10"/>
<Representation id="low" bandwidth="1" height="360"/><Representation id="high" bandwidth="2" height="720"/></AdaptationSet>
<AdaptationSet><Representation id="sound"><SegmentTemplate media="s$Time$"><SegmentTimeline><S t="1" d="1" r="1"/><S d="2" r="-1"/>
</SegmentTimeline></SegmentTemplate></Representation></AdaptationSet></Period></MPD>"#;

#[test]
fn one_rendition_of_dash_keeps_its_sound() {
    let low = Playlist::parse(TEMPLATES).unwrap().with_rendition("360p").unwrap().unwrap();
    let expected =
        ["i1", "low-01", "low-02", "low-03", "s1", "s2", "s3"].map(|name| format!("/a/v/{name}"));
    assert_eq!(links(&low), expected);
    let refusal = Playlist::parse(TEMPLATES).unwrap().with_rendition("4k").unwrap_err();
    assert!(refusal.ends_with("360p, 720p"), "{refusal}");
}

#[test]
fn a_rendition_of_dash_is_chosen_among_films_in_every_period() {
    let set = |kind: &str, sizes: &[(&str, &str)]| {
        let one = |(id, size): &(&str, &str)| {
            format!("<Representation {size}><BaseURL>/{id}</BaseURL></Representation>")
        };
        format!(
            "<AdaptationSet mimeType='{kind}'>{}</AdaptationSet>",
            sizes.iter().map(one).collect::<String>()
        )
    };
    let kept = |periods: &[String], choice| {
        let text = format!("<MPD><Period>{}</Period></MPD>", periods.join("</Period><Period>"));
        links(&Playlist::parse(&text).unwrap().with_rendition(choice).unwrap().unwrap()).concat()
    };
    let sound = set("audio/mp4", &[("soft", "bandwidth='1'"), ("loud", "bandwidth='9'")]);
    let thumbnails = set("image/jpeg", &[("thumb", "height='90'")]);
    let film = set(
        "video/mp4",
        &[("360", "height='360' bandwidth='2'"), ("720", "height='720' bandwidth='3'")],
    );
    let advert = set("video/mp4", &[("ad240", "height='240'"), ("ad1080", "height='1080'")]);
    let sizeless = set("video/mp4", &[("low", "bandwidth='2'"), ("high", "bandwidth='3'")]);
    assert_eq!(kept(&[format!("{film}{sound}{thumbnails}")], "worst"), "/360/soft/loud/thumb");
    assert_eq!(kept(&[advert, film], "360p"), "/ad240/360");
    assert_eq!(kept(&[format!("{sizeless}{sound}")], "best"), "/high/soft/loud");
    assert_eq!(
        kept(&[format!("{sound}{}", sound.replace("L>/", "L>/fr-"))], "best"),
        "/loud/fr-loud"
    );
}

#[test]
fn a_template_stops_at_its_end_number() {
    let shorter = TEMPLATES.replace("duration=\"20\"", "duration=\"20\" endNumber=\"1\"");
    assert_eq!(
        links(&shorter)[..4],
        ["i1", "low-01", "i2", "high-01"].map(|name| format!("/a/v/{name}"))
    );
}

#[test]
fn a_template_cannot_name_segments_without_end() {
    let endless = TEMPLATES.replace(r#"r="1""#, r#"r="18446744073709551615""#);
    assert!(Playlist::parse(&endless).unwrap().links(URL).unwrap_err().contains("over 100000"));
}

#[test]
fn one_rendition_of_hls_keeps_its_own_groups() {
    let master = "#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",URI=\"a\"\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"b\",URI=\"b\"\n\
        #EXT-X-STREAM-INF:BANDWIDTH=1,CODECS=\"x,y\",AUDIO=\"a\"\nlow\n#EXT-X-STREAM-INF:BANDWIDTH=2,AUDIO=\"b\"\nhigh\n";
    let with =
        |choice| links(&Playlist::parse(master).unwrap().with_rendition(choice).unwrap().unwrap());
    assert_eq!([with("worst"), with("best")], [["/a/a", "/a/low"], ["/a/b", "/a/high"]]);
}

#[test]
fn only_files_too_large_for_a_plain_download_keep_their_xet_hash() {
    let listing = br#"[{"size":1,"xetHash":"a"},{"size":50000000001,"xetHash":"b"}]"#;
    assert_eq!(
        hub::steer_listing(listing).unwrap(),
        br#"[{"size":1},{"size":50000000001,"xetHash":"b"}]"#
    );
}
