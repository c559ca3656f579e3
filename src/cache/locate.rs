//! From an object's name to its namespace and proxy path.

use std::borrow::Cow;
use std::sync::Arc;

use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::context::Context;
use super::request::{Located, Purpose, Request};
use super::respond::Problem;
use crate::config::{Namespace, Source, below, split_url};
use crate::origin::Origin;
use crate::policy::range::Spec;
use crate::policy::request::RequestHead;
use crate::policy::{address, path, spelling};

pub const MAX_URL_BYTES: usize = 8192;

/// A name as a person types it, as a client would send it.
pub fn encode_typed(text: &str) -> String {
    const NEVER_RAW: &AsciiSet =
        &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`').add(b'#');
    utf8_percent_encode(text, NEVER_RAW).to_string()
}

impl Context {
    /// Finds an object by its proxy path, its origin URL, or its URL on this proxy.
    pub fn locate(&self, object: &str) -> Result<Located, Problem> {
        let bad = |detail: &str| Problem::new(StatusCode::BAD_REQUEST, detail);
        let text = encode_typed(object.trim());
        if text.is_empty() || text.len() > MAX_URL_BYTES {
            return Err(bad(
                "name an object by a proxy path or an origin URL of at most 8192 bytes",
            ));
        }
        let path = match text.split_once("://").filter(|(scheme, _)| !scheme.contains('/')) {
            None => format!("/{}", text.strip_prefix('/').unwrap_or(&text)),
            Some((_, rest)) => {
                let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
                let url = path::canonical_url(&text)
                    .or_else(|| crate::config::expand_osdf(&text))
                    .unwrap_or_else(|| text.clone());
                let on_this_proxy = address::names_loopback(authority)
                    && (!self.config.is_url_mode() || path.starts_with("/http"));
                match self.origins.iter().find_map(|origin| origin.namespace.proxy_path(&url)) {
                    Some(found) if !(on_this_proxy && self.config.is_url_mode()) => found,
                    _ if on_this_proxy => path.to_owned(),
                    _ => {
                        return Err(Problem::new(
                            StatusCode::NOT_FOUND,
                            "that URL is under none of this cache's origins",
                        ));
                    }
                }
            }
        };
        self.resolve(path.parse().map_err(|_| bad("that is not a valid path or URL"))?)
    }

    /// The object that a Destination names, as it is sent to this origin: only its path counts.
    pub fn locate_destination(&self, origin: &Arc<Origin>, url: &str) -> Option<Located> {
        let namespace = &origin.namespace;
        let target = match namespace.source {
            Source::AnyUrl => format!("/{url}"),
            _ => format!(
                "{}{}",
                namespace.prefix,
                below(split_url(url).1, split_url(namespace.source.base()).1)?
            ),
        };
        Some(Located { origin: origin.clone(), target: target.parse().ok()?, token: None })
    }

    /// The id of an object's entry, as the journal's files are named.
    pub fn entry_name(&self, object: &Located) -> String {
        self.entry_id_of(object, &object.origin.entry_name(object.target.as_str()))
    }

    /// The same as format 1 had it, where a signature was part of a name.
    pub fn former_entry_name(&self, object: &Located) -> String {
        self.entry_id_of(object, &object.origin.without_ignored(object.target.as_str()))
    }

    fn entry_id_of(&self, object: &Located, name: &str) -> String {
        let namespace = &object.origin.namespace;
        hex::encode(self.store.entry_id(namespace.label(), &namespace.identity(name)).0)
    }

    /// As `locate`, or else as a URL that a command of `run` has read.
    pub async fn locate_stored(&self, object: &str) -> Result<Located, Problem> {
        let located = self.locate(object);
        let url = path::canonical_url(&encode_typed(object.trim().trim_start_matches('/')));
        if let Some(target) = url
            .filter(|_| !self.config.is_url_mode())
            .and_then(|url| format!("/{url}").parse::<PathAndQuery>().ok())
            && !self.entry(&self.runs_origin, target.as_str()).await?.is_empty()
        {
            return Ok(Located { origin: self.runs_origin.clone(), target, token: None });
        }
        located
    }

    /// Where a link or a redirect in an object leads. None if that is under none of the origins.
    pub fn locate_link(&self, from: &Located, link: &str) -> Option<Located> {
        let url = path::resolve_link(&from.url(), link)
            .or_else(|| link.contains("://").then(|| link.to_owned()))?;
        let target =
            self.proxy_path(&from.origin, &url).filter(|target| target.len() <= MAX_URL_BYTES)?;
        self.resolve(target.parse().ok()?).ok()
    }

    /// Checks a proxy path and finds its namespace.
    pub fn resolve(&self, mut target: PathAndQuery) -> Result<Located, Problem> {
        let bad = |detail: &str| Problem::new(StatusCode::BAD_REQUEST, detail);
        let origin = self.route(target.path()).ok_or_else(|| {
            let prefixes: Vec<_> =
                self.origins.iter().map(|origin| origin.namespace.label()).collect();
            Problem::new(
                StatusCode::NOT_FOUND,
                format!("no origin serves this path; the prefixes are {}", prefixes.join(", ")),
            )
        })?;
        if origin.namespace.is_url_mode() {
            let text = target.as_str().strip_prefix('/').unwrap_or_default();
            let usage = "put a URL after the first slash, as in /https://example.com/film.mp4, with any login in an Authorization header";
            let url =
                path::canonical_url(&path::with_plain_colons(text)).ok_or_else(|| bad(usage))?;
            if url != text {
                target = format!("/{url}").parse().map_err(|_| bad(usage))?;
            }
        } else {
            let read = path::liberal_reading(target.path())
                .ok_or_else(|| bad("a path may not hold a .. segment"))?;
            // Otherwise `/%70rivate/x` would reach an origin's `/private/x` under another namespace's rules.
            if read != target.path()
                && !self.route(&read).is_some_and(|other| Arc::ptr_eq(other, origin))
            {
                return Err(bad(
                    "this path spells another namespace's prefix in an unusual way; write the prefix plainly",
                ));
            }
        }
        // `a+b` and `a%2Bb` are one key to S3, so they must be one object here, or a write would leave the other stale.
        if matches!(origin.namespace.source, Source::S3(_))
            && let (prefix, key) = target.path().split_at(origin.namespace.prefix.len())
            && let Cow::Owned(key) = crate::origin::spell_s3_key(key)
        {
            let query = target.query().map(|query| format!("?{query}")).unwrap_or_default();
            target =
                format!("{prefix}{key}{query}").parse().map_err(|_| bad("the key is too long"))?;
        }
        Ok(Located { origin: origin.clone(), target, token: None })
    }
}

/// One name for all the ways to spell a URL of a namespace's origin.
pub(super) fn resource_of(namespace: &Namespace, url: &str) -> String {
    match namespace.source.endpoint() {
        // A key is exact, and may hold anything.
        Some(endpoint) => {
            format!("{endpoint} {}", spelling::normal(url.split('?').next().unwrap_or(url)))
        }
        None => spelling::loose(&path::canonical_url(url).unwrap_or_else(|| url.to_owned()))
            .into_owned(),
    }
}

impl Located {
    /// At the origin.
    pub fn url(&self) -> String {
        self.origin.namespace.origin_url(self.target.as_str())
    }

    /// Its proxy path, with no signature.
    pub fn name(&self) -> String {
        self.origin.presigned_name(self.target.as_str()).unwrap_or_else(|| self.target.to_string())
    }

    /// What it names at the origin, the same through every namespace and in every spelling.
    pub fn resource(&self) -> String {
        let namespace = &self.origin.namespace;
        resource_of(namespace, &namespace.origin_url(self.target.path()))
    }

    /// Whether the origin has collections, so that what happens to a path reaches those below it.
    pub fn has_collections(&self) -> bool {
        !matches!(self.origin.namespace.source, Source::S3(_))
    }

    /// A GET that no client made.
    pub fn request(
        &self,
        range: Option<Spec>,
        purpose: Purpose,
        mut headers: HeaderMap,
    ) -> Arc<Request> {
        headers.insert(
            header::USER_AGENT,
            HeaderValue::from_static(concat!("rangecache/", env!("CARGO_PKG_VERSION"))),
        );
        headers.extend(
            range
                .and_then(|range| range.to_string().parse().ok())
                .map(|range| (header::RANGE, range)),
        );
        let request_head =
            RequestHead::new(headers, &self.origin.namespace.rules).unwrap_or_default();
        Arc::new(Request::new(purpose, self.clone(), Method::GET, request_head))
    }
}

impl Request {
    pub fn located(&self) -> Located {
        Located { origin: self.origin.clone(), target: self.target.clone(), token: None }
    }
}
