//! The XXH64 of a byte range, with a bounded memory of results.

use std::num::NonZeroUsize;

use axum::Json;
use axum::extract::State;
use http::{HeaderMap, StatusCode};
use http_body_util::BodyExt;
use lru::LruCache;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use xxhash_rust::xxh64::Xxh64;

use super::fill::parse_range;
use super::{Answer, Shared, bad_request};
use crate::cache::{Obtained, Problem, Purpose, Response, Unobtainable};
use crate::metrics::Counter;
use crate::origin::Failure;
use crate::policy::range::{ContentRange, Span, Spec, clip};
use crate::store::EntryId;

const MAX_LABEL: usize = 64;

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct HashRequest {
    /// A proxy path or an origin URL.
    #[schema(min_length = 1, example = "/film.mp4")]
    pub object: String,
    /// `FIRST-LAST`, inclusive, and wholly within the object.
    #[schema(pattern = "^[0-9]+-[0-9]+$", example = "0-1023")]
    pub range: String,
    /// Labels only keep remembered results apart. This one is taken in lower case.
    #[schema(max_length = 64)]
    pub language: Option<String>,
    #[schema(max_length = 64)]
    pub extension: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct SegmentHash {
    /// `xxh64:` and 16 hex digits, with seed 0.
    pub hash: String,
    /// It came from memory, and no byte was read.
    pub remembered: bool,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    /// The content's identity: the URL and variant, a strong validator and the length.
    content: (EntryId, crate::policy::vary::Selector, String, u64),
    span: Span,
    language: Option<String>,
    extension: Option<String>,
}

pub struct Hashes {
    results: Mutex<LruCache<Key, u64>>,
    pub hits: Counter,
    pub misses: Counter,
    pub evictions: Counter,
}

impl Hashes {
    pub fn new(entries: usize) -> Self {
        let results =
            Mutex::new(LruCache::sparse(NonZeroUsize::new(entries).unwrap_or(NonZeroUsize::MIN)));
        Self {
            results,
            hits: Counter::default(),
            misses: Counter::default(),
            evictions: Counter::default(),
        }
    }

    fn recall(&self, key: &Key) -> Option<u64> {
        let hash = self.results.lock().get(key).copied();
        if hash.is_some() { &self.hits } else { &self.misses }.add(1);
        hash
    }

    fn remember(&self, key: Key, hash: u64) {
        let displaced = self.results.lock().push(key.clone(), hash);
        self.evictions.add(u64::from(displaced.is_some_and(|(other, _)| other != key)));
    }
}

/// The XXH64 of exactly these bytes, fetching those that are missing
#[utoipa::path(post, path = "/v1/hash", request_body = HashRequest, responses((status = OK, description = "The hash", body = SegmentHash)))]
pub async fn hash(State(admin): Shared, Json(request): Json<HashRequest>) -> Answer<SegmentHash> {
    let spec @ Spec::Bounded { first, last } = parse_range(&request.range)? else {
        return Err(bad_request("give both ends of the range, such as 0-1023"));
    };
    if [&request.language, &request.extension]
        .into_iter()
        .flatten()
        .any(|label| label.chars().count() > MAX_LABEL)
    {
        return Err(bad_request(format!("a label may have at most {MAX_LABEL} characters")));
    }
    let span = first..last.saturating_add(1);
    let answer = |hash: u64, remembered| {
        Ok(Json(SegmentHash { hash: format!("xxh64:{hash:016x}"), remembered }))
    };
    let ask =
        admin.engine.locate(&request.object)?.ask(Some(spec), Purpose::Read, HeaderMap::new());
    if let Some(unsent) = admin.upkeep.uploads.read(&ask).await.transpose()? {
        if unsent.status() == StatusCode::RANGE_NOT_SATISFIABLE {
            return Err(past_the_end(
                ContentRange::of(unsent.headers()).and_then(|range| range.length).unwrap_or(0),
            ));
        }
        return answer(of_response(unsent, &span).await?, false);
    }
    for _ in 0..3 {
        let obtained = match admin.engine.obtain(&ask, false).await {
            Err(Unobtainable::Uncacheable(response)) => {
                return answer(of_response(*response, &span).await?, false);
            }
            obtained => obtained?,
        };
        let version = obtained.version();
        if span.end > version.length() {
            return Err(past_the_end(version.length()));
        }
        let key = version.validator().map(|validator| Key {
            content: (
                version.entry.id,
                version.selector().clone(),
                validator.if_range(),
                version.length(),
            ),
            span: span.clone(),
            language: request.language.as_deref().map(str::to_lowercase),
            extension: request.extension.clone(),
        });
        if let Some(hash) = key.as_ref().and_then(|key| admin.hashes.recall(key)) {
            return answer(hash, true);
        }
        let hash = match of_version(&obtained, span.clone()).await {
            Err(Failure::Changed) => continue,
            _ if span.end > version.length() => return Err(past_the_end(version.length())),
            hash => hash?,
        };
        key.into_iter().for_each(|key| admin.hashes.remember(key, hash));
        return answer(hash, false);
    }
    Err(Failure::Changed.into())
}

fn past_the_end(length: u64) -> Problem {
    Problem::new(
        StatusCode::RANGE_NOT_SATISFIABLE,
        format!("the range must lie within the object's {length} bytes"),
    )
}

async fn of_version(obtained: &Obtained, span: Span) -> Result<u64, Failure> {
    let (mut reader, mut hasher) = (obtained.reader(span), Xxh64::new(0));
    while let Some(piece) = reader.next().await? {
        hasher.update(&piece);
        tokio::task::coop::consume_budget().await;
    }
    Ok(hasher.digest())
}

async fn of_response(mut response: Response, span: &Span) -> Result<u64, Problem> {
    let labelled = ContentRange::of(response.headers())
        .filter(|_| response.status() == StatusCode::PARTIAL_CONTENT);
    let (mut at, mut hasher) =
        (labelled.and_then(|range| range.span).map_or(0, |sent| sent.start), Xxh64::new(0));
    if at > span.start {
        return Err(Problem::new(
            StatusCode::BAD_GATEWAY,
            "the origin sent another range than was asked for",
        ));
    }
    while at < span.end {
        let frame = response.body_mut().frame().await.ok_or_else(|| past_the_end(at))?;
        let data = frame
            .map_err(|error| Problem::new(StatusCode::BAD_GATEWAY, error.to_string()))?
            .into_data()
            .unwrap_or_default();
        hasher.update(&clip(&data, at, span));
        at += data.len() as u64;
    }
    Ok(hasher.digest())
}
