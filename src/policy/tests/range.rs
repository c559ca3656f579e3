use std::collections::BTreeSet;

use http::StatusCode;
use proptest::collection::vec;
use proptest::prelude::*;

use super::{headers, seeded};
use crate::policy::range::{ContentRange, Extent, MAX_RANGES, Ranges, Spec, TooManyRanges};

fn spec() -> impl Strategy<Value = Spec> {
    let offset = || prop_oneof![9 => 0..80u64, 1 => u64::MAX - 1..=u64::MAX];
    prop_oneof![
        (offset(), offset()).prop_map(|(a, b)| Spec::Bounded { first: a.min(b), last: a.max(b) }),
        offset().prop_map(Spec::From),
        offset().prop_map(Spec::Suffix),
    ]
}

fn bytes_of(spec: Spec, length: u64) -> impl Iterator<Item = u64> {
    (0..length).filter(move |&at| match spec {
        Spec::Bounded { first, last } => first <= at && at <= last,
        Spec::From(first) => first <= at,
        Spec::Suffix(count) => length - at <= count,
    })
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn ranges_round_trip(specs in vec(spec(), 1..6), comma in " ?,[ ,]{0,2}") {
        let items: Vec<_> = specs.iter().map(|spec| spec.to_string().replace("bytes=", "")).collect();
        let parsed = Ranges::parse(&format!("Bytes={}", items.join(&comma))).unwrap();
        prop_assert_eq!(parsed.0.to_vec(), specs);
    }

    #[test]
    fn each_byte_asked_for_is_sent_once(specs in vec(spec(), 1..5), length in 0..64u64) {
        let asked: Vec<_> = specs.iter().flat_map(|&spec| bytes_of(spec, length)).collect();
        let distinct = Vec::from_iter(BTreeSet::from_iter(asked.clone()));
        let sent: Vec<_> = Ranges(specs.into()).resolve(length).into_iter().flatten().collect();
        prop_assert_eq!(sent, if distinct.len() == asked.len() { asked } else { distinct });
    }

    #[test]
    fn widening_covers_every_block_touched(spec in spec(), block in 1..17u64, length in 0..64u64) {
        let wide = spec.widen(block).resolve(length).unwrap_or_default();
        for at in bytes_of(spec, length) {
            let start = at / block * block;
            prop_assert!(wide.start <= start && (start + block).min(length) <= wide.end);
        }
    }

    #[test]
    fn a_content_range_is_read_only_if_consistent(
        first in 0..9u64, last in 0..9u64, length in prop::option::of(0..9u64),
    ) {
        let text = format!("bytes {first}-{last}/{}", length.map_or("*".into(), |n| n.to_string()));
        let consistent = first <= last && length.is_none_or(|length| last < length);
        let shown = ContentRange::parse(&text).map(|range| range.to_string());
        prop_assert_eq!(shown, consistent.then_some(text));
    }

    #[test]
    fn a_part_fits_its_body_and_holds_the_first_byte_asked(
        asked in spec(), first in 0..40u64, count in 1..24u64, excess in 0..2u64,
    ) {
        let reply = headers(&[
            &format!("content-range: bytes {first}-{}/64", first + count - 1),
            &format!("content-length: {}", count + excess),
        ]);
        let span = first..first + count;
        let usable = excess == 0 && bytes_of(asked, 64).next().is_some_and(|at| span.contains(&at));
        let expected = if usable { Extent::Part { span, length: Some(64) } } else { Extent::Unusable };
        prop_assert_eq!(Extent::of(StatusCode::PARTIAL_CONTENT, &reply, Some(asked)), expected);
    }
}

#[test]
fn malformed_ranges_are_ignored_and_too_many_refused() {
    for text in ["", "bytes=", "bytes=-", "bytes=2-1", "bytes=+1-2", "bytes=0-1,x", "items=0-1"] {
        assert_eq!(Ranges::parse(text), Ok(Ranges::default()), "{text}");
    }
    let many = |count| Ranges::parse(&format!("bytes={}", "0-0,".repeat(count)));
    assert_eq!(many(MAX_RANGES).unwrap().0.len(), MAX_RANGES);
    assert_eq!(many(MAX_RANGES + 1), Err(TooManyRanges));
}

#[test]
fn a_200_is_the_whole_unless_exactly_as_long_as_the_range() {
    let reply = headers(&["content-length: 10"]);
    let of = |first, last| Extent::of(StatusCode::OK, &reply, Some(Spec::Bounded { first, last }));
    assert_eq!(of(5, 14), Extent::Unusable);
    assert_eq!(of(0, u64::MAX), Extent::Whole { length: Some(10) });
}
