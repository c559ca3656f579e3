//! The PUT or DELETE that carries a queued state to the origin.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use http::{HeaderMap, Method, StatusCode, header};

use super::client::OriginClient;
use super::error::UploadError;
use super::inherited;
use super::multipart::{self, MultipartUpload};
use super::shared::Shared;
use crate::origin::{Failure, Reply};
use crate::policy::fields;
use crate::policy::spelling::ancestors;
use crate::policy::storable::is_gone;
use crate::upload::queue::{Content, PathQueue, Pending, Remote};
use crate::upload::read::{Composer, find_base};

pub struct Sending<'a> {
    pub shared: &'a Shared,
    pub path: &'a Arc<PathQueue>,
    pub client: &'a OriginClient,
    pub pending: &'a Pending,
    pub replaces: &'a Remote,
    /// What `replaces` says of a version was seen at another URL.
    pub is_redirected: bool,
    /// Set when a PUT may have left the origin's copy cut short.
    pub may_have_cut: AtomicBool,
}

impl Sending<'_> {
    /// Returns the new ETag, if the origin says.
    pub async fn run(&self) -> Result<Option<String>, UploadError> {
        let Self { shared, path, client, pending, replaces, .. } = *self;
        let record = &pending.record;
        let Some(content) = &record.content else { return self.delete().await.map(|()| None) };
        let base = find_base(&shared.engine, path, content, replaces, &content.gaps()).await?;
        let composer = &Composer::new(&shared.engine, path, pending, base);
        let mut headers = content.header_map();
        if content.is_patch && client.is_s3() {
            headers.extend(inherited::headers(client).await?);
        }
        let replaces = self.condition();
        let headers = &headers;
        if multipart::suits(client, content) {
            return MultipartUpload { path, client, record, content, headers, composer, replaces }
                .send()
                .await;
        }
        let mut reply = self.put(content, headers, replaces, composer).await?;
        // Listings have shown the collections that the file lies in (RFC 4918 §9.7.1).
        if matches!(reply.status.as_u16(), 404 | 409)
            && !client.is_s3()
            && self.make_collections().await?
        {
            reply = self.put(content, headers, replaces, composer).await?;
        }
        if !reply.status.is_success() {
            return Err(self.refusal(reply).await);
        }
        Ok(fields::text(&reply.headers, header::ETAG).map(str::to_owned))
    }

    fn condition(&self) -> &Remote {
        if self.is_redirected { &Remote::Any } else { self.replaces }
    }

    /// It is sent even if nothing was found there, as a collection or a guarded object may not show.
    pub async fn delete(&self) -> Result<(), UploadError> {
        let condition =
            if *self.replaces == Remote::Absent { &Remote::Any } else { self.condition() };
        let send = |conditions| self.client.send(Method::DELETE, "", conditions, None);
        let reply = self.client.conditionally(Method::DELETE, condition, send).await?;
        match reply.status {
            // It lists the members that could not be deleted.
            StatusCode::MULTI_STATUS => Err(self.refusal(reply).await),
            status if status.is_success() || is_gone(status) => Ok(()),
            _ => Err(self.refusal(reply).await),
        }
    }

    async fn put(
        &self,
        content: &Content,
        headers: &HeaderMap,
        replaces: &Remote,
        composer: &Composer,
    ) -> Result<Reply, Failure> {
        let send = |mut conditions: HeaderMap| {
            conditions.extend(headers.clone());
            self.path.progress().set_sent_bytes(0);
            self.client.put(self.path, "", conditions, composer, 0..content.length)
        };
        let reply = self.client.conditionally(Method::PUT, replaces, send).await;
        // Servers give these before they touch the file. A failed write is a 500, a 507 or even a 405.
        let is_turned_away = match &reply {
            Ok(reply) => {
                matches!(reply.status.as_u16(), 300..=404 | 409..=412 | 423 | 429 | 503)
            }
            Err(failure) => matches!(failure, Failure::Unreachable { .. } | Failure::Busy { .. }),
        };
        self.may_have_cut.fetch_or(!is_turned_away, Relaxed);
        reply
    }

    /// True if they may all exist now, though another upload may have been the one to make them.
    async fn make_collections(&self) -> Result<bool, UploadError> {
        let (client, mut may_exist) = (self.client, false);
        for collection in ancestors(client.url()).filter(|url| url.len() > client.base().len()) {
            let method = Method::from_bytes(b"MKCOL").map_err(Failure::local)?;
            let reply = client
                .at(format!("{collection}/"))
                .send(method, "", HeaderMap::new(), None)
                .await?;
            if matches!(reply.status.as_u16(), 423 | 429 | 503) {
                return Err(UploadError::of_reply(reply).await);
            }
            may_exist = matches!(reply.status.as_u16(), 201 | 405);
        }
        Ok(may_exist)
    }

    async fn refusal(&self, reply: Reply) -> UploadError {
        if reply.status != StatusCode::UNAUTHORIZED {
            return UploadError::of_reply(reply).await;
        }
        let object = self.path.located();
        self.shared.logins(object).record(object, true);
        let cure = "write it again with one, or give the namespace one and retry";
        UploadError::Permanent(format!(
            "refused: the origin answered {}, and wants a login; {cure}",
            reply.status
        ))
    }
}
