//! After delivery: the journal lets go, and the bytes stay as an ordinary cached version.

use std::sync::Arc;

use futures_util::TryStreamExt;
use http::StatusCode;

use super::Uploads;
use super::compose::Composer;
use super::courier::{Seen, Setback};
use super::record::{Attempt, Content, LOCAL_ETAG};
use super::slot::{Pending, Slot};
use crate::cache::Located;
use crate::clock;
use crate::origin::{Failure, Reply};
use crate::policy::digest::Algorithm;
use crate::policy::head::{Arrival, Head};
use crate::policy::validator::Validator;
use crate::policy::vary::Selector;
use crate::policy::{path, storable};
use crate::store::{Description, Held, Integrity, Pieces, Store};

/// Blocks copied at a time from a patched state into its delivered version.
const COPY_BLOCKS: u64 = 64;

impl Uploads {
    /// `base` is the version whose clean parts were sent, where that is certain.
    pub(super) async fn settle(
        self: &Arc<Self>,
        slot: &Arc<Slot>,
        sent: &Arc<Pending>,
        seen: Seen,
        attempt: &Attempt,
        base: Option<Held>,
    ) -> Result<(), Setback> {
        let (engine, record) = (&self.engine, &sent.record);
        let entry = engine.entry(&slot.located.origin, slot.located.target.as_str()).await?;
        let description = seen
            .reply
            .zip(record.content.as_ref())
            .and_then(|(reply, content)| describe(slot, &record.etag, content, *reply));
        // Taken first, so that a reader who misses the old version can wait for the new state.
        let lock = slot.change().await;
        // The old version must be gone for good before the note that hides it is.
        engine.store.invalidate(&entry);
        let generation = entry.generation();
        let _ = engine.on_disk(Store::commit).await?;

        let Some(mut newest) = slot.pending().map(Arc::unwrap_or_clone) else { return Ok(()) };
        let mut copy = None;
        if newest.record.etag != record.etag {
            newest.record.first_accepted = newest.record.first_accepted.max(record.last_accepted);
            (newest.record.replaces, newest.record.attempts) = (seen.remote, Vec::new());
            // The newer write's clean parts are now those of this version.
            copy = description.filter(|_| newest.record.has_gaps());
            self.replace(slot, lock, Some(newest), |_| {}).await?;
        } else if let (Some(mut description), Some(blob)) = (description.clone(), whole_blob(sent))
        {
            description.integrity.computed.insert(Algorithm::Sha256, attempt.sha256.clone());
            self.replace(slot, lock, None, move |store| store.promote(&blob, description)).await?;
        } else {
            self.replace(slot, lock, None, |_| {}).await?;
            copy = description;
        }
        self.delivered.add(1);
        let seconds = clock::now().saturating_sub(record.first_accepted) as f64 / 1000.0;
        tracing::info!(object = &*path::redacted(&record.object), bytes = attempt.length, seconds = %seconds, "delivered an upload");

        if let Some((description, content)) = copy.zip(record.content.as_ref())
            && let Ok(version) = engine.store.admit(&entry, generation, description, |_| false)
            && let Err(failure) =
                self.copy_local_blocks(&self.composer(slot, sent, base), content, &version).await
        {
            tracing::debug!(%failure, "cannot keep a delivered object");
        }
        Ok(())
    }

    /// Drops for good what is cached of the origin's side.
    pub(super) async fn forget_cached(&self, located: &Located) -> Result<(), Failure> {
        let engine = &self.engine;
        engine.store.invalidate(&engine.entry(&located.origin, located.target.as_str()).await?);
        engine.on_disk(Store::commit).await.map(drop)
    }

    /// Fills a delivered version with the blocks that can be had without the origin.
    async fn copy_local_blocks(
        &self,
        composer: &Composer,
        content: &Content,
        version: &Held,
    ) -> Result<(), Failure> {
        let layout = version.layout;
        let mut local = content.extents.spans();
        local.extend(composer.base.iter().flat_map(|base| base.cached_spans()));
        local.sort_by_key(|span| span.start);
        local.dedup_by(|next, joined| {
            next.start <= joined.end && (joined.end = joined.end.max(next.end), true).1
        });
        for span in local {
            let end =
                if span.end >= content.length { content.length } else { layout.floor(span.end) };
            for start in
                (layout.ceil(span.start)..end).step_by((COPY_BLOCKS * layout.payload()) as usize)
            {
                let mut pieces = Pieces::default();
                let mut stream =
                    composer.stream(start..end.min(start + COPY_BLOCKS * layout.payload()));
                while let Some(piece) = stream.try_next().await? {
                    pieces.push(piece);
                }
                let version = version.clone();
                self.engine
                    .on_disk(move |store| store.write(&version, layout.block_at(start), pieces))
                    .await?
                    .map_err(Failure::local)?;
            }
        }
        Ok(())
    }
}

/// The one stored write that is the whole object, as after a plain PUT.
fn whole_blob(pending: &Pending) -> Option<Held> {
    let content = pending.record.content.as_ref()?;
    match (&content.extents.0[..], &pending.blobs[..]) {
        ([extent], [blob])
            if extent.span == (0..content.length) && extent.in_blob() == (0..blob.length()) =>
        {
            Some(blob.clone())
        }
        _ => None,
    }
}

/// The delivered version as the origin's answer to HEAD describes it, if that may be stored.
fn describe(
    slot: &Slot,
    local_etag: &str,
    content: &Content,
    mut reply: Reply,
) -> Option<Description> {
    let ask = slot.own_ask();
    reply.headers.insert(LOCAL_ETAG, local_etag.parse().ok()?);
    let arrival =
        Arrival { asked_at: reply.asked_at, received_at: reply.received_at, ..Arrival::default() };
    let head = Head::new(StatusCode::OK, &reply.headers, arrival, ask.rules());
    storable::check(&ask.request, &head, ask.rules()).ok()?;
    Some(Description {
        selector: Selector::new(&ask.request, &head.headers)?,
        validator: Validator::of(&reply.headers, ask.rules().validator),
        head,
        length: content.length,
        integrity: Integrity::default(),
    })
}
