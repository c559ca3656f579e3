//! Taking a body onto the disk, within the quota.

use std::sync::Arc;

use futures_util::TryStreamExt;

use super::body::RequestBody;
use super::request::{WriteRequest, bad_request};
use crate::cache::{Engine, Problem};
use crate::policy::digest;
use crate::store::Hasher;
use crate::upload::queue::{Allowance, Draft, PathQueue, Pending, Queue};
use crate::upload::read::Composer;

pub struct Receiver {
    engine: Arc<Engine>,
    queue: Arc<Queue>,
}

impl Receiver {
    pub fn new(engine: &Arc<Engine>, queue: &Arc<Queue>) -> Self {
        Self { engine: engine.clone(), queue: queue.clone() }
    }

    /// Stores a whole body that agrees with the request's length and checksums, or nothing.
    pub async fn receive(
        &self,
        write: &WriteRequest<'_>,
        body: &mut RequestBody,
    ) -> Result<Draft, Problem> {
        let mut of_body = write.request.head.headers.clone();
        if write.patch.is_some() {
            of_body.remove("repr-digest");
        }
        let mut stated = digest::stated(&of_body, true);
        let malformed = || bad_request("an x-amz-checksum header is not a checksum in base64");
        stated.extend(digest::stated_to_s3(&of_body).ok_or_else(malformed)?);
        let mut hasher = Hasher::new(stated.keys().copied());
        let mut writer =
            self.queue.writer(&write.located, write.body_length(), Allowance::Quota).await?;
        while let Some(piece) = body.next(self.engine.config.send_timeout).await? {
            hasher.update(&piece);
            writer.push(piece).await?;
        }
        let draft = writer.finish().await?;
        if let Some(algorithm) = digest::conflict(&stated, &hasher.finish()) {
            let name = algorithm.name();
            return Err(bad_request(&format!("the body does not match its {name} checksum")));
        }
        Ok(draft)
    }

    /// Copies what is still in use of a state's `count` smallest blobs into one new blob.
    pub async fn merge_smallest(
        &self,
        path: &Arc<PathQueue>,
        pending: &mut Pending,
        count: usize,
    ) -> Result<Draft, Problem> {
        pending.blobs.sort_by_key(|blob| blob.length());
        let source = Composer::new(&self.engine, path, pending, None);
        let small: Vec<_> = pending.blobs.iter().take(count).map(|blob| blob.id).collect();
        let mut writer = self.queue.writer(path.located(), None, Allowance::Quota).await?;
        if let Some(content) = &mut pending.record.content {
            for extent in &mut content.extents.0 {
                if !small.contains(&extent.blob) {
                    continue;
                }
                (extent.blob, extent.offset) = writer.position();
                let mut pieces = source.stream(extent.span.clone());
                while let Some(piece) = pieces.try_next().await? {
                    writer.push(piece).await?;
                }
            }
        }
        let draft = writer.finish().await?;
        pending.blobs.push(draft.blob().clone());
        pending.drop_unused_blobs();
        Ok(draft)
    }
}
