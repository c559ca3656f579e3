use std::time::{Duration, UNIX_EPOCH};

use proptest::collection::vec;
use proptest::prelude::*;

use super::{headers, seeded};
use crate::policy::directives::{Directives, MAX_SECONDS};
use crate::policy::{date, fields};

fn stated(lines: &[&str]) -> Directives {
    Directives::of_response(&headers(lines))
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn dates_round_trip_in_any_case(at in 0..253_402_300_800u64) {
        let text = httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(at));
        prop_assert_eq!(date::parse(&text.to_uppercase()), Some(at));
        prop_assert_eq!(date::format(at), text);
    }

    // Up to 2069: after that the two read a two-digit year differently.
    #[test]
    fn obsolete_dates_agree_with_httpdate(at in 220_924_800..3_155_760_000u64) {
        let text = date::format(at);
        let day = &text[5..7];
        let month = &text[8..11];
        let year = &text[12..16];
        let time = &text[17..25];
        let weekday = ["Thurs", "Fri", "Satur", "Sun", "Mon", "Tues", "Wednes"][(at / 86_400 % 7) as usize];
        for form in [
            format!("{weekday}day, {day}-{month}-{} {time} GMT", &year[2..]),
            format!("{} {month} {:>2} {time} {year}", &text[..3], day.trim_start_matches('0')),
        ] {
            prop_assert_eq!(date::parse(&form), Some(at));
            let theirs = httpdate::parse_http_date(&form).unwrap();
            prop_assert_eq!(theirs, UNIX_EPOCH + Duration::from_secs(at));
        }
    }

    #[test]
    fn lists_split_only_outside_quotes(
        items in vec(r#"[a-z]{1,3}(="([a-z, ]|\\["\\]){0,6}")?"#, 0..5), comma in "[ \t]?,[ ,]{0,2}",
    ) {
        let text = items.join(&comma);
        prop_assert_eq!(fields::split_list(&text).collect::<Vec<_>>(), items);
    }

    #[test]
    fn the_least_max_age_holds(ages in vec(prop_oneof![0..99u64, any::<u64>()], 1..4), quote in "\"?") {
        let lines: Vec<_> =
            ages.iter().map(|age| format!("cache-control: x=\",public,\", Max-Age={quote}{age}{quote}")).collect();
        let max_age = ages.into_iter().chain([MAX_SECONDS]).min();
        let read = stated(&lines.iter().map(String::as_str).collect::<Vec<_>>());
        prop_assert_eq!(read, Directives { max_age, ..Directives::default() });
    }

    #[test]
    fn order_does_not_matter(items in vec("max-stale(=[0-9])?|s-maxage=[0-9x]|no-store|private", 0..5)) {
        let read = |items: Vec<String>| stated(&[&format!("cache-control: {}", items.join(","))]);
        prop_assert_eq!(read(items.iter().rev().cloned().collect()), read(items));
    }

    #[test]
    fn cdn_cache_control_means_the_same_and_wins(
        list in r#"(max-age=[0-9]{1,12}, )?(no-store, )?(private(="a, b")?, )?(no-cache, )?other"#,
    ) {
        let targeted = stated(&[&format!("cdn-cache-control: {list}"), "cache-control: public"]);
        let plain = stated(&[&format!("cache-control: {list}")]);
        prop_assert_eq!(targeted, Directives { targeted: true, ..plain });
    }
}

#[test]
fn impossible_dates_are_refused() {
    for text in [
        "0",
        "Mon, 29 Feb 2100 00:00:00 GMT",
        "Sun, 06 Nov 1994 24:00:00 GMT",
        "Sun, 06 Nov 1994 08:49:37 UTC",
        "Sun, 6 Nov 1994 08:49:37 GMT",
    ] {
        assert_eq!(date::parse(text), None, "{text}");
    }
    assert_eq!(date::parse("Mon, 01 Jan 1900 00:00:00 GMT"), Some(0));
}

#[test]
fn a_malformed_cdn_cache_control_is_ignored() {
    for value in ["", "max-age=\"9\"", "max-age=9, &", "Max-Age=9"] {
        let read = stated(&[&format!("cdn-cache-control: {value}"), "cache-control: max-age=1"]);
        assert_eq!((read.max_age, read.targeted), (Some(1), false), "{value}");
    }
}

#[test]
fn private_is_qualified_only_by_header_names() {
    let read = stated(&["cache-control: private=\"A, b\""]);
    assert!(!read.private && read.withheld == ["a", "b"]);
    for value in ["private=\"\"", "private=\"a b\"", "private=\"a"] {
        assert!(stated(&[&format!("cache-control: {value}")]).private, "{value}");
    }
}

#[test]
fn pragma_counts_only_without_cache_control() {
    let no_cache = |lines: &[&str]| Directives::of_request(&headers(lines)).no_cache;
    assert!(no_cache(&["pragma: No-Cache"]));
    assert!(!no_cache(&["pragma: other"]));
    assert!(!no_cache(&["pragma: no-cache", "cache-control: other"]));
}
