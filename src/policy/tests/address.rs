use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use ipnet::Ipv4Net;
use proptest::prelude::*;

use super::seeded;
use crate::config::AllowedHost;
use crate::policy::address::{is_public, may_dial, names_loopback};

const SPECIAL: &str = "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 168.63.129.16/32 \
    169.254.0.0/16 172.16.0.0/12 192.0.0.0/24 192.0.2.0/24 192.168.0.0/16 198.18.0.0/15 \
    198.51.100.0/24 203.0.113.0/24 224.0.0.0/3";

fn special() -> Vec<Ipv4Net> {
    SPECIAL.split(' ').map(|network| network.parse().unwrap()).collect()
}

/// Mistakes lie at the edges of a block, which uniform addresses would never hit.
fn address() -> impl Strategy<Value = Ipv4Addr> {
    let edges = special().into_iter().flat_map(|net| [net.network(), net.broadcast()]);
    let near = (prop::sample::select(Vec::from_iter(edges)), -1..=1)
        .prop_map(|(edge, step)| edge.to_bits().wrapping_add_signed(step));
    prop_oneof![3 => near, 1 => any::<u32>()].prop_map(Ipv4Addr::from_bits)
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn an_address_is_judged_alike_in_every_wrapping(address in address()) {
        let public = !special().iter().any(|network| network.contains(&address));
        prop_assert_eq!(is_public(address.into()), public);
        let bits = u128::from(address.to_bits());
        for wrapped in [(0xffff << 32) | bits, (0x64_ff9b << 96) | bits, (0x2002 << 112) | (bits << 80)] {
            prop_assert_eq!(is_public(Ipv6Addr::from_bits(wrapped).into()), public);
        }
    }

    #[test]
    fn a_rule_opens_only_what_it_names(third in 0..3u8, port in 80..82u16, host in "nas|NAS|other") {
        let allowed = [
            AllowedHost::Network("10.0.1.0/24".parse().unwrap()),
            AllowedHost::Host { name: "nas".into(), port: Some(80) },
        ];
        let target = SocketAddr::from(([10, 0, third, 1], port));
        prop_assert_eq!(may_dial(&host, target, &allowed), third == 1 || (host != "other" && port == 80));
    }
}

#[test]
fn only_global_unicast_ipv6_is_public() {
    for text in ["::", "::1", "fe80::1", "fd00::1", "ff02::1", "2001::1", "2001:db8::1", "3fff::1"]
    {
        assert!(!is_public(text.parse().unwrap()), "{text}");
    }
    assert!(is_public("2001:200::1".parse().unwrap()));
}

#[test]
fn a_name_that_only_resembles_loopback_is_not() {
    for host in ["localhost", "LocalHost.:80", "127.0.0.2:1", "[::1]:7878"] {
        assert!(names_loopback(host), "{host}");
    }
    for host in ["", "localhost.example", "127.0.0.1.example", "a@localhost", "0.0.0.0"] {
        assert!(!names_loopback(host), "{host}");
    }
}
