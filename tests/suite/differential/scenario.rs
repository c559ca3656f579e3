//! What a seed decides: the origin's quirks, the cache's settings and each client's steps.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

#[derive(Clone)]
pub struct Scenario {
    pub site: Site,
    pub settings: Settings,
    pub clients: Vec<Client>,
}

impl Scenario {
    pub fn rounds(&self) -> usize {
        self.clients[0].steps.len()
    }

    /// For direct runs, where speed cannot change the outcome.
    pub fn without_delays(&self) -> Self {
        let mut quick = self.clone();
        (quick.site.rate, quick.site.latency) = (None, Duration::ZERO);
        quick.clients.iter_mut().for_each(|client| client.think_time = Duration::ZERO);
        quick
    }
}

impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{:?}\nflags: {}", self.site, self.settings.flags().join(" "))?;
        self.clients.iter().enumerate().try_for_each(|(n, client)| writeln!(f, "c{n}: {client:?}"))
    }
}

/// One URL, `/file`, and how its origin behaves.
#[derive(Clone, Debug)]
pub struct Site {
    pub size: u64,
    /// Bytes a second on each connection.
    pub rate: Option<u64>,
    pub latency: Duration,
    pub cache_control: &'static str,
    pub etag: ETag,
    pub last_modified: bool,
    pub ranges: Ranges,
    pub quirks: Vec<Quirk>,
    pub change: Change,
    pub link: Link,
    /// The status for a link that is spent. With none, the connection is closed.
    pub spent_status: Option<u16>,
    pub guard: Option<Guard>,
    pub redirect: Option<Redirect>,
}

impl Site {
    pub fn has(&self, quirk: Quirk) -> bool {
        self.quirks.contains(&quirk)
    }

    /// Whether a second request may show other validators than the first.
    pub fn is_unsteady(&self) -> bool {
        self.etag == ETag::PerNode || self.change != Change::Never
    }

    /// Whether every answer has a validator that another can be joined by.
    pub fn is_joinable(&self) -> bool {
        self.etag == ETag::Strong && !self.has(Quirk::BarePartials)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ETag {
    Strong,
    /// Three nodes answer in turn, with the same bytes under their own tags.
    PerNode,
    Weak,
    /// It never matches `If-Range`.
    Unquoted,
    Absent,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ranges {
    Honoured,
    Ignored,
    Capped(u64),
    Refused(u16),
    /// 200 for a range that ends past the file.
    WholeOnOvershoot,
    /// 416 with no `Content-Range` for such a range.
    BareOnOvershoot,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Quirk {
    /// Who accepts gzip gets another file, ranges included.
    GzipStatic,
    NoDate,
    /// A 206 has no validators.
    BarePartials,
    /// 200 for `bytes=0-`.
    WholeFromZero,
    HeadSaysZero,
    Chunked,
    /// 503 for a visit that has a body under way already.
    OneConnection,
    SetsCookie,
    /// Each client has a signature of its own in the query.
    SignedUrls,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    Never,
    /// The file is longer at each request.
    Grows,
    ReplacedAt(usize),
    /// In this round, the redirect turns to an older file of the same size.
    MovesAt(usize),
}

/// How long the origin serves one visit. Visits are limited apart, for with a common limit the
/// clients could not all succeed together even without a cache.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Link {
    Lasting,
    GoodFor(usize),
    /// Expires with the round in which the client got its head.
    Expiring,
}

/// Who may have `/file`. Behind a redirect, it is the hop that checks.
#[derive(Clone, Copy, Debug)]
pub struct Guard {
    pub scheme: Scheme,
    /// With no status for strangers, they get a guest's page, and each member a page of their own.
    pub denial: Option<u16>,
    pub vary: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scheme {
    Cookie,
    Authorization,
}

impl Scheme {
    pub fn header(self) -> &'static str {
        match self {
            Self::Cookie => "Cookie",
            Self::Authorization => "Authorization",
        }
    }

    pub fn proof(self, member: usize) -> String {
        match self {
            Self::Cookie => format!("session=member-{member}"),
            Self::Authorization => format!("Bearer member-{member}"),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Redirect {
    pub cache_control: &'static str,
    pub cross_origin: bool,
    /// Each `Location` has a new signature, which works once.
    pub signed: bool,
    pub targets_share_etag: bool,
}

#[derive(Clone, Debug)]
pub struct Settings {
    /// The cache is smaller than a large file.
    pub small: bool,
    pub ignore_query: bool,
    pub origin_connections: Option<&'static str>,
    pub read_ahead: Option<&'static str>,
    pub cache_private: bool,
}

impl Settings {
    pub fn flags(&self) -> Vec<&'static str> {
        let flags = [
            ("--max-size", self.small.then_some("4MiB")),
            ("--ignore-query", self.ignore_query.then_some("sig")),
            ("--origin-connections", self.origin_connections),
            // So that a slow machine cannot turn a wait for a connection into a 429.
            ("--queue-timeout", self.origin_connections.and(Some("25s"))),
            ("--read-ahead", self.read_ahead),
            ("--cache-private", self.cache_private.then_some("true")),
        ];
        flags.into_iter().filter_map(|(flag, value)| Some([flag, value?])).flatten().collect()
    }
}

#[derive(Clone, Debug)]
pub struct Client {
    pub identity: Identity,
    pub expired_signature: bool,
    pub accepts_gzip: bool,
    /// Spent after each piece that it reads, and ten times over in a pause.
    pub think_time: Duration,
    /// One for each round.
    pub steps: Vec<Step>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Identity {
    /// Numbered from 1.
    Member(usize),
    Anonymous,
    UnrelatedCookie,
    WrongToken,
}

#[derive(Clone, Copy, Debug)]
pub enum Step {
    /// Hangs up on any open response, asks anew, and reads up to this much.
    Ask(Ask, u64),
    Read(u64),
    Finish,
    Pause,
    Leave,
}

#[derive(Clone, Copy, Debug)]
pub struct Ask {
    pub want: Want,
    pub directive: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Want {
    Head,
    All,
    From(u64),
    /// The first and the last byte.
    Between(u64, u64),
    Last(u64),
}

impl Want {
    pub fn range(self) -> Option<String> {
        match self {
            Self::Head | Self::All => None,
            Self::From(first) => Some(format!("bytes={first}-")),
            Self::Between(first, last) => Some(format!("bytes={first}-{last}")),
            Self::Last(count) => Some(format!("bytes=-{count}")),
        }
    }

    /// Anything but a single range asks for all.
    pub fn from_range(range: &str) -> Self {
        let ends = range.strip_prefix("bytes=").and_then(|ends| ends.split_once('-'));
        match ends.map(|(first, last)| (first, first.parse(), last, last.parse())) {
            Some((_, Ok(first), _, Ok(last))) => Self::Between(first, last),
            Some((_, Ok(first), "", _)) => Self::From(first),
            Some(("", _, _, Ok(count))) => Self::Last(count),
            _ => Self::All,
        }
    }

    pub fn span(self, size: u64) -> Range<u64> {
        match self {
            Self::Head => 0..0,
            Self::All => 0..size,
            Self::From(first) => first..size,
            Self::Between(first, last) => first..size.min(last.saturating_add(1)),
            Self::Last(count) => size.saturating_sub(count)..size,
        }
    }
}

/// One request of a client. It travels as `User-Agent`, which tells the origin in whose name the
/// cache asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct VisitId {
    pub client: usize,
    pub round: usize,
}

impl VisitId {
    pub fn parse(text: &str) -> Option<Self> {
        let (client, round) = text.strip_prefix('c')?.split_once('r')?;
        Some(Self { client: client.parse().ok()?, round: round.parse().ok()? })
    }
}

impl fmt::Display for VisitId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "c{}r{}", self.client, self.round)
    }
}
