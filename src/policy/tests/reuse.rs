use std::time::Duration;

use http::StatusCode;

use super::{RULES, headers, request};
use crate::config::Rules;
use crate::policy::head::{Arrival, Head};
use crate::policy::request::RequestHead;
use crate::policy::reuse::Occasion::{
    Collapsed, Lookup, Offline, Pinned, ServerError, Unreachable,
};
use crate::policy::reuse::Reuse::{
    Accepted, CheckClient, Fresh, Stale, StandIn, Unsuitable, WhileRevalidating,
};
use crate::policy::reuse::{Occasion, Reuse, Stored, reuse};
use crate::policy::target::Target;
use crate::policy::vary::Selector;

const NOW: u64 = 1_700_000_000_000;
const NOBODY: &[&str] = &[];
const ANN: &[&str] = &["cookie: ann"];
const BOB: &[&str] = &["cookie: bob"];
const TOKEN: &[&str] = &["authorization: Bearer ann"];
const KEY: &[&str] = &["x-api-key: ann"];
const INSISTS: &[&str] = &["cache-control: max-stale, stale-if-error=9999"];
const OCCASIONS: [Occasion; 6] = [Lookup, Collapsed, Unreachable, ServerError, Offline, Pinned];

/// A response that is ten seconds old at `NOW`.
fn direct(control: &str, fetched_by: &[&str]) -> Head {
    let request = request(fetched_by);
    let arrival = Arrival {
        asked_at: NOW - 10_000,
        received_at: NOW - 10_000,
        with_cookie: request.has_cookie_or_key,
        authorised: request.authorised,
        granted_to: request.identity.into_iter().collect(),
        target: Target::Direct,
        ..Arrival::default()
    };
    Head::new(StatusCode::OK, &headers(&[&format!("cache-control: {control}")]), arrival, &RULES)
}

fn redirected(control: &str, fetched_by: &[&str], hop_lifetime: Option<u64>) -> Head {
    let mut head = direct(control, fetched_by);
    head.arrival.target = Target::Redirected("blob".into());
    head.arrival.cross_origin = true;
    head.arrival.hop_lifetime = hop_lifetime;
    head
}

fn verdicts(head: &Head, asker: &[&str], rules: &Rules) -> [Reuse; 6] {
    let stored = Stored { head, selector: &Selector::ANY, spread: 0 };
    OCCASIONS.map(|occasion| reuse(stored, &request(asker), rules, occasion, NOW))
}

#[test]
#[rustfmt::skip]
fn each_occasion_has_its_outcome() {
    let checked = [CheckClient; 6];
    let own = [CheckClient, CheckClient, CheckClient, CheckClient, StandIn, StandIn];
    let each = [CheckClient, CheckClient, Stale, Stale, StandIn, StandIn];
    let fresh = [Fresh, Fresh, StandIn, Stale, StandIn, StandIn];
    let table = [
        (direct("max-age=60", NOBODY), NOBODY, fresh),
        (direct("max-age=60", ANN), BOB, fresh),
        (direct("public, max-age=60", TOKEN), NOBODY, fresh),
        (direct("max-age=5", NOBODY), NOBODY, [Stale, Accepted, StandIn, Stale, StandIn, StandIn]),
        (direct("max-age=5", NOBODY), INSISTS, [Accepted, Accepted, StandIn, StandIn, StandIn, StandIn]),
        (direct("max-age=5", ANN), INSISTS, [Stale, CheckClient, StandIn, Stale, StandIn, StandIn]),
        (direct("max-age=60", NOBODY), TOKEN, [Unsuitable, Unsuitable, Unsuitable, Unsuitable, Unsuitable, StandIn]),
        (direct("no-cache", NOBODY), INSISTS, each),
        (direct("max-age=0, must-revalidate", NOBODY), NOBODY, each),
        (direct("max-age=0", NOBODY), NOBODY, [CheckClient, CheckClient, StandIn, Stale, StandIn, StandIn]),
        (direct("max-age=0, must-revalidate", TOKEN), NOBODY, checked),
        (direct("max-age=0, must-revalidate", TOKEN), TOKEN, own),
        (direct("max-age=0, stale-while-revalidate=60", ANN), BOB, checked),
        (direct("", ANN), INSISTS, checked),
        (direct("", KEY), INSISTS, checked),
        (direct("", ANN), ANN, own),
        (redirected("max-age=60", NOBODY, None), NOBODY, fresh),
        (redirected("max-age=60", NOBODY, Some(60)), ANN, fresh),
        (redirected("max-age=60", NOBODY, None), TOKEN, [CheckClient, CheckClient, StandIn, Stale, StandIn, StandIn]),
        (redirected("max-age=60", NOBODY, Some(0)), INSISTS, each),
        (redirected("max-age=5, stale-while-revalidate=60", NOBODY, Some(60)), NOBODY, [WhileRevalidating, Accepted, StandIn, Stale, StandIn, StandIn]),
        (redirected("max-age=5, stale-while-revalidate=60", NOBODY, Some(5)), NOBODY, [Stale, Accepted, StandIn, Stale, StandIn, StandIn]),
        (redirected("public, max-age=60", ANN, None), INSISTS, checked),
        (redirected("public, max-age=60", KEY, Some(60)), NOBODY, checked),
        (redirected("public, max-age=60", TOKEN, None), BOB, checked),
        (redirected("public, max-age=60", TOKEN, None), TOKEN, own),
    ];
    for (row, (head, asker, expected)) in table.iter().enumerate() {
        assert_eq!(verdicts(head, asker, &RULES), *expected, "row {row}: {asker:?} and {head:?}");
    }
}

#[test]
fn no_setting_opens_a_redirect_or_a_token_s_answer_to_strangers() {
    let hour = Duration::from_secs(3600);
    let rules = Rules { force_max_age: Some(hour), revalidate_grace: hour, ..RULES };
    for head in [redirected("public", ANN, None), direct("max-age=0, must-revalidate", TOKEN)] {
        assert_eq!(verdicts(&head, NOBODY, &rules), [CheckClient; 6]);
    }
}

#[test]
fn a_record_without_a_target_is_trusted_only_if_it_had_no_cookie_or_is_pinned() {
    let old = |with_cookie| {
        let mut head = direct("max-age=60", NOBODY);
        head.arrival = Arrival { received_at: NOW, with_cookie, ..Arrival::default() };
        verdicts(&head, NOBODY, &RULES).map(Reuse::serves)
    };
    assert_eq!(old(false), [true, true, true, false, true, true]);
    assert_eq!(old(true), [false, false, false, false, false, true]);
}

#[test]
fn a_pin_does_not_open_another_credential_s_copy() {
    let rules = Rules { cache_private: true, ..RULES };
    let [ann, bob] = [ANN, BOB].map(|lines| RequestHead::new(headers(lines), &rules).unwrap());
    let head = direct("private, max-age=60", ANN);
    let selector = Selector::new(&ann, &head.headers).unwrap();
    let stored = Stored { head: &head, selector: &selector, spread: 0 };
    for occasion in OCCASIONS {
        assert_eq!(reuse(stored, &bob, &rules, occasion, NOW), Unsuitable);
    }
    assert_eq!(reuse(stored, &ann, &rules, Lookup, NOW), Fresh);
}
