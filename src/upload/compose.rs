//! The bytes of a queued state: its stored writes, and between them the version that it replaces.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use http::{HeaderMap, HeaderValue, StatusCode, header};

use super::Uploads;
use super::extents::{Extents, Piece};
use super::record::{Identity, Remote};
use super::slot::{Pending, Slot};
use crate::cache::{Ask, Engine, Problem, Purpose, Reader};
use crate::origin::Failure;
use crate::policy::range::{Span, Spec};
use crate::store::{Held, Role, Version};

#[derive(Clone)]
pub struct Composer {
    engine: Arc<Engine>,
    ask: Arc<Ask>,
    extents: Arc<Extents>,
    blobs: Arc<[Held]>,
    pub base: Option<Held>,
}

pub fn damaged() -> Failure {
    Failure::local("the stored write cannot be read; is its storage directory missing or damaged?")
}

impl Composer {
    pub fn reader(&self, piece: Piece) -> Result<Reader, Failure> {
        let (version, span, reach) = match piece {
            Piece::Written(extent) => (
                self.blobs.iter().find(|blob| blob.id == extent.blob).ok_or_else(damaged)?,
                extent.in_blob(),
                Err(damaged()),
            ),
            Piece::Clean(span) => (
                self.base
                    .as_ref()
                    .filter(|base| span.end <= base.length())
                    .ok_or(Failure::Changed)?,
                span,
                Ok(()),
            ),
        };
        Ok(Reader::new(&self.engine, &self.ask, version, span, reach))
    }

    pub fn stream(&self, span: Span) -> BoxStream<'static, Result<Bytes, Failure>> {
        let this = self.clone();
        let read = move |piece| {
            stream::try_unfold(this.reader(piece), |reader| async {
                let mut reader = reader?;
                // Reads from the page cache never wait, and must not keep the thread from clients.
                tokio::task::coop::consume_budget().await;
                Ok(reader.next().await?.map(|bytes| (bytes, Ok(reader))))
            })
        };
        stream::iter(self.extents.pieces(&span)).flat_map(read).into_stream().boxed()
    }
}

impl Uploads {
    pub(super) fn composer(&self, slot: &Slot, pending: &Pending, base: Option<Held>) -> Composer {
        let extents = pending
            .record
            .content
            .as_ref()
            .map(|content| content.extents.clone())
            .unwrap_or_default();
        Composer {
            engine: self.engine.clone(),
            ask: slot.own_ask(),
            extents: Arc::new(extents),
            blobs: pending.blobs.clone().into(),
            base,
        }
    }

    /// The replaced version, if it is cached at all.
    pub(super) async fn cached_base(&self, slot: &Slot, replaces: &Remote) -> Option<Held> {
        let entry = self
            .engine
            .entry(&slot.located.origin, slot.located.target.as_str())
            .await
            .ok()
            .filter(|_| slot.deliverable)?;
        entry.find(|version| is_base(version, replaces))
    }

    /// The version that fills the gaps, where `spans` touch any. With `Remote::Any` it is the origin's current one.
    pub(super) async fn base(
        &self,
        slot: &Slot,
        pending: &Pending,
        replaces: &Remote,
        spans: &[Span],
    ) -> Result<Option<Held>, Problem> {
        let extents = pending.record.content.as_ref().map(|content| &content.extents);
        let Some(gap) = extents.and_then(|extents| {
            spans.iter().find_map(|span| extents.gaps(span).into_iter().next())
        }) else {
            return Ok(None);
        };
        if let Some(cached) = self.cached_base(slot, replaces).await {
            return Ok(Some(cached));
        }
        let gone = || {
            Problem::new(
                StatusCode::CONFLICT,
                "the version that these ranges were written into is gone from the origin; see `rangecache uploads list`",
            )
        };
        let newest =
            HeaderMap::from_iter([(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"))]);
        let ask = slot.located.ask(
            Some(Spec::Bounded { first: gap.start, last: gap.start }),
            Purpose::Read,
            newest,
        );
        let current = self
            .engine
            .obtain(slot.deliverable.then_some(&ask).ok_or_else(gone)?, false)
            .await?
            .version()
            .clone();
        if *replaces == Remote::Any || is_base(&current, replaces) {
            Ok(Some(current))
        } else {
            Err(gone())
        }
    }
}

fn is_base(version: &Version, replaces: &Remote) -> bool {
    let head = version.head.load();
    version.role() != Role::Unsent
        && head.status == StatusCode::OK
        && crate::policy::fields::content_coding(&head.headers).is_empty()
        && matches!(replaces, Remote::Present(wanted) if wanted.is_same(&Identity::of(&head.headers, Some(version.length()))))
}
