//! The cookies that are set within one chain of redirects (RFC 6265 §5).

use std::net::IpAddr;

use http::{HeaderMap, HeaderValue, Uri, header};

use super::date;

struct Cookie {
    name: String,
    value: String,
    domain: String,
    with_subdomains: bool,
    path: String,
    secure: bool,
    expired: bool,
}

#[derive(Default)]
pub struct Jar(Vec<Cookie>);

impl Jar {
    /// Takes in what a response from `url` sets.
    pub fn receive(&mut self, url: &Uri, response: &HeaderMap, now: u64) {
        let lines = response.get_all(header::SET_COOKIE).iter();
        for new in lines.filter_map(|line| Cookie::parse(line.to_str().ok()?, url, now)) {
            self.0.retain(|old| {
                (&old.name, &old.domain, &old.path) != (&new.name, &new.domain, &new.path)
            });
            self.0.push(new);
        }
    }

    /// Adds the cookies for `url` to a request, in place of any of the same names.
    pub fn add_to(&self, url: &Uri, request: &mut HeaderMap) {
        let mut set: Vec<_> = self.0.iter().filter(|cookie| cookie.goes_to(url)).collect();
        if set.is_empty() {
            return;
        }
        set.sort_by_key(|cookie| std::cmp::Reverse(cookie.path.len()));
        let is_replaced = |pair: &[u8]| {
            let name = pair.split(|&byte| byte == b'=').next();
            set.iter().any(|cookie| name == Some(cookie.name.as_bytes()))
        };
        let lines = request.get_all(header::COOKIE).iter();
        let own = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
        let own = own.map(<[u8]>::trim_ascii).filter(|pair| !is_replaced(pair)).map(<[u8]>::to_vec);
        let live = set.iter().filter(|cookie| !cookie.expired);
        let live = live.map(|cookie| format!("{}={}", cookie.name, cookie.value).into_bytes());
        let line = own.chain(live).collect::<Vec<_>>().join(&b"; "[..]);
        request.remove(header::COOKIE);
        if let Some(line) = HeaderValue::from_bytes(&line).ok().filter(|line| !line.is_empty()) {
            request.insert(header::COOKIE, line);
        }
    }
}

impl Cookie {
    fn parse(line: &str, url: &Uri, now: u64) -> Option<Self> {
        let mut parts = line.split(';');
        let (name, value) = parts.next()?.split_once('=')?;
        let host = url.host()?.to_ascii_lowercase();
        let directory = url.path().rsplit_once('/').map_or("", |(directory, _)| directory);
        let mut cookie = Self {
            name: name.trim().to_owned(),
            value: value.trim().to_owned(),
            domain: host.clone(),
            with_subdomains: false,
            path: if directory.is_empty() { "/" } else { directory }.to_owned(),
            secure: false,
            expired: false,
        };
        let (mut by_age, mut by_date) = (None, None);
        for part in parts {
            let (attribute, value) = part.split_once('=').unwrap_or((part, ""));
            match (&*attribute.trim().to_ascii_lowercase(), value.trim()) {
                ("domain", domain) if !domain.is_empty() => {
                    cookie.domain = domain.trim_start_matches('.').to_ascii_lowercase();
                    cookie.with_subdomains = cookie.domain.contains('.');
                }
                ("path", path) if path.starts_with('/') => cookie.path = path.to_owned(),
                ("secure", _) => cookie.secure = true,
                ("max-age", seconds) => by_age = seconds.parse().ok().map(|left: i64| left <= 0),
                ("expires", at) => by_date = date::parse(at).map(|at| at <= now / 1000),
                _ => {}
            }
        }
        cookie.expired = by_age.or(by_date).unwrap_or(false);
        cookie.covers(&host).then_some(cookie)
    }

    fn covers(&self, host: &str) -> bool {
        let is_below = host.strip_suffix(&self.domain).is_some_and(|rest| rest.ends_with('.'));
        host == self.domain || (self.with_subdomains && is_below && host.parse::<IpAddr>().is_err())
    }

    fn goes_to(&self, url: &Uri) -> bool {
        let on_path = url.path().strip_prefix(&self.path).is_some_and(|rest| {
            rest.is_empty() || rest.starts_with('/') || self.path.ends_with('/')
        });
        on_path
            && url.host().is_some_and(|host| self.covers(&host.to_ascii_lowercase()))
            && (!self.secure || url.scheme_str() == Some("https"))
    }
}
