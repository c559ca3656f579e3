//! A client's request, routed to its namespace, and the requests to the origin that come of it.

use std::cell::Cell;
use std::sync::Arc;

use http::uri::PathAndQuery;
use http::{HeaderValue, Method, header};

use super::context::Context;
use crate::config::{Namespace, Rules};
use crate::metrics::{Raised, Tally};
use crate::origin::{Download, Origin, OriginRequest};
use crate::policy::range::{Ranges, Spec};
use crate::policy::request::RequestHead;
use crate::policy::reuse::{self, Occasion, Reuse, Stored};
use crate::policy::{audience, conditional, fields};
use crate::store::{Entry, Role, Version, VersionHandle};

/// A proxy path and the origin of its namespace.
#[derive(Clone)]
pub struct Located {
    pub origin: Arc<Origin>,
    pub target: PathAndQuery,
    /// As `Request::token`.
    pub token: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Client,
    /// A hash, or the library's reader.
    Read,
    Prefetch,
    Pin,
}

/// How much of a body is read at once. A piece may run on to the end of its last block.
#[derive(Clone, Copy)]
pub struct PieceSize(pub u64);

impl PieceSize {
    /// Sealed, decrypted and in the socket, this much still fits a core's own cache.
    pub const LARGEST: Self = Self(128 << 10);

    /// For a connection with one response at a time. Only bytes that are in memory anyway, or are
    /// read on another thread, come in such pieces.
    pub const UNSHARED: Self = Self(512 << 10);
}

/// Marks a request of a command under `run` or `env`.
#[derive(Clone)]
pub struct FromRun {
    pub tally: Arc<Tally>,
    pub offline: bool,
}

#[derive(Clone)]
pub struct Request {
    pub purpose: Purpose,
    pub origin: Arc<Origin>,
    pub method: Method,
    /// The proxy path and query, byte for byte.
    pub target: PathAndQuery,
    pub head: RequestHead,
    /// A token that the proxy has checked and the origin needs too. It makes no answer private.
    pub token: Option<String>,
    /// Smaller for one of many streams on a connection, as each may be left holding a piece.
    pub piece_size: PieceSize,
    pub tally: Option<Arc<Tally>>,
}

impl Request {
    pub fn new(purpose: Purpose, object: Located, method: Method, mut head: RequestHead) -> Self {
        let Located { origin, target, token } = object;
        if origin.presigned_name(target.as_str()).is_some() {
            head.add_presigned_url(target.as_str(), &origin.namespace.rules);
        }
        Self {
            purpose,
            origin,
            method,
            target,
            head,
            token,
            piece_size: PieceSize::UNSHARED,
            tally: None,
        }
    }

    pub fn mark(&mut self, run: FromRun) {
        (self.head.from_run, self.head.offline, self.tally) = (true, run.offline, Some(run.tally));
    }

    /// Makes it a request for all the bytes with no coding, and returns the ranges that it had.
    pub fn widen_to_plain_whole(&mut self) -> Ranges {
        for name in [header::RANGE, header::IF_RANGE] {
            self.head.headers.remove(name);
        }
        self.head.headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        std::mem::take(&mut self.head.ranges)
    }

    pub fn namespace(&self) -> &Namespace {
        &self.origin.namespace
    }

    pub fn rules(&self) -> &Rules {
        &self.origin.namespace.rules
    }

    /// Has a body that is fetched for this request come in pieces of its size, if those are small.
    pub(super) fn size_pieces(&self, body: &Download) {
        /// hyper's read buffer starts at 8 KiB, and grows only when a read fills it.
        const LEAST_READ: u64 = 8000;
        if self.is_in_a_crowd() {
            body.limit_pieces(LEAST_READ);
        } else if self.piece_size.0 < PieceSize::LARGEST.0 {
            body.limit_pieces(self.piece_size.0);
        }
    }

    /// The bytes that a fill gathers for one write, and keeps in memory after it. A mebibyte makes
    /// the hand-over to the blocking pool cheap. It is never under a block, which could not be written.
    pub(super) fn fill_buffer(&self) -> u64 {
        if self.piece_size.0 < PieceSize::LARGEST.0 {
            self.piece_size.0.max(16 << 10)
        } else {
            1 << 20
        }
    }

    /// One of many streams on a connection leaves its read-ahead to the origin's socket.
    pub(super) fn read_ahead(&self) -> u64 {
        let configured = self.namespace().read_ahead;
        if self.is_in_a_crowd() { configured.min(self.fill_buffer()) } else { configured }
    }

    pub(super) fn is_in_a_crowd(&self) -> bool {
        self.piece_size.0 < PieceSize::LARGEST.0 / 2
    }

    /// Whether an open range is a resumed download, and not a player's, which may stop anywhere.
    pub(super) fn is_from_downloader(&self) -> bool {
        const DOWNLOADERS: [&str; 6] =
            ["curl/", "Wget/", "aria2/", "pip/", "git-lfs/", "Debian APT"];
        let agent = fields::text(&self.head.headers, header::USER_AGENT).unwrap_or_default();
        DOWNLOADERS.iter().any(|name| agent.starts_with(name))
    }

    /// Counts bytes on their way to a client.
    pub(super) fn count_served(&self, bytes: usize, from_cache: bool) {
        let traffic = &self.origin.traffic;
        let counter = if from_cache { &traffic.cached_bytes } else { &traffic.fetched_bytes };
        if self.purpose == Purpose::Client {
            counter.add(bytes as u64);
        }
        if let Some(tally) = &self.tally {
            if from_cache { &tally.cached_bytes } else { &tally.fetched_bytes }.add(bytes as u64);
        }
    }

    /// Makes background work yield until the guard is dropped.
    pub(super) fn awaiting_origin(&self) -> Option<Raised<'_>> {
        matches!(self.purpose, Purpose::Client | Purpose::Read)
            .then(|| self.origin.traffic.waiting_clients.raise())
    }

    /// What this request may do with one of an entry's versions.
    pub(super) fn reuse(
        &self,
        entry: &Entry,
        version: &Version,
        occasion: Occasion,
        now: u64,
    ) -> Reuse {
        let head = version.head.load();
        if (version.role() != Role::Current && occasion != Occasion::Pinned)
            || (head.arrival.by_head && !self.is_head())
        {
            return Reuse::Unsuitable;
        }
        let stored = Stored { head: &head, selector: version.selector(), spread: entry.spread() };
        reuse::reuse(stored, &self.head, self.rules(), occasion, now)
    }

    /// The version most likely to be this client's, of those that pass `test`: one that its own
    /// credentials were given, one that it may have at once, or else the newest that suits it.
    pub(super) fn choose(
        &self,
        entry: &Arc<Entry>,
        occasion: Occasion,
        now: u64,
        test: impl Fn(&Version) -> bool,
    ) -> Option<(VersionHandle, Reuse)> {
        let reuse = |version: &Version| self.reuse(entry, version, occasion, now);
        let newest = |is_preferred: &dyn Fn(&Version) -> bool| {
            let verdict = Cell::new(Reuse::Unsuitable);
            let version = entry.find(|version| {
                if test(version) && is_preferred(version) {
                    verdict.set(reuse(version));
                }
                verdict.get() != Reuse::Unsuitable
            })?;
            Some((version, verdict.get()))
        };
        let is_personal = |version: &Version| {
            audience::is_personal(&version.head.load(), version.selector(), self.rules())
        };
        let preferred = if self.head.identity.is_some() {
            newest(&|version| {
                is_personal(version) && audience::is_granted(&version.head.load(), &self.head)
            })
            .or_else(|| {
                newest(&|version| !is_personal(version)).filter(|(_, reuse)| reuse.serves())
            })
        } else {
            newest(&|version| !is_personal(version))
        };
        preferred.or_else(|| newest(&|_| true))
    }

    /// Whether its URL has parameters, such as a signature, that are no part of the object's name.
    pub(super) fn has_ignored_query(&self) -> bool {
        let target = self.target.as_str();
        self.origin.without_ignored(target) != target
    }

    /// Whether the origin sees this request as it would anyone's for the entry.
    pub(super) fn is_anonymous(&self, entry: &Entry) -> bool {
        !self.head.authorised
            && !self.head.has_cookie_or_key
            && self.token.is_none()
            && self.target.as_str() == &*entry.name
    }

    pub fn is_head(&self) -> bool {
        self.method == Method::HEAD
    }

    /// The request as the client made it, less what was meant only for this proxy.
    pub fn as_sent(&self, context: &Context) -> OriginRequest {
        let mut headers = self.head.headers.clone();
        fields::remove_hop_by_hop(&mut headers);
        headers.append(header::VIA, context.via());
        headers.extend(
            self.token
                .as_ref()
                .and_then(|token| format!("Bearer {token}").parse().ok())
                .map(|token| (header::AUTHORIZATION, token)),
        );
        if !self.head.is_verbatim() {
            headers.remove(header::HOST);
            headers.remove(header::EXPECT);
            if matches!(self.method, Method::GET | Method::HEAD) {
                headers.remove(header::CONTENT_LENGTH);
            }
            if !self.head.ranges.0.is_empty() {
                headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
            }
        }
        let url = self.namespace().origin_url(self.target.as_str());
        OriginRequest {
            content_digest: self.head.content_digest.clone(),
            is_background: matches!(self.purpose, Purpose::Prefetch | Purpose::Pin),
            ..OriginRequest::new(self.method.clone(), url, headers)
        }
    }

    /// The request with the cache's own range and none of the client's conditions.
    pub(super) fn for_range(&self, context: &Context, range: Option<Spec>) -> OriginRequest {
        let mut call = self.as_sent(context);
        for name in conditional::HEADERS.iter().chain([&header::RANGE]) {
            call.headers.remove(name);
        }
        if let Some(range) = range.and_then(|range| range.to_string().parse().ok()) {
            call.headers.insert(header::RANGE, range);
            call.headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        }
        call
    }
}
