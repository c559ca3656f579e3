//! Which addresses a stranger's URL may lead the proxy to.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use crate::config::AllowedHost;

/// Whether an address is reachable across the internet, by the IANA special-purpose registries.
pub fn is_public(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => is_public_v4(address),
        IpAddr::V6(address) => is_public_v6(address),
    }
}

fn is_public_v4(address: Ipv4Addr) -> bool {
    !matches!(
        address.octets(),
        [0 | 10 | 127 | 224.., ..]
            | [100, 64..=127, ..]
            | [169, 254, ..]
            | [172, 16..=31, ..]
            | [192, 168, ..]
            | [192, 0, 0 | 2, _]
            | [198, 18 | 19, ..]
            | [198, 51, 100, _]
            | [203, 0, 113, _]
            // Azure's host endpoint lies in public space but answers only its own guests.
            | [168, 63, 129, 16]
    )
}

fn is_public_v6(address: Ipv6Addr) -> bool {
    let embedded =
        |high: u16, low: u16| is_public_v4(Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)));
    match address.segments() {
        // NAT64 and 6to4 lead to the IPv4 address inside them.
        [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => embedded(high, low),
        [0x2001, ..0x200 | 0xdb8, ..] | [0x3fff, ..0x1000, ..] => false,
        [first, ..] => first & 0xe000 == 0x2000,
    }
}

/// The address that a URL's host spells out, if it is not a name.
pub fn literal(host: &str) -> Option<IpAddr> {
    host.trim_start_matches('[').trim_end_matches(']').parse().ok()
}

/// Whether `target`, which `host` resolved to, may be dialled.
pub fn may_dial(host: &str, target: SocketAddr, allowed: &[AllowedHost]) -> bool {
    let address = target.ip().to_canonical();
    is_public(address)
        || allowed.iter().any(|rule| match rule {
            AllowedHost::Network(network) => network.contains(&address),
            AllowedHost::Host { name, port } => {
                (name.eq_ignore_ascii_case(host) || literal(name) == Some(address))
                    && port.is_none_or(|port| port == target.port())
            }
        })
}

/// Whether a Host header can only mean this machine. Any other name may be one that an attacker's
/// page has pointed at loopback.
pub fn names_loopback(host: &str) -> bool {
    let Ok(authority) = host.parse::<http::uri::Authority>() else { return false };
    let name = authority.host().trim_end_matches('.');
    !host.contains('@')
        && (name.eq_ignore_ascii_case("localhost")
            || literal(name).is_some_and(|address| address.is_loopback()))
}
