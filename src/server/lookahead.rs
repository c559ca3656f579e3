//! Fetching the segments that follow the one which a player asks for.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use http::uri::PathAndQuery;
use http::{Method, header};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::cache::{Engine, Located, Outcome, Purpose, Request, Response};
use crate::config::split_url;
use crate::policy::playlist::{Kind, Link};
use crate::policy::{conditional, target};
use crate::upkeep::fetch_ahead;

const SEGMENTS_AHEAD: usize = 3;
const LARGEST_SEGMENT: u64 = 64 << 20;
const SEGMENTS_KNOWN: NonZeroUsize = NonZeroUsize::new(20_000).unwrap();
const PLAYERS_AT_ONCE: usize = 8;

struct Segment {
    target: PathAndQuery,
    is_asked_for: AtomicBool,
}

/// A track, and a place in it.
type Place = (Arc<[Segment]>, usize);

pub struct Lookahead {
    places: Mutex<LruCache<PathAndQuery, Place>>,
    /// Spares other traffic the lock.
    knows_any: AtomicBool,
    turns: Arc<Semaphore>,
}

impl Default for Lookahead {
    fn default() -> Self {
        Self {
            places: Mutex::new(LruCache::unbounded()),
            knows_any: AtomicBool::new(false),
            turns: Arc::new(Semaphore::new(PLAYERS_AT_ONCE)),
        }
    }
}

/// The segments after one.
pub struct Ahead {
    place: Place,
    turns: Arc<Semaphore>,
}

impl Lookahead {
    /// A signed link may be good only once, so it is left to the player.
    pub fn learn(&self, engine: &Engine, playlist: &Located, links: Vec<Link>) {
        let mut tracks = BTreeMap::<_, Vec<_>>::new();
        let segments =
            links.iter().filter(|link| link.kind == Kind::Segment && !target::is_signed(&link.url));
        for link in segments.take(SEGMENTS_KNOWN.get()) {
            if let Some(Located { target, .. }) = engine.locate_link(playlist, &link.url) {
                let segment = Segment { target, is_asked_for: AtomicBool::new(false) };
                tracks.entry(link.track).or_default().push(segment);
            }
        }
        let mut places = self.places.lock();
        for track in tracks.into_values().map(Arc::<[Segment]>::from) {
            for (index, segment) in track.iter().enumerate().rev() {
                places.put(segment.target.clone(), (track.clone(), index));
            }
        }
        while places.len() > SEGMENTS_KNOWN.get() {
            places.pop_lru();
        }
        self.knows_any.store(true, Relaxed);
    }

    pub fn after(&self, request: &Request) -> Option<Ahead> {
        let applies = self.knows_any.load(Relaxed)
            && request.method == Method::GET
            && !request.head.from_run
            && request.namespace().read_ahead > 0;
        let place = applies.then(|| self.places.lock().get(&request.target).cloned())??;
        place.0[place.1].is_asked_for.store(true, Relaxed);
        Some(Ahead { place, turns: self.turns.clone() })
    }
}

impl Ahead {
    /// Does nothing unless the answer for the player's own segment shows that segments are kept.
    pub fn start(self, engine: &Arc<Engine>, request: &Request, response: &Response) {
        let Self { place: (track, index), turns } = self;
        let is_kept = response.status().is_success()
            && response.body().status.outcome != Outcome::Bypass
            && !engine.config.offline;
        let Some(turn) = turns.try_acquire_owned().ok().filter(|_| is_kept) else { return };
        let (own, mut headers) = (request.located(), request.head.headers.clone());
        for name in conditional::HEADERS.iter().chain([&header::RANGE]) {
            headers.remove(name);
        }
        let fetcher = engine.clone();
        engine.spawn(async move {
            let _turn = turn;
            for segment in track.iter().skip(index + 1).take(SEGMENTS_AHEAD) {
                let next = Located { target: segment.target.clone(), ..own.clone() };
                // The player's credentials go only where it has sent them itself.
                let is_alike = split_url(&next.url()).0 == split_url(&own.url()).0
                    && fetcher
                        .route(next.target.path())
                        .is_some_and(|its| Arc::ptr_eq(its, &own.origin));
                if is_alike && !segment.is_asked_for.swap(true, Relaxed) {
                    let request = next.request(None, Purpose::Prefetch, headers.clone());
                    fetch_ahead(&fetcher, &request, LARGEST_SEGMENT).await;
                }
            }
        });
    }
}
