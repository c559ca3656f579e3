//! What the origin answers, with no I/O. However odd, it is honest: at one URL, different bytes never
//! have the same ETag, and have the same date only as codings or as pages chosen by a cookie.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use httpdate::{fmt_http_date, parse_http_date};

use super::entity::Entity;
use super::scenario::{Change, ETag, Link, Quirk, Ranges, Scheme, Site, VisitId, Want};
use crate::support::wire::Headers;

#[derive(Clone)]
pub struct Request {
    pub method: String,
    pub target: String,
    pub headers: Headers,
}

impl Request {
    pub fn visit(&self) -> VisitId {
        let agent = self.headers.get("User-Agent");
        agent.and_then(VisitId::parse).expect("a request in no client's name")
    }
}

#[derive(Clone, Default)]
pub struct Answer {
    /// With none, the connection is closed.
    pub status: Option<u16>,
    pub headers: Headers,
    pub body: Option<(Entity, Range<u64>)>,
    /// The link no longer worked.
    pub spent: bool,
    /// A 200 that an overshoot or a failed `If-Range` brought. It does not use up a link: a cache
    /// is right to drop it and ask again, and could not have foreseen it.
    pub unasked: bool,
}

impl Answer {
    pub fn bare(status: u16) -> Self {
        Self { status: Some(status), ..Self::default() }
    }
}

#[derive(Clone)]
pub struct Exchange {
    pub round: usize,
    pub request: Request,
    pub answer: Answer,
}

impl fmt::Display for Exchange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { round, request, answer } = self;
        write!(f, "round {round}, for {}: {} {}", request.visit(), request.method, request.target)?;
        for name in ["Range", "If-Range", "If-Match", "If-None-Match", "If-Modified-Since"] {
            request.headers.get(name).map_or(Ok(()), |value| write!(f, " [{name}: {value}]"))?;
        }
        let status = answer.status.map_or("closed".to_owned(), |status| status.to_string());
        write!(f, " -> {status} {}", answer.headers.get("ETag").unwrap_or_default())?;
        answer.body.as_ref().map_or(Ok(()), |(_, span)| write!(f, " {span:?}"))
    }
}

pub struct Model {
    site: Site,
    /// What comes before the path in a `Location`.
    store: String,
    pub round: usize,
    pub log: Vec<Exchange>,
    /// Counts answers about the file itself, which turns the nodes and makes the file grow.
    served: u64,
    uses: HashMap<VisitId, usize>,
    unused_locations: HashSet<String>,
}

impl Model {
    pub fn new(site: Site, store: String) -> Self {
        let (log, uses, unused_locations) = Default::default();
        Self { site, store, round: 0, log, served: 0, uses, unused_locations }
    }

    /// `busy` says that the visit is at its limit of connections.
    pub fn answer(&mut self, request: &Request, busy: bool) -> Answer {
        let mut answer = match request.target.strip_prefix("/store/") {
            _ if busy => Answer::bare(503),
            _ if self.is_spent(request.visit()) => {
                Answer { status: self.site.spent_status, spent: true, ..Answer::default() }
            }
            Some(name) => self.target(request, name),
            None => self.entry(request),
        };
        if matches!(answer.status, Some(200 | 206 | 304)) && !answer.unasked {
            *self.uses.entry(request.visit()).or_default() += 1;
            self.unused_locations.remove(&request.target);
        }
        if !self.site.has(Quirk::NoDate) {
            answer.headers.set("Date", fmt_http_date(SystemTime::now()));
        }
        self.log.push(Exchange {
            round: self.round,
            request: request.clone(),
            answer: answer.clone(),
        });
        answer
    }

    fn is_spent(&self, visit: VisitId) -> bool {
        match self.site.link {
            Link::Lasting => false,
            Link::GoodFor(limit) => self.uses.get(&visit).is_some_and(|uses| *uses >= limit),
            Link::Expiring => self.round > visit.round,
        }
    }

    fn entry(&mut self, request: &Request) -> Answer {
        if request.target.ends_with("sig=expired") {
            return Answer::bare(self.site.spent_status.unwrap_or(403));
        }
        let mut owner = 0;
        if let Some(guard) = self.site.guard {
            let shown = request.headers.get(guard.scheme.header());
            let member = (1..=4).find(|member| shown == Some(&guard.scheme.proof(*member)));
            match (guard.denial, member) {
                (Some(status), None) => return Answer::bare(status),
                (None, Some(member)) => owner = member,
                _ => {}
            }
        }
        let moved = matches!(self.site.change, Change::MovesAt(round) if self.round >= round);
        let mut answer = match self.site.redirect {
            None => self.file(request, false, owner),
            Some(redirect) => {
                let mut path = format!("/store/{}-{owner}", if moved { "old" } else { "new" });
                if redirect.signed {
                    path += &format!("?Expires=4000000000&Signature={}", self.log.len());
                    self.unused_locations.insert(path.clone());
                }
                let mut answer = Answer::bare(302);
                answer.headers.set("Location", format!("{}{path}", self.store));
                set_cache_control(&mut answer.headers, redirect.cache_control);
                answer
            }
        };
        if let Some(guard) = self.site.guard.filter(|guard| guard.vary) {
            answer.headers.add("Vary", guard.scheme.header());
        }
        if self.site.has(Quirk::SetsCookie) {
            answer.headers.set("Set-Cookie", format!("client={}", request.visit().client));
        }
        answer
    }

    fn target(&mut self, request: &Request, name: &str) -> Answer {
        // An origin that lets its redirect be reused does not sign it for a single use.
        let once = self.site.redirect.is_some_and(|redirect| {
            redirect.signed && ["", "no-cache", "no-store"].contains(&redirect.cache_control)
        });
        if once && !self.unused_locations.contains(&request.target) {
            return Answer::bare(403);
        }
        let (age, owner) = name.split('?').next().unwrap().split_once('-').unwrap();
        self.file(request, age == "old", owner.parse().unwrap())
    }

    fn file(&mut self, request: &Request, moved: bool, owner: usize) -> Answer {
        self.served += 1;
        let (site, header) = (&self.site, |name| request.headers.get(name));
        let replaced = matches!(site.change, Change::ReplacedAt(round) if self.round >= round);
        let growth = if site.change == Change::Grows { self.served } else { 0 };
        let gzip = site.has(Quirk::GzipStatic)
            && header("Accept-Encoding").is_some_and(|codings| codings.contains("gzip"));
        // No form is shorter than `site.size`, so a client's range lies within each.
        let unpacked = if site.has(Quirk::GzipStatic) && !gzip { site.size / 8 } else { 0 };
        let size = site.size + unpacked + 1000 * growth;
        let entity = Entity { generation: u64::from(moved || replaced), owner, gzip, size };

        let mut headers = Headers::default();
        entity.name_in(&mut headers);
        set_cache_control(&mut headers, site.cache_control);
        self.etag(entity, replaced).inspect(|etag| headers.set("ETag", etag));
        if site.last_modified {
            // Years old, and so a strong validator.
            let seconds =
                1_600_000_000 + 60 * (growth + u64::from(replaced)) - 600 * u64::from(moved);
            let by_token = site.guard.is_some_and(|guard| guard.scheme == Scheme::Authorization);
            let date = Duration::from_secs(seconds + if by_token { owner as u64 } else { 0 });
            headers.set("Last-Modified", fmt_http_date(UNIX_EPOCH + date));
        }
        if site.has(Quirk::GzipStatic) {
            headers.set("Vary", "Accept-Encoding");
        }
        if gzip {
            headers.set("Content-Encoding", "gzip");
        }
        if !matches!(site.ranges, Ranges::Ignored | Ranges::Refused(_)) {
            headers.set("Accept-Ranges", "bytes");
        }

        let (etag, modified) = (headers.get("ETag"), headers.get("Last-Modified"));
        let strong = etag.filter(|etag| etag.starts_with('"'));
        let date = |text: Option<&str>| parse_http_date(text?).ok();
        let unchanged = match (header("If-None-Match"), date(header("If-Modified-Since"))) {
            (Some(list), _) => list.split(',').any(|tag| Some(tag.trim()) == etag),
            // Members' pages differ by their dates alone, so a later date must not stand for one.
            (None, Some(since)) if site.redirect.is_none() => date(modified) == Some(since),
            (None, Some(since)) => date(modified).is_some_and(|modified| modified <= since),
            (None, None) => false,
        };
        if header("If-Match").is_some_and(|tag| Some(tag) != strong) {
            return Answer::bare(412);
        }
        if unchanged {
            return Answer { headers, ..Answer::bare(304) };
        }
        let same = header("If-Range").is_none_or(|tag| [strong, modified].contains(&Some(tag)));
        let range = header("Range").filter(|_| request.method == "GET");
        let whole = Answer { headers, body: Some((entity, 0..size)), ..Answer::bare(200) };
        self.select(whole, entity, range.map_or(Want::All, Want::from_range), same)
    }

    fn etag(&self, entity: Entity, replaced: bool) -> Option<String> {
        let Entity { generation, owner, gzip, size } = entity;
        let shared = self.site.redirect.is_some_and(|redirect| redirect.targets_share_etag);
        let (generation, owner) =
            if shared { (u64::from(replaced), 0) } else { (generation, owner) };
        let tag = format!("{generation}-{owner}-{size:x}{}", if gzip { "-gz" } else { "" });
        match self.site.etag {
            ETag::Strong => Some(format!("\"{tag}\"")),
            ETag::PerNode => Some(format!("\"{tag}-node{}\"", self.served % 3)),
            ETag::Weak => Some(format!("W/\"{tag}\"")),
            ETag::Unquoted => Some(tag),
            ETag::Absent => None,
        }
    }

    /// Cuts the whole answer down to the range, as far as this origin does.
    fn select(&self, mut answer: Answer, entity: Entity, want: Want, same: bool) -> Answer {
        let mut span = want.span(entity.size);
        let overshoots = matches!(want, Want::Between(_, last) if last >= entity.size);
        match self.site.ranges {
            _ if want == Want::All => return answer,
            Ranges::Ignored => return answer,
            Ranges::Refused(status) => return Answer::bare(status),
            _ if want == Want::From(0) && self.site.has(Quirk::WholeFromZero) => return answer,
            _ if !same => return Answer { unasked: true, ..answer },
            Ranges::WholeOnOvershoot if overshoots => return Answer { unasked: true, ..answer },
            Ranges::BareOnOvershoot if overshoots => return Answer::bare(416),
            _ if span.is_empty() => {
                let mut refusal = Answer::bare(416);
                refusal.headers.set("Content-Range", format!("bytes */{}", entity.size));
                return refusal;
            }
            Ranges::Capped(cap) => span.end = span.end.min(span.start + cap),
            _ => {}
        }
        let label = format!("bytes {}-{}/{}", span.start, span.end - 1, entity.size);
        answer.headers.set("Content-Range", label);
        if self.site.has(Quirk::BarePartials) {
            answer.headers.remove("ETag");
            answer.headers.remove("Last-Modified");
        }
        Answer { status: Some(206), body: Some((entity, span)), ..answer }
    }
}

fn set_cache_control(headers: &mut Headers, value: &str) {
    if !value.is_empty() {
        headers.set("Cache-Control", value);
    }
}
