//! Seeded properties of the readers: what is written is what is read.

use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value as Json, json};

use super::base_url::BaseUrl;
use super::namespace::{parse_origin, parse_prefix};
use super::secret::{AddedHeader, Secret};
use super::values::{AllowedHost, Amount, Count, FileMode, Listen, Size, Value, show_size};
use super::yaml::{self, Content, Node};

fn tree() -> impl Strategy<Value = Json> {
    r#"[a-z0-9:#"\\é~-]{0,5}"#.prop_map(Json::from).prop_recursive(4, 16, 3, |inner| {
        prop_oneof![
            vec(inner.clone(), 0..3).prop_map(Json::from),
            vec(("[a-z]{1,3}", inner), 0..3).prop_map(Json::from_iter),
        ]
    })
}

fn as_json(node: Node) -> Json {
    match node.content {
        Content::Nothing => Json::Null,
        Content::Text(text) => text.into(),
        Content::List(items) => items.into_iter().map(as_json).collect(),
        Content::Map(pairs) => {
            pairs.into_iter().map(|(key, node)| (key.name, as_json(node))).collect()
        }
    }
}

proptest! {
    #![proptest_config(Config {
        rng_seed: RngSeed::Fixed(9111),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn a_size_is_its_number_times_its_unit(number in 0..1000u64, power in 0..4u32, gap in " ?") {
        let letter = ["k", "M", "g", "T"][power as usize];
        for (ending, base) in [("B", 1000u64), ("iB", 1024)] {
            let read = Amount::read(&format!("{number}{gap}{letter}{ending}"));
            prop_assert_eq!(read, Ok(Amount::Bytes(number * base.pow(power + 1))));
        }
    }

    #[test]
    fn a_shown_size_reads_back_to_within_its_rounding(bits in 0..1u64 << 59, shift in 0..59u32) {
        let bytes = bits >> shift;
        prop_assert!(Size::read(&show_size(bytes)).unwrap().0.abs_diff(bytes) <= bytes / 19);
    }

    #[test]
    fn a_duration_is_the_sum_of_its_parts(days in 0..999u64, minutes in 0..99u64, seconds in 0..99u64) {
        let sum = days * 86_400 + minutes * 60 + seconds;
        for text in [format!("{days} Days {minutes}m {seconds}s"), sum.to_string()] {
            prop_assert_eq!(Duration::read(&text), Ok(Duration::from_secs(sum)));
        }
    }

    #[test]
    fn numbers_are_read_within_their_bounds(n in prop_oneof![0..3u32, 0..600u32, 999_999..1_000_002u32]) {
        let count = Count::read(&n.to_string()).ok().map(|count| count.0 as u32);
        prop_assert_eq!(count, (1..=1_000_000).contains(&n).then_some(n));
        let mode = FileMode::read(&format!("0{n:o}")).ok().map(|mode| mode.0);
        prop_assert_eq!(mode, (n < 512).then_some(n));
        let share = Amount::read(&format!("{n}%")).ok().map(|amount| amount.of(100) as u32);
        prop_assert_eq!(share, (n <= 100).then_some(n));
    }

    // Literals only: a name would be looked up.
    #[test]
    fn addresses_round_trip(ip: IpAddr, port: u16) {
        let address = SocketAddr::new(ip, port);
        prop_assert_eq!(Listen::read(&address.to_string()).unwrap().0, Some(address));
        prop_assert_eq!(AllowedHost::read(&ip.to_string()), Ok(AllowedHost::Network(ip.into())));
    }

    #[test]
    fn an_allowed_host_needs_a_name_and_a_real_port(name in "[aB0-9]{0,2}", port in 0..131_072u32) {
        let expected = u16::try_from(port).ok().filter(|_| !name.is_empty());
        let expected = expected.map(|port| AllowedHost::Host { name: name.to_lowercase(), port: Some(port) });
        prop_assert_eq!(AllowedHost::read(&format!("{name}:{port}")).ok(), expected);
    }

    #[test]
    fn an_origin_splits_into_prefix_and_base(
        prefix in "(/[a-z]{1,3}){0,2}", host in "[a-cA-C]{1,4}(:81)?", path in "(/[a-zA-Z=]{1,3}){0,2}", end in "/?",
    ) {
        let equals = if prefix.is_empty() { String::new() } else { format!("{prefix}{end}=") };
        let (read, source) = parse_origin(&format!("{equals}https://{host}{path}{end}")).unwrap();
        prop_assert_eq!(read, prefix);
        prop_assert_eq!(source.base(), format!("https://{}{path}", host.to_lowercase()));
    }

    #[test]
    fn a_password_moves_from_the_url_to_a_header(password in "[ -~]{0,8}") {
        let escaped = utf8_percent_encode(&password, NON_ALPHANUMERIC);
        let base = BaseUrl::parse(&format!("http://me:{escaped}@host/")).unwrap();
        prop_assert_eq!(base.url, "http://host");
        let expected = format!("Basic {}", BASE64_STANDARD.encode(format!("me:{password}")));
        prop_assert_eq!(base.login.unwrap().value().unwrap(), expected);
    }

    #[test]
    fn a_tree_round_trips_in_every_encoding(tree in tree(), mark in "\u{feff}?", newline in "\n|\r\n|\r") {
        let tree = json!({ "root": tree });
        let text = format!("{mark}{tree:#}").replace('\n', &newline);
        let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
        for bytes in [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            prop_assert_eq!(yaml::parse(&bytes).map(as_json), Ok(tree.clone()));
        }
    }

    #[test]
    fn a_fault_names_its_line(before in "(a: 1\r?\n|# note\n|\n){0,6}", fault in "b: “x”|b: \\*x|b: \u{0}") {
        let (line, _) = yaml::parse(format!("top: 1\n{before}{fault}\n").as_bytes()).unwrap_err();
        prop_assert_eq!(line, before.matches('\n').count() + 2);
    }
}

#[test]
fn a_secret_follows_its_file_and_is_never_shown() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("token"), "\u{feff}first\n").unwrap();
    let header = AddedHeader::parse("X-Key: a ${file:token} b", dir.path()).unwrap();
    assert_eq!(header.value().unwrap(), "a first b");
    assert!(!format!("{header:?} {:?}", header.value()).contains("first"));
    std::fs::write(dir.path().join("token"), "two\nlines").unwrap();
    assert!(!header.value().unwrap_err().contains("two"));
}

#[test]
fn malformed_values_are_refused() {
    for text in ["${", "${name}", "${env:}"] {
        assert!(Secret::parse(text, Path::new("")).is_err(), "{text}");
    }
    for text in ["host", "ftp://host", "http://me:hidden@host:99999", "http://host/?hidden"] {
        assert!(!BaseUrl::parse(text).unwrap_err().contains("hidden"), "{text}");
    }
    assert!(parse_prefix("/a/../b").is_err());
    for text in ["a: 1\n---\nb: 2", "a: &x 1\nb: *x", "[[[[[[[[[[1]]]]]]]]]]", "a:\n\tb: 1"] {
        assert!(yaml::parse(text.as_bytes()).is_err(), "{text}");
    }
}
