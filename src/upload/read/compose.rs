//! The bytes of a queued state: its stored writes, and between them the version that it replaces.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};

use crate::cache::{Engine, Reader, Request};
use crate::origin::Failure;
use crate::policy::range::Span;
use crate::store::VersionHandle;
use crate::upload::queue::{Extents, PathQueue, Pending, Piece, UNREACHABLE};

#[derive(Clone)]
pub struct Composer {
    engine: Arc<Engine>,
    path: Arc<PathQueue>,
    request: Arc<Request>,
    extents: Arc<Extents>,
    blobs: Arc<[VersionHandle]>,
    base: Option<VersionHandle>,
}

fn damaged() -> Failure {
    Failure::local(UNREACHABLE)
}

impl Composer {
    /// Without a `base`, only the written ranges can be read.
    pub fn new(
        engine: &Arc<Engine>,
        path: &Arc<PathQueue>,
        pending: &Pending,
        base: Option<VersionHandle>,
    ) -> Self {
        let extents = pending.record.content.as_ref().map(|content| content.extents.clone());
        Self {
            engine: engine.clone(),
            path: path.clone(),
            request: path.own_request(),
            extents: Arc::new(extents.unwrap_or_default()),
            blobs: pending.blobs.clone().into(),
            base,
        }
    }

    pub fn base(&self) -> Option<&VersionHandle> {
        self.base.as_ref()
    }

    fn reader(&self, piece: Piece) -> Result<Reader, Failure> {
        match piece {
            Piece::Written(extent) => {
                let blob =
                    self.blobs.iter().find(|blob| blob.id == extent.blob).ok_or_else(damaged)?;
                Ok(self.engine.reader(&self.request, blob, extent.in_blob(), Err(damaged())))
            }
            Piece::Clean(span) => {
                let base =
                    self.base().filter(|base| span.end <= base.length()).ok_or(Failure::Changed)?;
                Ok(self.engine.reader(&self.request, base, span, Ok(())))
            }
        }
    }

    pub fn stream(&self, span: Span) -> BoxStream<'static, Result<Bytes, Failure>> {
        let this = self.clone();
        let read = move |piece| {
            let is_written = matches!(piece, Piece::Written(_));
            let path = this.path.clone();
            let pieces = stream::try_unfold(this.reader(piece), |reader| async {
                let mut reader = reader?;
                // Reads from the page cache never wait, and must not keep the thread from clients.
                tokio::task::coop::consume_budget().await;
                Ok(reader.next().await?.map(|bytes| (bytes, Ok(reader))))
            });
            pieces.inspect_err(move |_| {
                if is_written {
                    path.progress().set_damage(Some(UNREACHABLE));
                }
            })
        };
        stream::iter(self.extents.pieces(&span)).flat_map(read).into_stream().boxed()
    }
}
