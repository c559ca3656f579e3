//! The base: the origin's version that a write replaces, and that fills the gaps in a patch.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, StatusCode, header};

use crate::cache::{Engine, Problem, Purpose};
use crate::policy::fields;
use crate::policy::range::{Span, Spec};
use crate::store::{Version, VersionHandle};
use crate::upload::queue::{Content, Identity, PathQueue, Record, Remote};

/// The replaced version, if it is cached at all.
pub async fn cached_base(
    engine: &Engine,
    path: &PathQueue,
    replaces: &Remote,
) -> Option<VersionHandle> {
    if !path.is_deliverable() {
        return None;
    }
    let located = path.located();
    let entry = engine.entry(&located.origin, located.target.as_str()).await.ok()?;
    entry.find(|version| is_base(version, replaces))
}

/// The version that was patched, if all that fills the gaps is cached.
pub async fn whole_base(
    engine: &Engine,
    path: &PathQueue,
    record: &Record,
) -> Option<VersionHandle> {
    let gaps = record.content.as_ref()?.gaps();
    cached_base(engine, path, &record.base())
        .await
        .filter(|base| gaps.iter().all(|gap| base.has(gap)))
}

/// The version that fills the gaps, where `spans` touch any. With `Remote::Any` it is the origin's current one.
pub async fn find_base(
    engine: &Arc<Engine>,
    path: &PathQueue,
    content: &Content,
    replaces: &Remote,
    spans: &[Span],
) -> Result<Option<VersionHandle>, Problem> {
    let Some(gap) = spans.iter().find_map(|span| content.extents.gaps(span).into_iter().next())
    else {
        return Ok(None);
    };
    if !path.is_deliverable() {
        return Err(gone());
    }
    if let Some(cached) = cached_base(engine, path, replaces).await {
        return Ok(Some(cached));
    }
    let newest =
        HeaderMap::from_iter([(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"))]);
    let first_byte = Spec::Bounded { first: gap.start, last: gap.start };
    let request = path.located().request(Some(first_byte), Purpose::Read, newest);
    let current = engine.open_object(&request, false).await?.version().clone();
    if *replaces == Remote::Any || is_base(&current, replaces) {
        Ok(Some(current))
    } else {
        Err(gone())
    }
}

fn is_base(version: &Version, replaces: &Remote) -> bool {
    let Remote::Present(wanted) = replaces else { return false };
    let head = version.head.load();
    !head.arrival.by_head
        && head.status == StatusCode::OK
        && fields::content_coding(&head.headers).is_empty()
        && wanted.is_same(&Identity::of(&head.headers, Some(version.length())))
}

fn gone() -> Problem {
    Problem::new(
        StatusCode::CONFLICT,
        "the version that these ranges were written into is gone from the origin; see `rangecache uploads list`",
    )
}
