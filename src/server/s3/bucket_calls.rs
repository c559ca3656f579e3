//! Requests about a bucket, or about the list of them.

use std::collections::BTreeSet;
use std::sync::Arc;

use http::{Method, StatusCode};

use super::S3Service;
use super::buckets::{Mount, folder_of};
use super::call::Call;
use super::error::S3Error;
use super::listing;
use super::xml::{self, Element, NAMESPACE, element};
use crate::cache::{CacheStatus, Outcome, Response};
use crate::config::Namespace;
use crate::origin::upload_of;
use crate::policy::scope::Action;

/// Setting these would send a bucket's data or its events elsewhere, or let others in.
const REACH_OUTSIDE: [&str; 7] = [
    "replication",
    "logging",
    "notification",
    "inventory",
    "analytics",
    "policy",
    "metadataConfiguration",
];
/// Those of the listings of versions and of multipart uploads.
#[rustfmt::skip]
const BY_PREFIX: [&str; 10] = [
    "uploads", "versions", "prefix", "delimiter", "encoding-type", "key-marker", "max-keys",
    "max-uploads", "upload-id-marker", "version-id-marker",
];
const MAX_DELETIONS: usize = 1000;

fn own(response: Response) -> Response {
    CacheStatus::from(Outcome::Hit).stamp(response)
}

impl S3Service {
    pub(super) async fn list_buckets(&self, call: &mut Call) -> Result<Response, S3Error> {
        if let Some(all) = self.buckets.of_every_bucket() {
            let root = crate::cache::Located {
                target: all
                    .path_start("")
                    .trim_end_matches('/')
                    .parse()
                    .unwrap_or(http::uri::PathAndQuery::from_static("/")),
                origin: all.origin.clone(),
                token: None,
            };
            self.buckets.authorise(call, &root, Action::Read).await?;
            return self.pass_on(call, &all.origin).await;
        }
        let describe = |name| {
            format!(
                "<Bucket>{}{}</Bucket>",
                element("Name", name),
                element("CreationDate", &xml::timestamp(0))
            )
        };
        let buckets: String =
            self.buckets.names().collect::<BTreeSet<_>>().into_iter().map(describe).collect();
        Ok(own(xml::response(format!(
            "<ListAllMyBucketsResult {NAMESPACE}><Owner><ID>rangecache</ID></Owner><Buckets>{buckets}</Buckets></ListAllMyBucketsResult>"
        ))))
    }

    pub(super) async fn answer_for_bucket(&self, call: &mut Call) -> Result<Response, S3Error> {
        let mounts = self.buckets.mounts(&call.bucket)?;
        let (method, has) = (call.head.method.clone(), |name| call.parameter(name).is_some());
        match method {
            Method::GET if listing::is_asked_for(call) => self.list_objects(call).await,
            Method::GET if has("location") && call.has_only(&["location"]) => {
                self.describe(call, &mounts).await
            }
            Method::HEAD => self.describe(call, &mounts).await,
            Method::POST if has("delete") => self.delete_objects(call).await,
            Method::POST if call.parameters.is_empty() => {
                Err(S3Error::not_implemented("uploads from forms"))
            }
            // Tools make sure of a bucket before they write to it.
            Method::PUT
                if call.parameters.is_empty()
                    && mounts.iter().all(|mount| !mount.prefix.is_empty()) =>
            {
                Ok(own(Response::default()))
            }
            _ => {
                let is_by_prefix = method == Method::GET && call.has_only(&BY_PREFIX);
                let prefix = call.parameter("prefix").filter(|_| is_by_prefix).unwrap_or_default();
                let mount = self.authorise_all_below(call, prefix).await?;
                if mount.bucket.is_some() && !method.is_safe() && REACH_OUTSIDE.into_iter().any(has)
                {
                    return Err(S3Error::denied(
                        "that setting reaches outside the bucket that this cache serves",
                    ));
                }
                if method == Method::DELETE && call.parameters.is_empty() {
                    self.await_all_deliveries(&call.bucket, mount).await?;
                }
                self.pass_on(call, &mount.origin).await
            }
        }
    }

    async fn await_all_deliveries(&self, bucket: &str, whole: &Mount) -> Result<(), S3Error> {
        let uploads = &self.proxy.upkeep.uploads;
        for (key, write) in uploads.queued_keys(&whole.locate(bucket, "")?).await {
            if write.length.is_some() {
                return Err(S3Error::new(
                    StatusCode::CONFLICT,
                    "BucketNotEmpty",
                    "the bucket has writes that are not delivered yet",
                ));
            }
            uploads.await_delivery_of(&whole.locate(bucket, &key)?).await?;
        }
        Ok(())
    }

    /// The origin that holds every key with this prefix, if the client may use them all.
    async fn authorise_all_below(&self, call: &Call, prefix: &str) -> Result<&Mount, S3Error> {
        let action = if call.head.method.is_safe() { Action::Read } else { Action::Modify };
        let holder = self.buckets.mount_of(&call.bucket, prefix)?;
        self.buckets
            .authorise(call, &holder.locate(&call.bucket, folder_of(prefix))?, action)
            .await?;
        for inner in self.buckets.mounts(&call.bucket)? {
            if inner.prefix.len() > holder.prefix.len() && inner.prefix.starts_with(prefix) {
                self.buckets
                    .authorise(call, &inner.locate(&call.bucket, &inner.prefix)?, action)
                    .await?;
            }
        }
        Ok(holder)
    }

    /// HeadBucket and GetBucketLocation. The cache answers where it may not ask, or cannot.
    async fn describe(&self, call: &mut Call, mounts: &[&Mount]) -> Result<Response, S3Error> {
        if let Ok(whole) = self.authorise_all_below(call, "").await {
            match self.pass_on(call, &whole.origin).await {
                Err(error) if error.status.is_server_error() => {}
                Ok(response) if response.status().is_server_error() => {}
                answer => return answer,
            }
        }
        let region = mounts
            .iter()
            .find_map(|mount| mount.origin.s3())
            .map(|s3| s3.region(&call.bucket))
            .unwrap_or_default();
        let constraint =
            if region == "us-east-1" { "".into() } else { quick_xml::escape::escape(&region) };
        let mut response = xml::response(format!(
            "<LocationConstraint {NAMESPACE}>{constraint}</LocationConstraint>"
        ));
        if let Ok(region) = region.parse() {
            response.headers_mut().insert("x-amz-bucket-region", region);
        }
        Ok(own(response))
    }

    async fn delete_objects(&self, call: &mut Call) -> Result<Response, S3Error> {
        let document = self.payload(call)?.document().await?;
        let malformed = || {
            S3Error::new(
                StatusCode::BAD_REQUEST,
                "MalformedXML",
                format!("name from 1 to {MAX_DELETIONS} objects, in plain XML"),
            )
        };
        // With comments, CDATA or entities, the bucket might read other keys than were judged here.
        let is_plain = !document.windows(2).any(|pair| pair == b"<!");
        let root = Element::root(&document, "Delete").filter(|_| is_plain).ok_or_else(malformed)?;
        let objects: Vec<_> =
            root.children().into_iter().filter(|child| child.name == "Object").collect();
        if objects.len() > MAX_DELETIONS {
            return Err(malformed());
        }
        let mut changes = Vec::new();
        for object in objects {
            for key in object.children().iter().filter(|child| child.name == "Key") {
                if key.inner.contains('<') {
                    return Err(malformed());
                }
                let mut located = self
                    .buckets
                    .object(call, &call.bucket, &key.text(), Action::Modify)
                    .await?
                    .located;
                self.proxy.upkeep.uploads.await_delivery_of(&located).await?;
                if let Some(version) = object.child_text("VersionId") {
                    located = super::objects::with_version(&located, Some(&version));
                }
                changes.push(located);
            }
        }
        let origin = Arc::clone(&changes.first().ok_or_else(malformed)?.origin);
        let is_alike = |other: &Namespace| {
            other.has_login_of(&origin.namespace)
                && other.source.endpoint() == origin.namespace.source.endpoint()
        };
        if !changes.iter().all(|object| is_alike(&object.origin.namespace)) {
            return Err(S3Error::not_implemented(
                "one deletion across origins with different credentials",
            ));
        }
        let mut relay = self.relay_of(call, &origin);
        relay.request.headers.insert(http::header::CONTENT_LENGTH, document.len().into());
        (relay.upload, relay.changes) = (Some(upload_of(document)), changes);
        relay.run(&self.engine).await
    }
}
