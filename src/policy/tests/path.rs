use proptest::collection::vec;
use proptest::prelude::*;

use super::seeded;
use crate::policy::path::{canonical_url, liberal_reading, redacted, resolve, without_parameters};

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn no_spelling_hides_a_parent_segment(
        path in r"(/a)?(/|\\|%2f|%255C)(\.|%2e|%252E){2}(;x|%00)?((/|\\|%2F)b)?",
    ) {
        prop_assert_eq!(liberal_reading(&path), None);
    }

    #[test]
    fn spellings_of_a_path_read_alike(
        parts in vec((r"/|//|/\./|\\|%2f|%252F", r"[a-z]\.{0,2}", "(;x)?"), 1..4),
    ) {
        let spelt: String = parts.iter().map(|(slash, name, end)| format!("{slash}{name}{end}")).collect();
        let plain: String = parts.iter().flat_map(|(_, name, _)| ["/", name.as_str()]).collect();
        prop_assert_eq!(liberal_reading(&spelt).unwrap(), plain);
    }

    #[test]
    fn only_ignored_parameters_go(pairs in vec("(s|sig|sign|x-|x-a)(=[a=?]{0,2})?", 1..5)) {
        let mut kept = pairs.clone();
        kept.retain(|pair| pair != "sig" && !pair.starts_with("sig=") && !pair.starts_with("x-"));
        let target = format!("/p?{}", pairs.join("&"));
        let expected = if kept.is_empty() { "/p".into() } else { format!("/p?{}", kept.join("&")) };
        prop_assert_eq!(without_parameters(&target, &["sig".into(), "x-*".into()]), expected);
    }

    #[test]
    fn a_log_sees_no_secret(
        url in "/?https://?(Z(:Z@?Z)?@)?host/path(\\?(a=Z|Z|Z==|a=Z=Z)(&a=Z|&Z){0,2})?",
    ) {
        let shown = redacted(&url);
        prop_assert!(!shown.contains('Z') && shown.contains("host/path"), "{}", shown);
    }

    #[test]
    fn a_url_has_one_spelling(
        start in "[hH]ttp://?", host in r"[a-cA-C]{1,4}|\[::A\]|9", path in "/[a-zA-Z%./?]{0,6}",
        port in prop::sample::select(vec![80, 443, 65_535, 65_536, 99_999]),
    ) {
        let shown = if port == 80 { String::new() } else { format!(":{port}") };
        let expected = (port < 65_536).then(|| format!("http://{}{shown}{path}", host.to_lowercase()));
        prop_assert_eq!(&canonical_url(&format!("{start}{host}:{port}{path}")), &expected);
        prop_assert_eq!(&expected.as_deref().and_then(canonical_url), &expected);
    }

    #[test]
    fn a_relative_location_walks_the_path(steps in vec(r"\.|\.\.|[a-z]", 0..6)) {
        let mut stack = vec!["b", "c"];
        for step in &steps {
            match step.as_str() {
                "." => {}
                ".." => {
                    stack.pop();
                }
                name => stack.push(name),
            }
        }
        stack.push("f?x");
        let location = steps.iter().map(|step| format!("{step}/")).collect::<String>() + "f?x";
        let resolved = resolve("http://a/b/c/d?q", location.as_bytes());
        prop_assert_eq!(resolved, Some(format!("http://a/{}", stack.join("/"))));
    }
}

#[test]
fn locations_resolve_as_browsers_resolve_them() {
    for (base, location, expected) in [
        ("http://a/b?q", "", Some("http://a/b?q")),
        ("http://a/b?q", "#s", Some("http://a/b?q#s")),
        ("http://a/b?q", "?y", Some("http://a/b?y")),
        ("https://a/b", "//[::1]:8/é f", Some("https://[::1]:8/%C3%A9%20f")),
        ("http://[::1]/[x]/b", "c[1]", Some("http://[::1]/%5Bx%5D/c%5B1%5D")),
        ("http://a/", "http://c/x/../%7e?s=|", Some("http://c/x/../%7e?s=|")),
        ("http://a/", "ftp://c/", None),
        ("http://a/", "http://user@c/", None),
    ] {
        assert_eq!(resolve(base, location.as_bytes()).as_deref(), expected, "{location}");
    }
}
