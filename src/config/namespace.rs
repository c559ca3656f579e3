//! A path prefix with its origin and its rules.

use std::sync::Arc;
use std::time::Duration;

use super::ConfigError;
use super::access::Access;
use super::base_url::BaseUrl;
use super::layers::Layers;
use super::secret::AddedHeader;
use super::settings as key;
use super::source::Source;
use super::values::{Count, Rate, Redirects, Size, Timeout, ValidatorChoice};

/// A namespace's departures from what the origin's headers say.
#[derive(Clone, Debug)]
pub struct Rules {
    pub default_max_age: Option<Duration>,
    pub force_max_age: Option<Duration>,
    pub revalidate_grace: Duration,
    pub validator: ValidatorChoice,
    pub cache_private: bool,
    pub store_set_cookie: bool,
    pub share_authorised: bool,
    pub not_found_max_age: Option<Duration>,
    pub stale_if_error: Option<Duration>,
    pub ignore_no_cache: bool,
}

impl Rules {
    /// What the origin says, and no more.
    #[cfg_attr(not(test), allow(dead_code, reason = "for tests and the fuzz targets"))]
    pub const NONE: Self = Self {
        default_max_age: None,
        force_max_age: None,
        revalidate_grace: Duration::ZERO,
        validator: ValidatorChoice::Etag,
        cache_private: false,
        store_set_cookie: false,
        share_authorised: false,
        not_found_max_age: None,
        stale_if_error: None,
        ignore_no_cache: false,
    };
}

#[derive(Clone, Debug)]
pub struct Namespace {
    /// Empty for the root; otherwise with a first slash and no last one.
    pub prefix: String,
    pub source: Source,
    pub mirrors: Vec<BaseUrl>,
    pub headers: Vec<AddedHeader>,
    pub access: Access,
    pub write_back: bool,
    pub rules: Rules,
    pub ignore_query: Vec<String>,
    pub weight: usize,
    pub fill_below: u64,
    pub read_ahead: u64,
    pub parallel_ranges: usize,
    pub connect_timeout: Duration,
    pub read_timeout: Duration,
    pub queue_timeout: Duration,
    pub origin_connections: usize,
    pub redirects: Redirects,
    /// Bytes a second.
    pub origin_rate: Option<u64>,
    pub rewrites_playlists: bool,
    /// Set in the one namespace that serves the commands of `run` and `env`.
    pub label_for_runs: Option<&'static str>,
}

impl Namespace {
    pub(super) fn new(
        prefix: String,
        source: Source,
        layers: &Layers,
    ) -> Result<Self, ConfigError> {
        if matches!(source, Source::AnyUrl)
            && let Some(setting) =
                [&key::HEADERS, &key::MIRRORS].into_iter().find(|setting| layers.is_set(setting))
        {
            return Err(layers
                .error(setting, "in URL mode this would apply to every site; give an origin too"));
        }
        let write_back = layers.get(&key::WRITE_BACK)?;
        if write_back && matches!(source, Source::AnyUrl | Source::Pelican(_)) {
            return Err(layers.error(&key::WRITE_BACK, "writes are held back only for an http, https or s3 origin; set this in such a namespace"));
        }
        // A federation's servers state no lifetime.
        let usual_max_age =
            matches!(source, Source::Pelican(_)).then_some(Duration::from_secs(86_400));
        Ok(Self {
            prefix,
            write_back,
            access: Access::new(layers, matches!(source, Source::Pelican(_)))?,
            source: source.configured(layers)?,
            mirrors: layers.each(&key::MIRRORS, |text, _| BaseUrl::parse(text))?,
            headers: layers.each(&key::HEADERS, AddedHeader::parse)?,
            rules: Rules {
                default_max_age: layers.optional(&key::DEFAULT_MAX_AGE)?.or(usual_max_age),
                force_max_age: layers.optional(&key::FORCE_MAX_AGE)?,
                revalidate_grace: layers.get(&key::REVALIDATE_GRACE)?,
                validator: layers.get(&key::VALIDATOR)?,
                cache_private: layers.get(&key::CACHE_PRIVATE)?,
                store_set_cookie: layers.get(&key::STORE_SET_COOKIE)?,
                share_authorised: layers.optional(&key::SHARE_AUTHORISED)?.unwrap_or(false),
                not_found_max_age: layers.optional(&key::NOT_FOUND_MAX_AGE)?,
                stale_if_error: layers.optional(&key::STALE_IF_ERROR)?,
                ignore_no_cache: layers.get(&key::IGNORE_NO_CACHE)?,
            },
            ignore_query: layers.list(&key::IGNORE_QUERY)?,
            weight: layers.get::<Count>(&key::WEIGHT)?.0,
            fill_below: layers.get::<Size>(&key::FILL_BELOW)?.0,
            read_ahead: layers.get::<Size>(&key::READ_AHEAD)?.0,
            parallel_ranges: layers.get::<Count>(&key::PARALLEL_RANGES)?.0,
            connect_timeout: layers.get::<Timeout>(&key::CONNECT_TIMEOUT)?.0,
            read_timeout: layers.get::<Timeout>(&key::READ_TIMEOUT)?.0,
            queue_timeout: layers.get(&key::QUEUE_TIMEOUT)?,
            origin_connections: layers.get::<Count>(&key::ORIGIN_CONNECTIONS)?.0,
            redirects: layers.get(&key::REDIRECTS)?,
            origin_rate: layers.optional::<Rate>(&key::ORIGIN_RATE)?.map(|rate| rate.0),
            rewrites_playlists: layers.get(&key::REWRITE_PLAYLISTS)?,
            label_for_runs: None,
        })
    }

    /// Any URL, for the commands of `run` and `env`. It shares URL mode's objects and rules. Rules
    /// that were set for an origin are not meant for the whole web.
    pub(super) fn for_runs(others: &[Arc<Self>], layers: &Layers) -> Result<Self, ConfigError> {
        let root = others.iter().find(|other| other.prefix.is_empty());
        let usual = Self::new(String::new(), Source::AnyUrl, &Layers(Vec::new()))?;
        let mut own = match root.filter(|root| root.is_url_mode()) {
            Some(url_mode) => (**url_mode).clone(),
            None => usual.clone(),
        };
        own.label_for_runs =
            Some(if root.is_none_or(|root| root.is_url_mode()) { "/" } else { "run" });
        own.rules.share_authorised = layers.optional(&key::SHARE_AUTHORISED)?.unwrap_or(true);
        own.rules.revalidate_grace = layers.get(&key::REVALIDATE_GRACE)?;
        own.redirects = Redirects::Never;
        // A command has its own time limits, and may hold many streams open that say nothing for long.
        if own.read_timeout == usual.read_timeout {
            own.read_timeout = Duration::from_secs(3600);
        }
        if own.origin_connections == usual.origin_connections {
            own.origin_connections = 1024;
        }
        own.queue_timeout = own.queue_timeout.max(Duration::from_secs(60));
        Ok(own)
    }

    /// Whether its clients choose the hosts, and are not trusted with private ones.
    pub fn is_guarded(&self) -> bool {
        self.is_url_mode() && self.label_for_runs.is_none()
    }

    /// The prefix as people see it, and as the index records it.
    pub fn label(&self) -> &str {
        if self.prefix.is_empty() { self.label_for_runs.unwrap_or("/") } else { &self.prefix }
    }

    /// Whether requests to the origin carry secrets that the client did not send.
    pub fn holds_credentials(&self) -> bool {
        let has_login = |base: &BaseUrl| base.login.is_some();
        let own = match &self.source {
            Source::AnyUrl => false,
            Source::Http(base) => has_login(base),
            Source::S3(_) => true,
            Source::Pelican(federation) => federation.token.is_some(),
        };
        own || !self.headers.is_empty() || self.mirrors.iter().any(has_login)
    }

    /// What names an object in the store, so that it is never taken for one from another origin.
    pub fn identity(&self, path: &str) -> String {
        let url = self.origin_url(path);
        match self.source.endpoint() {
            Some(endpoint) => format!("{url} at {endpoint}"),
            None => url,
        }
    }

    /// Whether an origin takes this namespace's requests for the same user's as the other's.
    pub fn has_login_of(&self, other: &Self) -> bool {
        let login = |namespace: &Self| {
            let (own, profile) = match &namespace.source {
                Source::Http(base) => (base.login.as_ref(), None),
                Source::S3(bucket) => (None, bucket.profile.clone()),
                Source::AnyUrl | Source::Pelican(_) => (None, None),
            };
            let headers = own.into_iter().chain(&namespace.headers);
            (
                headers
                    .map(|header| (header.name.clone(), header.value().ok()))
                    .collect::<Vec<_>>(),
                profile,
            )
        };
        login(self) == login(other)
    }

    pub fn is_url_mode(&self) -> bool {
        matches!(self.source, Source::AnyUrl)
    }

    /// The URL at the origin of a proxy path (with its query) that lies in this namespace.
    pub fn origin_url(&self, path: &str) -> String {
        let rest = path.get(self.prefix.len()..).unwrap_or_default();
        match self.source {
            Source::AnyUrl => rest.trim_start_matches('/').to_owned(),
            _ => format!("{}{rest}", self.source.base()),
        }
    }

    /// The proxy path of a URL that lies under this namespace's origin.
    pub fn proxy_path(&self, url: &str) -> Option<String> {
        if self.is_url_mode() {
            return (url.starts_with("http://") || url.starts_with("https://"))
                .then(|| format!("/{url}"));
        }
        let mut bases =
            [self.source.base()].into_iter().chain(self.mirrors.iter().map(|mirror| &*mirror.url));
        let path = format!("{}{}", self.prefix, bases.find_map(|base| below(url, base))?);
        Some(if path.starts_with('/') { path } else { format!("/{path}") })
    }
}

/// What follows `prefix` in `path`, if the prefix ends on a whole segment.
pub fn below<'a>(path: &'a str, prefix: &str) -> Option<&'a str> {
    // Comparing with an empty string makes AVX-512 read a dangling address, which is slow.
    let rest = if prefix.is_empty() { Some(path) } else { path.strip_prefix(prefix) };
    rest.filter(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#']))
}

pub(super) fn parse_prefix(text: &str) -> Result<String, String> {
    let segments: Vec<_> = text.split('/').filter(|segment| !segment.is_empty()).collect();
    let plain = |segment: &&str| {
        !matches!(*segment, "." | "..")
            && segment
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-._~+@:".contains(&byte))
    };
    if segments.iter().all(plain) {
        Ok(segments.iter().flat_map(|segment| ["/", segment]).collect())
    } else {
        Err(format!(
            "{text:?} is not a prefix; use letters, digits and -._~+@: between slashes, such as /data"
        ))
    }
}

/// Reads `[/PREFIX=]URL`.
pub(super) fn parse_origin(text: &str) -> Result<(String, Source), String> {
    match text.split_once('=').filter(|(prefix, _)| !prefix.contains("://")) {
        Some((prefix, url)) => Ok((parse_prefix(prefix.trim())?, Source::parse(url.trim())?)),
        None => Ok((String::new(), Source::parse(text.trim())?)),
    }
}
