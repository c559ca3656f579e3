use proptest::prelude::*;

use super::seeded;
use crate::policy::multistatus::{Editor, Rewriter};
use crate::policy::propfind::{Member, Wanted, document};
use crate::policy::spelling::{loose, normal};

struct Example;

impl Editor for Example {
    fn keeps(&mut self, href: &str) -> bool {
        href != "/gone&"
    }

    fn rename(&self, href: &str) -> Option<String> {
        Some(format!("/new{}", href.strip_prefix("/old")?))
    }

    fn additions(&mut self) -> String {
        "<added/>".into()
    }
}

fn rewrite(text: &[u8], piece: usize) -> (Vec<u8>, bool) {
    let mut rewriter = Rewriter::new(Example);
    let start: Vec<_> = text.chunks(piece).flat_map(|piece| rewriter.feed(piece)).collect();
    let (rest, is_whole) = rewriter.finish();
    ([start, rest].concat(), is_whole)
}

#[test]
fn a_multistatus_is_edited_alike_in_pieces_of_any_size() {
    for (before, after) in [
        ("<m/>", "<m><added/></m>"),
        (
            "\u{feff}<?xml version='1.0'?>\r\n<D:m a='>'><!-- </x> --><D:r><D:href>/é</D:href></D:r>\n</D:m>\n",
            "\u{feff}<?xml version='1.0'?>\r\n<D:m a='>'><!-- </x> --><D:r><D:href>/é</D:href></D:r>\n<added/></D:m>\n",
        ),
        (
            "<m><r><href> /gone&amp; </href></r><r><href><![CDATA[/gone&]]></href></r></m>",
            "<m><added/></m>",
        ),
        (
            "<m><r><href>/old/a&amp;b</href><p><href>/gone&amp;</href><href>/old</href></p></r></m>",
            "<m><r><href>/new/a&amp;b</href><p><href>/gone&amp;</href><href>/new</href></p></r><added/></m>",
        ),
    ] {
        for piece in 1..=before.len() {
            let (text, is_whole) = rewrite(before.as_bytes(), piece);
            assert_eq!(
                (String::from_utf8(text).unwrap().as_str(), is_whole),
                (after, true),
                "{piece}"
            );
        }
    }
}

#[test]
fn what_is_no_whole_document_keeps_its_bytes() {
    for text in [&b"plain"[..], b"<m><r><href>/old", b"\xff\xfe<\0m\0>\0"] {
        assert_eq!(rewrite(text, 3), (text.to_vec(), false));
    }
}

#[test]
fn a_member_answers_each_property_that_is_asked_for() {
    let asked = r#"<propfind xmlns="DAV:" xmlns:o="own&amp;"><prop><getcontentlength/><o:sum/></prop></propfind>"#;
    let member =
        Member { href: "/a&b", length: Some(5), modified: None, etag: None, content_type: None };
    let xml = member.to_xml(&Wanted::parse(asked.as_bytes()));
    let (found, missing) = xml.split_once("200 OK").unwrap();
    assert!(found.contains("/a&amp;b") && found.contains(">5<") && !found.contains("displayname"));
    assert!(missing.contains(r#"<sum xmlns="own&amp;"/>"#) && missing.contains("404"), "{missing}");
    assert_eq!(
        [&b""[..], b"<a><allprop/></a>", b"<a"].map(Wanted::parse),
        [const { Wanted::All }; 3]
    );
}

#[test]
fn spellings_of_one_path_meet() {
    assert_eq!(["/caf%c3%a9+", "/café%2B"].map(normal), ["/caf%C3%A9+"; 2]);
    assert_ne!(normal("/a%2Fb"), normal("/a/b"));
    assert_eq!(["/a%2fb", "//a/./b/", "/a/b?c"].map(loose), ["/a/b"; 3]);
    assert_eq!(loose("/.a/b."), "/.a/b.");
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_second_respelling_changes_nothing(path in "(/|%2[fF5]|%|\\.|é|[a-c +])*") {
        let (once, loosely) = (normal(&path), loose(&path));
        prop_assert_eq!((&normal(&once), &loose(&once), &loose(&loosely)), (&once, &loosely, &loosely));
    }

    #[test]
    fn any_member_makes_a_whole_document(href in "/[ -~é]*", piece in 1..40usize) {
        let member = Member { href: &href, length: Some(1), modified: Some(0), etag: Some(&href), content_type: None };
        prop_assert!(rewrite(document(&member.to_xml(&Wanted::All)).as_bytes(), piece).1);
    }
}
