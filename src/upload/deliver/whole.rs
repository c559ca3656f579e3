//! Turning a patch into a write of the whole object, which no longer needs the origin's copy.

use std::sync::Arc;

use futures_util::TryStreamExt;

use super::error::UploadError;
use super::shared::Shared;
use crate::config::show_size;
use crate::store::{Store, VersionHandle};
use crate::upload::queue::{Allowance, Extent, PathQueue, Pending, Remote};
use crate::upload::read::Composer;

/// Returns when the journal holds every byte. `replaces` takes the place of the record's own.
pub async fn make_whole(
    shared: &Shared,
    path: &Arc<PathQueue>,
    patch: &Pending,
    base: VersionHandle,
    replaces: Option<Remote>,
) -> Result<(), UploadError> {
    let engine = &shared.engine;
    let Some(length) = patch.record.content.as_ref().map(|content| content.length) else {
        return Ok(());
    };
    let room = engine.on_disk(Store::room_to_keep).await?;
    if length > room {
        let [length, room] = [length, room].map(show_size);
        return Err(UploadError::Permanent(format!(
            "a patched object is sent only once all of its {length} are safe here, and the cache holds {room}; raise max_size, or export it and discard it"
        )));
    }
    let mut writer =
        shared.queue.writer(path.located(), Some(length), Allowance::WholeCache).await?;
    let mut pieces = Composer::new(engine, path, patch, Some(base)).stream(0..length);
    while let Some(piece) = pieces.try_next().await? {
        writer.push(piece).await?;
    }
    let draft = writer.finish().await?;

    let (lock, Some(newest)) = path.lock().await.read().await? else { return Ok(()) };
    let mut whole = (*newest).clone();
    let (record, blob) = (&mut whole.record, draft.blob().clone());
    let is_same_base = record.replaces == patch.record.replaces && record.has_gaps();
    let Some(content) = record.content.as_mut().filter(|_| is_same_base) else { return Ok(()) };
    // Later patches stay on top.
    let all = 0..length;
    let spans = if record.etag == patch.record.etag { vec![all] } else { content.gaps() };
    for span in spans {
        content.extents.overlay(Extent { offset: span.start, span, blob: blob.id });
    }
    if let Some(replaces) = replaces {
        record.replaces = replaces;
    }
    whole.blobs.push(blob);
    whole.drop_unused_blobs();
    draft.hand_over();
    Ok(lock.commit(Some(whole)).await?)
}
