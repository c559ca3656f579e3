use proptest::collection::vec;
use proptest::prelude::*;

use super::{headers, seeded};
use crate::config::ValidatorChoice;
use crate::policy::conditional::{Verdict, judge};
use crate::policy::date;
use crate::policy::validator::Validator;

const TAG: &str = "(W/)?\"[a,]{1,2}\"";

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn listed_tags_compare_weakly(etag in TAG, listed in vec(TAG, 1..4)) {
        let found = listed.iter().any(|tag| tag.replace("W/", "") == etag.replace("W/", ""));
        let response = headers(&[&format!("etag: {etag}")]);
        let verdict = |name| judge(&headers(&[&format!("{name}: {}", listed.join(", "))]), &response);
        prop_assert_eq!(verdict("if-match") == Verdict::Failed, !found);
        prop_assert_eq!(verdict("if-none-match") == Verdict::NotModified, found);
    }

    #[test]
    fn if_range_compares_strongly(etag in TAG, asked in TAG) {
        let verdict = judge(&headers(&[&format!("if-range: {asked}")]), &headers(&[&format!("etag: {etag}")]));
        prop_assert_eq!(verdict == Verdict::Proceed, asked == etag && !etag.starts_with('W'));
    }

    #[test]
    fn dates_decide_unless_a_tag_does(modified in 0..4u64, asked in 0..4u64, sent in 0..4u64) {
        let line = |name, at| format!("{name}: {}", date::format(at));
        let response = headers(&[&line("last-modified", modified), &line("date", sent), "etag: W/\"a\""]);
        let verdict = |name, other| judge(&headers(&[&line(name, asked), other]), &response);
        prop_assert_eq!(verdict("if-modified-since", "x:") == Verdict::NotModified, modified <= asked);
        prop_assert_eq!(verdict("if-unmodified-since", "x:") == Verdict::Failed, modified > asked);
        prop_assert_eq!(verdict("if-range", "x:") == Verdict::Proceed, modified == asked && sent > asked);
        prop_assert_eq!(verdict("if-modified-since", "if-none-match: \"b\""), Verdict::Proceed);
        prop_assert_eq!(verdict("if-unmodified-since", "if-match: *"), Verdict::Proceed);

        let validator = Validator::of(&response, ValidatorChoice::Etag);
        prop_assert_eq!(validator.map(|strong| strong.matches(&response)), (sent > modified).then_some(true));
    }
}
