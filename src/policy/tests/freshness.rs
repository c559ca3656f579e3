use std::time::Duration;

use http::StatusCode;
use proptest::prelude::*;

use super::{RULES, headers, request, seeded};
use crate::config::Rules;
use crate::policy::date;
use crate::policy::freshness::Freshness;
use crate::policy::head::{Arrival, Head};
use crate::policy::reuse::{Occasion, Reuse, Stored, reuse};
use crate::policy::storable::{self, Unstorable};
use crate::policy::vary::Selector;

const NOW: u64 = 1_700_000_000_000;

fn head(status: u16, lines: &[&str]) -> Head {
    let arrival = Arrival { asked_at: NOW, received_at: NOW, ..Arrival::default() };
    Head::new(StatusCode::from_u16(status).unwrap(), &headers(lines), arrival, &RULES)
}

fn lifetime(head: &Head, asked: &[&str], rules: &Rules, spread: u8) -> u64 {
    Freshness::new(head, &request(asked), rules, spread, NOW).lifetime
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_guess_is_a_tenth_of_the_time_unchanged_up_to_a_day(unchanged in 0..2_000_000u64, spread: u8) {
        let head = head(200, &[&format!("last-modified: {}", date::format(NOW / 1000 - unchanged))]);
        let whole = (unchanged * 1000 / 10).min(86_400_000);
        prop_assert_eq!(lifetime(&head, &[], &RULES, 0), whole);
        prop_assert_eq!(lifetime(&head, &[], &RULES, 255), whole - whole / 10);
        prop_assert!((whole - whole / 10..=whole).contains(&lifetime(&head, &[], &RULES, spread)));
        prop_assert_eq!(lifetime(&head, &["cookie: a"], &RULES, spread), 0);
    }

    #[test]
    fn a_hop_shortens_a_stated_lifetime_and_grace_extends_it(
        stated in 0..20u64, hop in prop::option::of(0..20u64), grace in 0..20u64, spread: u8,
    ) {
        let mut head = head(200, &[&format!("cache-control: max-age={stated}")]);
        head.arrival.hop_lifetime = hop;
        let rules = Rules { revalidate_grace: Duration::from_secs(grace), ..RULES };
        let own = stated.min(hop.unwrap_or(stated));
        prop_assert_eq!(lifetime(&head, &[], &rules, spread), own.max(grace) * 1000);
        prop_assert_eq!(lifetime(&head, &["cookie: a"], &rules, spread), own * 1000);
    }

    #[test]
    fn a_response_is_fresh_then_in_its_window_then_stale(
        stated in 0..9u64, window in 0..9u64, age in 0..9u64, waited in 0..9u64, strict in "(must-revalidate)?",
    ) {
        let control = format!("cache-control: max-age={stated}, stale-while-revalidate={window}, {strict}");
        let head = head(200, &[&control, &format!("age: {age}")]);
        let request = request(&[]);
        let stored = Stored { head: &head, selector: &Selector::ANY, spread: 0 };
        let on = |occasion| reuse(stored, &request, &RULES, occasion, NOW + waited * 1000);
        let expected = match age + waited {
            age if age < stated => Reuse::Fresh,
            age if age < stated + window && strict.is_empty() => Reuse::WhileRevalidating,
            _ if stated == 0 => Reuse::CheckClient,
            _ => Reuse::Stale,
        };
        prop_assert_eq!(on(Occasion::Lookup), expected);
        prop_assert_eq!(on(Occasion::Unreachable).serves(), expected == Reuse::Fresh || strict.is_empty());
        prop_assert!(!on(Occasion::ServerError).serves());
    }

    #[test]
    fn no_lifetime_makes_the_forbidden_storable(
        control in "(no-store,)?(private,)?(public,)?max-age=9", authorised: bool, forced: bool,
    ) {
        let rules = Rules { force_max_age: forced.then_some(Duration::from_secs(9)), ..RULES };
        let request = request(if authorised { &["authorization: a"] } else { &[] });
        let allowed = !control.contains("no-store")
            && !control.contains("private")
            && (!authorised || control.contains("public"));
        let head = head(200, &[&format!("cache-control: {control}")]);
        prop_assert_eq!(storable::check(&request, &head, &rules).is_ok(), allowed);
    }
}

#[test]
fn what_cannot_be_reused_is_not_stored() {
    for (status, line, expected) in [
        (200, "etag: \"a\"", Ok(())),
        (200, "other: 1", Err(Unstorable::NeverReusable)),
        (302, "etag: \"a\"", Err(Unstorable::Status)),
        (302, "cache-control: max-age=9", Ok(())),
        (429, "cache-control: max-age=9", Err(Unstorable::Status)),
        (200, "cache-control: max-age=9, no-store, must-understand", Ok(())),
        (599, "cache-control: max-age=9, must-understand", Err(Unstorable::Status)),
    ] {
        let verdict = storable::check(&request(&[]), &head(status, &[line]), &RULES);
        assert_eq!(verdict, expected, "{status} {line}");
    }
}

#[test]
fn a_namespace_lifetime_leaves_errors_out() {
    let minute = Some(Duration::from_secs(60));
    for rules in
        [Rules { default_max_age: minute, ..RULES }, Rules { force_max_age: minute, ..RULES }]
    {
        assert_eq!(
            [200, 404].map(|status| lifetime(&head(status, &[]), &[], &rules, 0)),
            [60_000, 0]
        );
    }
}
