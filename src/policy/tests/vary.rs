use proptest::collection::vec;
use proptest::prelude::*;

use super::{headers, request, seeded};
use crate::policy::vary::Selector;

fn answers(response: &[&str], first: &str, second: &str) -> bool {
    let response = headers(response);
    Selector::new(&request(&[first]), &response).unwrap().matches(&request(&[second]), &response)
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn order_case_and_default_weights_make_no_variant(mut items in vec("[a-z]{2}", 1..4)) {
        let first = format!("accept-language: {}", items.join(","));
        items.reverse();
        let second = format!("accept-language: {}", items.join(" ; q=1.0, ").to_uppercase());
        prop_assert!(answers(&["vary: Accept-Language"], &first, &second));
    }

    #[test]
    fn other_headers_must_be_equal(name in "x-a|cookie", a in "[aAé]{0,2}", b in "[aAé]{0,2}") {
        let vary = format!("vary: {name}");
        let first = format!("{name}: {a}");
        prop_assert_eq!(answers(&[&vary], &first, &format!("{name}: {b}")), a == b);
        prop_assert!(!answers(&[&vary], &first, "other: 1"));
    }

    #[test]
    fn plain_bytes_serve_those_who_offer_no_more(a in vec("br|gzip|zstd", 0..3), b in vec("br|gzip|zstd", 0..3)) {
        let [first, second] = [&a, &b].map(|items| format!("accept-encoding: {}", items.join(",")));
        let within = |few: &[String], many: &[String]| few.iter().all(|item| many.contains(item));
        prop_assert_eq!(answers(&["vary: accept-encoding"], &first, &second), within(&b, &a));
        prop_assert_eq!(answers(&["content-encoding: gzip"], &first, &second), within(&b, &a) && within(&a, &b));
    }
}

#[test]
fn a_star_matches_nothing_and_a_cookie_is_not_kept() {
    let selector = |vary| Selector::new(&request(&["cookie: secret"]), &headers(&[vary]));
    assert_eq!(selector("vary: a, *"), None);
    assert!(!format!("{:?}", selector("vary: cookie").unwrap()).contains("secret"));
}
