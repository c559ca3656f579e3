//! The PUT or DELETE that carries a queued state to the origin.

use std::sync::Arc;

use http::{Method, header};

use super::client::OriginClient;
use super::error::UploadError;
use super::multipart::{self, MultipartUpload};
use crate::cache::Engine;
use crate::origin::{Failure, Reply};
use crate::policy::fields;
use crate::policy::storable::is_gone;
use crate::upload::queue::{Content, PathQueue, Pending, Piece, Record, Remote};
use crate::upload::read::{Composer, find_base};

/// Returns the new ETag, if the origin says.
pub async fn send(
    engine: &Arc<Engine>,
    path: &PathQueue,
    client: &OriginClient,
    pending: &Pending,
    replaces: &Remote,
) -> Result<Option<String>, UploadError> {
    let record = &pending.record;
    let Some(content) = &record.content else { return delete(client, record, replaces).await };
    let whole = 0..content.length;
    let base = find_base(engine, path, content, replaces, std::slice::from_ref(&whole)).await?;
    if let Some(base) = &base
        && content.gaps().iter().any(|gap| gap.end > base.length())
    {
        let reason = "conflict: the origin's version is too short to fill the gaps between the written ranges";
        return Err(UploadError::Permanent(reason.into()));
    }
    let composer = &Composer::new(engine, path, pending, base);
    if multipart::suits(client, content) {
        MultipartUpload { path, client, record, content, composer, replaces }.send().await
    } else {
        put(client, content, composer, replaces).await
    }
}

async fn delete(
    client: &OriginClient,
    record: &Record,
    replaces: &Remote,
) -> Result<Option<String>, UploadError> {
    // An unanswered PUT may be there although no HEAD has shown it.
    if *replaces == Remote::Absent && record.attempts.is_empty() {
        return Ok(None);
    }
    let reply = client.send(Method::DELETE, "", replaces.conditions(), None).await?;
    if !reply.status.is_success() && !is_gone(reply.status) {
        return Err(UploadError::of_reply(&reply));
    }
    Ok(etag_of(&reply))
}

async fn put(
    client: &OriginClient,
    content: &Content,
    composer: &Composer,
    replaces: &Remote,
) -> Result<Option<String>, UploadError> {
    // An origin may write in place, and so destroy the clean parts before they are read.
    let mut leases = Vec::new();
    for gap in content.gaps() {
        leases.extend(composer.base().map(|base| base.lease(gap.clone())));
        match composer.reader(Piece::Clean(gap))?.warm(|_| {}).await {
            // What does not fit in the cache is fetched as it is sent.
            Ok(()) | Err(Failure::Local(_)) => {}
            Err(failure) => return Err(failure.into()),
        }
    }
    let mut headers = content.header_map();
    headers.extend(replaces.conditions());
    let reply = client.put("", headers, composer, 0..content.length).await?;
    if !reply.status.is_success() {
        return Err(UploadError::of_reply(&reply));
    }
    Ok(etag_of(&reply))
}

fn etag_of(reply: &Reply) -> Option<String> {
    fields::text(&reply.headers, header::ETAG).map(str::to_owned)
}
