//! Cache-Control (§5.2, RFC 5861, RFC 8246) and CDN-Cache-Control (RFC 9213).

use http::{HeaderMap, HeaderName, header};
use sfv::{BareItem, Dictionary, ListEntry};

use super::fields;

/// Larger values count as this (§1.2.2).
pub const MAX_SECONDS: u64 = 1 << 31;

/// The directives of a request or a response. Unknown ones are ignored (§5.2.3).
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Directives {
    pub max_age: Option<u64>,
    pub s_maxage: Option<u64>,
    pub max_stale: Option<u64>,
    pub min_fresh: Option<u64>,
    pub stale_while_revalidate: Option<u64>,
    pub stale_if_error: Option<u64>,
    pub no_cache: bool,
    pub no_store: bool,
    pub private: bool,
    pub public: bool,
    pub must_revalidate: bool,
    pub proxy_revalidate: bool,
    pub must_understand: bool,
    pub immutable: bool,
    pub only_if_cached: bool,
    /// Headers named by a qualified `no-cache` or `private`, which are not stored.
    pub withheld: Vec<HeaderName>,
    /// These came from CDN-Cache-Control, so Expires does not count either.
    pub targeted: bool,
}

impl Directives {
    pub fn of_request(headers: &HeaderMap) -> Self {
        if headers.contains_key(header::CACHE_CONTROL) {
            return Self::of_cache_control(headers);
        }
        let no_cache =
            fields::list(headers, header::PRAGMA).any(|item| item.eq_ignore_ascii_case("no-cache"));
        Self { no_cache, ..Self::default() }
    }

    pub fn of_response(headers: &HeaderMap) -> Self {
        Self::of_cdn_cache_control(headers).unwrap_or_else(|| Self::of_cache_control(headers))
    }

    fn of_cache_control(headers: &HeaderMap) -> Self {
        let mut directives = Self::default();
        for item in fields::list(headers, header::CACHE_CONTROL) {
            let (name, value) = item
                .split_once('=')
                .map_or((item, None), |(name, value)| (name, Some(value.trim())));
            let unquoted = value.map(|value| {
                value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(value)
            });
            directives.add(&name.trim().to_ascii_lowercase(), unquoted);
        }
        directives
    }

    /// An empty or malformed field is ignored as a whole (RFC 9213 §2.1).
    fn of_cdn_cache_control(headers: &HeaderMap) -> Option<Self> {
        let lines: Vec<_> =
            headers.get_all("cdn-cache-control").iter().map(|line| line.as_bytes()).collect();
        let dictionary: Dictionary = sfv::Parser::new(&lines.join(&b", "[..])).parse().ok()?;
        let mut directives = Self { targeted: true, ..Self::default() };
        for (name, member) in &dictionary {
            let ListEntry::Item(item) = member else { continue };
            match (name.as_str(), &item.bare_item) {
                (name, BareItem::Integer(seconds)) => {
                    directives.add(name, Some(&seconds.to_string()))
                }
                ("max-age" | "s-maxage", _) => return None,
                (name, BareItem::Boolean(true)) => directives.add(name, None),
                (name, BareItem::String(text)) => directives.add(name, Some(text.as_str())),
                _ => {}
            }
        }
        (!dictionary.is_empty()).then_some(directives)
    }

    fn add(&mut self, name: &str, value: Option<&str>) {
        // A malformed value counts as zero, and of two values the smaller one holds (§4.2.1).
        let seconds = value.and_then(fields::number).unwrap_or(0).min(MAX_SECONDS);
        let lower =
            |slot: &mut Option<u64>| *slot = Some(slot.map_or(seconds, |old| old.min(seconds)));
        match name {
            "max-age" => lower(&mut self.max_age),
            "s-maxage" => lower(&mut self.s_maxage),
            "max-stale" if value.is_none() => self.max_stale = self.max_stale.or(Some(MAX_SECONDS)),
            "max-stale" => lower(&mut self.max_stale),
            "min-fresh" => lower(&mut self.min_fresh),
            "stale-while-revalidate" => lower(&mut self.stale_while_revalidate),
            "stale-if-error" => lower(&mut self.stale_if_error),
            "no-cache" => self.no_cache |= !self.withhold(value),
            "private" => self.private |= !self.withhold(value),
            "no-store" => self.no_store = true,
            "public" => self.public = true,
            "must-revalidate" => self.must_revalidate = true,
            "proxy-revalidate" => self.proxy_revalidate = true,
            "must-understand" => self.must_understand = true,
            "immutable" => self.immutable = true,
            "only-if-cached" => self.only_if_cached = true,
            _ => {}
        }
    }

    /// False unless the value is a list of header names: then the directive covers the whole response.
    fn withhold(&mut self, value: Option<&str>) -> bool {
        let names: Result<Vec<HeaderName>, _> =
            fields::split_list(value.unwrap_or_default()).map(str::parse).collect();
        let names = names.unwrap_or_default();
        // A stored response cannot do without the headers that say how it may be used.
        let essential =
            |name: &HeaderName| name.as_str().ends_with("cache-control") || name == header::EXPIRES;
        let qualified = !names.is_empty() && !names.iter().any(essential);
        self.withheld.extend(names.into_iter().filter(|name| !essential(name)));
        qualified
    }

    /// Whether the answer to a request with Authorization may serve others (§3.5).
    pub fn shares_authorised(&self) -> bool {
        self.public || self.must_revalidate || self.s_maxage.is_some()
    }

    /// §4.2.4
    pub fn forbids_stale(&self) -> bool {
        self.no_cache || self.must_revalidate || self.proxy_revalidate || self.s_maxage.is_some()
    }
}
