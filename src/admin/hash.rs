//! The XXH64 of a byte range.

use axum::Json;
use axum::extract::State;
use http::{HeaderMap, StatusCode};
use http_body_util::BodyExt;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use xxhash_rust::xxh64::Xxh64;

use super::hash_cache::Key;
use super::jobs::parse_range;
use super::state::{Answer, Shared, bad_request};
use crate::cache::{OpenObject, Problem, Purpose, Response, Unavailable};
use crate::origin::Failure;
use crate::policy::range::{ContentRange, Span, Spec, clip};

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

impl HashRequest {
    fn validated_range(&self) -> Result<(Spec, Span), Problem> {
        let spec @ Spec::Bounded { first, last } = parse_range(&self.range)? else {
            return Err(bad_request("give both ends of the range, such as 0-1023"));
        };
        let mut labels = self.language.iter().chain(&self.extension);
        if labels.any(|label| label.chars().count() > MAX_LABEL) {
            return Err(bad_request(format!("a label may have at most {MAX_LABEL} characters")));
        }
        Ok((spec, first..last.saturating_add(1)))
    }

    /// None where no strong validator identifies the content.
    fn cache_key(&self, opened: &OpenObject, span: &Span) -> Option<Key> {
        let version = opened.version();
        let target = &version.head.load().arrival.target;
        let validator = format!("{} at {target:?}", version.validator()?.text());
        Some(Key {
            content: (version.entry.id, version.selector().clone(), validator, version.length()),
            span: span.clone(),
            language: self.language.as_deref().map(str::to_lowercase),
            extension: self.extension.clone(),
        })
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct SegmentHash {
    /// `xxh64:` and 16 hex digits, with seed 0.
    pub hash: String,
    /// It came from memory, and no byte was read.
    pub remembered: bool,
}

/// The XXH64 of exactly these bytes, fetching those that are missing
#[utoipa::path(post, path = "/v1/hash", request_body = HashRequest, responses((status = OK, description = "The hash", body = SegmentHash)))]
pub async fn hash(State(admin): Shared, Json(wanted): Json<HashRequest>) -> Answer<SegmentHash> {
    let (spec, span) = wanted.validated_range()?;
    let answer = |hash: u64, remembered| {
        Ok(Json(SegmentHash { hash: format!("xxh64:{hash:016x}"), remembered }))
    };
    let request =
        admin.engine.locate(&wanted.object)?.request(Some(spec), Purpose::Read, HeaderMap::new());
    if let Some(unsent) = admin.upkeep.uploads.read(&request).await.transpose()? {
        if unsent.status() == StatusCode::RANGE_NOT_SATISFIABLE {
            return Err(past_the_end(
                ContentRange::of(unsent.headers()).and_then(|range| range.length).unwrap_or(0),
            ));
        }
        return answer(of_response(unsent, &span).await?, false);
    }
    for _ in 0..3 {
        let opened = match admin.engine.open_object(&request, false).await {
            Err(Unavailable::Uncacheable(response)) => {
                return answer(of_response(*response, &span).await?, false);
            }
            opened => opened?,
        };
        let version = opened.version();
        if span.end > version.length() {
            return Err(past_the_end(version.length()));
        }
        let key = wanted.cache_key(&opened, &span);
        if let Some(hash) = key.as_ref().and_then(|key| admin.hashes.get(key)) {
            return answer(hash, true);
        }
        let hash = match of_version(&opened, span.clone()).await {
            Err(Failure::Changed) => continue,
            _ if span.end > version.length() => return Err(past_the_end(version.length())),
            hash => hash?,
        };
        if let Some(key) = key {
            admin.hashes.insert(key, hash);
        }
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

async fn of_version(opened: &OpenObject, span: Span) -> Result<u64, Failure> {
    let mut reader = opened.reader(span);
    let mut hasher = Xxh64::new(0);
    while let Some(piece) = reader.next().await? {
        hasher.update(&piece);
        tokio::task::coop::consume_budget().await;
    }
    Ok(hasher.digest())
}

async fn of_response(mut response: Response, span: &Span) -> Result<u64, Problem> {
    let labelled = ContentRange::of(response.headers())
        .filter(|_| response.status() == StatusCode::PARTIAL_CONTENT);
    let mut at = labelled.and_then(|range| range.span).map_or(0, |sent| sent.start);
    let mut hasher = Xxh64::new(0);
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
