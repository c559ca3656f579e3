//! Setting values as people type them.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use ipnet::IpNet;

use crate::platform::memory::Memory;

/// A type that a setting's text can be read as. The error says what to write instead.
pub trait Value: Sized {
    fn read(text: &str) -> Result<Self, String>;
}

impl Value for String {
    fn read(text: &str) -> Result<Self, String> {
        Ok(text.to_owned())
    }
}

impl Value for bool {
    fn read(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => Ok(true),
            "false" | "no" | "off" | "0" => Ok(false),
            _ => Err(format!("{text:?} is not a switch; write true or false")),
        }
    }
}

pub struct Count(pub usize);

impl Value for Count {
    fn read(text: &str) -> Result<Self, String> {
        match text.replace('_', "").parse() {
            Ok(count @ 1..=1_000_000) => Ok(Self(count)),
            _ => Err(format!("{text:?} is not a count; write a whole number from 1 to 1000000")),
        }
    }
}

pub struct Size(pub u64);

impl Value for Size {
    fn read(text: &str) -> Result<Self, String> {
        // The cap keeps sums and multiples of sizes clear of overflow.
        parse_size::parse_size(text).ok().filter(|&size| size <= 1 << 60).map(Self).ok_or_else(|| {
            format!("{text:?} is not a size; write a number and a unit, such as 500MB, 1.5 GB or 10GiB")
        })
    }
}

/// A size, or `auto`.
pub struct MemorySize(pub u64);

impl MemorySize {
    /// A sixteenth of what this process may use, or a modest amount where the system does not say.
    fn automatic(total: Option<u64>) -> Self {
        Self(total.map_or(256 << 20, |total| (total / 16).clamp(8 << 20, 4 << 30)))
    }
}

impl Value for MemorySize {
    fn read(text: &str) -> Result<Self, String> {
        if text.eq_ignore_ascii_case("auto") {
            return Ok(Self::automatic(Memory::now().map(|memory| memory.total)));
        }
        Size::read(text).map(|size| Self(size.0)).map_err(|fault| fault + ", or auto")
    }
}

pub fn parse_duration(text: &str) -> Result<Duration, String> {
    Duration::read(text)
}

pub fn parse_size(text: &str) -> Result<u64, String> {
    Size::read(text).map(|size| size.0)
}

/// Bytes a second.
pub struct Rate(pub u64);

impl Value for Rate {
    fn read(text: &str) -> Result<Self, String> {
        match Size::read(text.trim_end_matches("/s").trim_end_matches("/S"))?.0 {
            ..1000 => Err(format!("{text:?} is too slow to finish; write a rate such as 100MB/s")),
            rate => Ok(Self(rate)),
        }
    }
}

impl Value for Duration {
    fn read(text: &str) -> Result<Self, String> {
        const CENTURY: Duration = Duration::from_secs(100 * 366 * 86_400);
        let read = match text.parse::<f64>() {
            Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
            Err(_) => humantime::parse_duration(&text.to_ascii_lowercase()).ok(),
        };
        read.filter(|&duration| duration <= CENTURY).ok_or_else(|| {
            format!("{text:?} is not a duration; write one such as 30s, 5 min, 1h 30m or 7 days")
        })
    }
}

/// A web page's origin, as a browser sends it.
pub struct PageOrigin(pub String);

impl Value for PageOrigin {
    fn read(text: &str) -> Result<Self, String> {
        let text = text.trim_end_matches('/').to_ascii_lowercase();
        let is_host = |host: &str| {
            !host.contains(['*', '@']) && host.parse().is_ok_and(|host| has_valid_port(&host))
        };
        match text.split_once("://").filter(|(_, host)| is_host(host)) {
            Some(("http", _)) => Ok(Self(text.strip_suffix(":80").unwrap_or(&text).into())),
            Some(("https", _)) => Ok(Self(text.strip_suffix(":443").unwrap_or(&text).into())),
            _ => Err(format!(
                "{text:?} is not a page's origin; write one such as http://localhost:5173, with no path and no *"
            )),
        }
    }
}

/// A duration that may not be zero.
pub struct Timeout(pub Duration);

impl Value for Timeout {
    fn read(text: &str) -> Result<Self, String> {
        match Duration::read(text)? {
            Duration::ZERO => {
                Err("nothing can finish in no time; write a duration such as 30s".into())
            }
            duration => Ok(Self(duration)),
        }
    }
}

/// Bytes, or a share of some whole that is known only later.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Amount {
    Bytes(u64),
    Percent(f64),
}

impl Amount {
    pub fn of(self, whole: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Percent(percent) => (whole as f64 * percent / 100.0) as u64,
        }
    }
}

impl std::fmt::Display for Amount {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match *self {
            Self::Bytes(bytes) => f.write_str(&show_size(bytes)),
            Self::Percent(percent) => write!(f, "{percent}%"),
        }
    }
}

impl Value for Amount {
    fn read(text: &str) -> Result<Self, String> {
        if text.eq_ignore_ascii_case("auto") {
            return Ok(Self::Percent(100.0));
        }
        match text.strip_suffix('%').map(|number| number.trim().parse()) {
            Some(Ok(percent @ 0.0..=100.0)) => Ok(Self::Percent(percent)),
            Some(_) => Err(format!("{text:?} is not a percentage; write one from 0% to 100%")),
            None => Size::read(text).map(|size| Self::Bytes(size.0)),
        }
    }
}

pub struct FileMode(pub u32);

impl Value for FileMode {
    fn read(text: &str) -> Result<Self, String> {
        match u32::from_str_radix(text.trim_start_matches("0o"), 8) {
            Ok(mode @ 0..=0o777) => Ok(Self(mode)),
            _ => Err(format!("{text:?} is not a file mode; write octal digits, such as 0660")),
        }
    }
}

/// An address to listen on, or `off`.
pub struct Listen(pub Option<SocketAddr>);

impl Value for Listen {
    fn read(text: &str) -> Result<Self, String> {
        if bool::read(text) == Ok(false) && text != "0" {
            return Ok(Self(None));
        }
        // A bare port stays on loopback: opening up should take an explicit address.
        let address = match text.trim_start_matches(':').parse::<u16>() {
            Ok(port) => Some(SocketAddr::from(([127, 0, 0, 1], port))),
            Err(_) => {
                text.to_socket_addrs().ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6))
            }
        };
        let wrong =
            || format!("{text:?} is not an address; write one such as 127.0.0.1:7878, or off");
        address.map(|address| Self(Some(address))).ok_or_else(wrong)
    }
}

/// A destination that may be dialled although it is not public.
#[derive(Clone, Debug, PartialEq)]
pub enum AllowedHost {
    Network(IpNet),
    /// The name is in lower case, and an IPv6 address keeps its brackets.
    Host {
        name: String,
        port: Option<u16>,
    },
}

impl Value for AllowedHost {
    fn read(text: &str) -> Result<Self, String> {
        if let Ok(network) = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)) {
            return Ok(Self::Network(network));
        }
        match text.parse::<http::uri::Authority>() {
            Ok(host)
                if !text.contains(['@', '*'])
                    && !host.host().is_empty()
                    && has_valid_port(&host) =>
            {
                Ok(Self::Host { name: host.host().to_ascii_lowercase(), port: host.port_u16() })
            }
            _ => Err(format!(
                "{text:?} is not a host; write one such as nas.lan, nas.lan:8080 or 192.168.1.0/24"
            )),
        }
    }
}

/// `Authority` takes `host:99999` and reports no port, which would mean dialling the default one.
pub fn has_valid_port(authority: &http::uri::Authority) -> bool {
    let host_and_port = authority.as_str().rsplit('@').next().unwrap_or_default();
    host_and_port.strip_prefix(authority.host()).is_some_and(|rest| {
        rest.is_empty() || rest.strip_prefix(':').is_some_and(|port| port.parse::<u16>().is_ok())
    })
}

macro_rules! choice {
    ($(#[$doc:meta])* $name:ident { $($word:literal => $variant:ident),* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($variant),* }

        impl Value for $name {
            fn read(text: &str) -> Result<Self, String> {
                match text.to_ascii_lowercase().replace('_', "-").as_str() {
                    $($word => Ok(Self::$variant),)*
                    _ => Err(format!("{text:?} is not one of: {}", [$($word),*].join(", "))),
                }
            }
        }
    };
}

choice!(Redirects { "cross-origin" => CrossOrigin, "always" => Always, "never" => Never });
choice!(ValidatorChoice { "etag" => Etag, "last-modified" => LastModified });
choice!(LogFormat { "text" => Text, "json" => Json });
choice!(LogLevel { "error" => Error, "warn" => Warn, "info" => Info, "debug" => Debug });

/// A size for people to read, such as `1.5 GiB`.
pub fn show_size(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() / 10) as usize;
    match power {
        0 => format!("{bytes} B"),
        _ => {
            let unit = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power - 1];
            format!("{:.1} {unit}", bytes as f64 / (1u64 << (10 * power)) as f64)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_as_people_type_them() {
        for (text, bytes) in
            [("10 gb", 10_000_000_000), ("10GiB", 10 << 30), ("1.5 mib", 3 << 19), ("512", 512)]
        {
            assert_eq!(Size::read(text).map(|size| size.0), Ok(bytes), "{text}");
        }
        for text in ["", "ten", "-1GB", "1,5 GB", "10 parsecs", "99999999999 TB"] {
            assert!(Size::read(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_read_as_people_type_them() {
        for (text, ms) in [
            ("30", 30_000),
            ("0.5", 500),
            ("5 Min", 300_000),
            ("1h 30m", 5_400_000),
            ("1.5h", 5_400_000),
        ] {
            assert_eq!(Duration::read(text), Ok(Duration::from_millis(ms)), "{text}");
        }
        for text in ["", "-1", "soon", "NaN", "inf", "1e30"] {
            assert!(Duration::read(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_bare_port_stays_on_loopback() {
        for text in ["8080", ":8080", "127.0.0.1:8080"] {
            assert_eq!(Listen::read(text).unwrap().0, Some(([127, 0, 0, 1], 8080).into()));
        }
        assert_eq!(Listen::read("off").unwrap().0, None);
    }

    #[test]
    fn sizes_are_shown_in_binary_units() {
        assert_eq!(
            [0, 1023, 1536, u64::MAX].map(show_size),
            ["0 B", "1023 B", "1.5 KiB", "16.0 EiB"]
        );
    }
}
