//! ListObjects, in both versions. A listing agrees with what a GET then gives: cached versions that
//! it outdates are dropped, and queued writes are laid over it. The last one is kept for an outage.

mod page;

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{HeaderMap, Method, StatusCode, header};
use percent_encoding::percent_decode_str;

use super::S3Service;
use super::buckets::{Mount, folder_of, spell};
use super::call::Call;
use super::error::S3Error;
use super::xml;
use crate::cache::{CacheStatus, KeptListing, Located, Outcome, Response};
use crate::clock;
use crate::origin::{ErrorDocument, Failure, OriginRequest};
use crate::policy::scope::Action;
use crate::policy::storable::is_transient_error;
use crate::policy::{date, fields, validator};
use crate::store::{Role, Store};
use crate::upload::Summary;
use page::{Item, Page, Query};

#[rustfmt::skip]
const PARAMETERS: [&str; 9] = [
    "list-type", "prefix", "delimiter", "marker", "start-after", "continuation-token", "max-keys",
    "encoding-type", "fetch-owner",
];

pub fn is_asked_for(call: &Call) -> bool {
    call.has_only(&PARAMETERS)
}

/// The part of a listing that one origin gives.
#[derive(Clone)]
struct Part {
    query: Query,
    /// Its prefix, as a proxy path.
    prefix: Located,
    /// How a proxy path begins, and how the key that it stands for does.
    starts: (String, String),
}

impl S3Service {
    pub(super) async fn list_objects(&self, call: &mut Call) -> Result<Response, S3Error> {
        let query = Query::of(call)?;
        let holder = self.buckets.mount_of(&call.bucket, &query.prefix).ok();
        let (mut page, mut outcome) = (Page::default(), Outcome::Bypass);
        let mut mounts = self.buckets.mounts(&call.bucket)?;
        mounts.dedup_by(|a, b| a.prefix == b.prefix);
        mounts.retain(|mount| {
            let is_holder = holder.is_some_and(|holder| std::ptr::eq(holder, *mount));
            is_holder
                || (mount.prefix.len() > query.prefix.len()
                    && mount.prefix.starts_with(&query.prefix))
        });
        for mount in mounts {
            let prefix =
                if mount.prefix.len() > query.prefix.len() { &mount.prefix } else { &query.prefix };
            let located = mount.locate(&call.bucket, prefix)?;
            let folder = mount.locate(&call.bucket, folder_of(prefix))?;
            match self.buckets.authorise(call, &folder, Action::Read).await {
                Err(refusal) if *prefix == query.prefix => return Err(refusal),
                Err(_) => continue,
                Ok(_) => {}
            }
            let mut own = Page::default();
            if query.common_prefix(prefix).is_some() {
                // What the outer origin shows of an inner one's prefix is the bucket's to say.
                own.set(&query, prefix, holder.is_none().then_some(Item::CommonPrefix));
            } else {
                let starts = (mount.path_start(&call.bucket), mount.prefix.clone());
                let part = Part {
                    query: Query { prefix: prefix.clone(), ..query.clone() },
                    prefix: located,
                    starts,
                };
                let is_kept;
                (own, is_kept) = self.list_part(call, part).await?;
                outcome = if is_kept { Outcome::Stale } else { outcome };
                own.items.retain(|name, item| {
                    matches!(item, Item::CommonPrefix) || self.is_in(mount, &call.bucket, name)
                });
            }
            page.merge(own);
        }
        Ok(CacheStatus::from(outcome).stamp(xml::response(page.into_xml(&query, call))))
    }

    fn is_in(&self, mount: &Mount, bucket: &str, key: &str) -> bool {
        self.buckets.mount_of(bucket, key).is_ok_and(|own| std::ptr::eq(own, mount))
    }

    /// With the queued writes laid over it. Also says whether the bucket's part is a kept one.
    async fn list_part(&self, call: &Call, mut part: Part) -> Result<(Page, bool), S3Error> {
        // Taken first, so that none is missed that is delivered meanwhile.
        let queued = self.proxy.upkeep.uploads.queued_keys(&part.prefix).await;
        let key_of = |(rest, write)| (format!("{}{rest}", part.query.prefix), write);
        let queued: Vec<(String, Arc<Summary>)> = queued.into_iter().map(key_of).collect();
        let deleted =
            || queued.iter().filter(|(_, write)| write.length.is_none()).map(|(key, _)| key);
        part.query.max_keys = part.query.max_keys.saturating_add(deleted().count() as u64);
        loop {
            let (mut page, is_kept) = self.list_bucket(call, &part).await?;
            page.drop_earlier(&part.query);
            let thinned: BTreeSet<_> =
                deleted().filter_map(|key| part.query.common_prefix(key)).collect();
            for folder in thinned {
                if page.items.contains_key(folder) && self.is_emptied(call, &part, folder).await {
                    page.items.remove(folder);
                }
            }
            for (key, write) in &queued {
                let item = write
                    .length
                    .map(|length| Item::object(&write.etag, length, write.last_accepted));
                page.set(&part.query, key, item);
            }
            // Clients take an empty page for an empty folder.
            match page.ends_at.as_ref().map(|end| part.query.past(end)) {
                Some(next) if page.items.is_empty() && next > part.query.after => {
                    part.query.after = next
                }
                _ => return Ok((page, is_kept)),
            }
        }
    }

    /// Whether queued deletions leave nothing under a common prefix.
    fn is_emptied<'a>(&'a self, call: &'a Call, part: &Part, folder: &str) -> BoxFuture<'a, bool> {
        let mut inner = part.clone();
        let target = format!("{}{}", part.prefix.target, spell(&folder[part.query.prefix.len()..]));
        inner.prefix.target = target.parse().unwrap_or(inner.prefix.target);
        inner.query = Query {
            prefix: folder.into(),
            delimiter: String::new(),
            after: String::new(),
            max_keys: 1,
            ..inner.query
        };
        Box::pin(async move {
            self.list_part(call, inner).await.is_ok_and(|(page, _)| page.items.is_empty())
        })
    }

    async fn list_bucket(&self, call: &Call, part: &Part) -> Result<(Page, bool), S3Error> {
        let (engine, text, asked_at) = (&self.engine, part.query.text(), clock::now());
        engine.store.opening().await;
        let (prefix, name) = (part.prefix.clone(), text.clone());
        let kept =
            engine.on_disk(move |store| KeptListing::find(store, &prefix, &name).ok()).await?;
        let fetched = self.fetch_listing(call, part, &text).await;
        let is_outage = |failure: &Failure| match failure {
            Failure::Refused { status, .. } => is_transient_error(*status),
            failure => failure.is_outage() || matches!(failure, Failure::Offline),
        };
        if fetched.as_ref().is_err_and(is_outage)
            && let Some(page) = self.list_pinned(part).await
        {
            return Ok((page, true));
        }
        let (is_kept, own) = (fetched.is_err(), part.clone());
        let settle = move |store: &Store| {
            let (document, asked_at) = match &fetched {
                Ok(document) => (document.clone(), asked_at),
                Err(failure) => kept
                    .as_ref()
                    .filter(|_| is_outage(failure))
                    .and_then(|kept| kept.read(store))
                    .ok_or(failure.clone())?,
            };
            let mut page =
                Page::parse(&document).ok_or(Failure::BadAnswer("it is not a listing".into()))?;
            if let Some(kept) = kept.filter(|_| !is_kept) {
                kept.keep(store, document, asked_at);
            }
            if let Err(error) = own.reconcile(store, &mut page, asked_at) {
                tracing::debug!(%error, "cannot hold a listing against the cache");
            }
            Ok::<_, Failure>(page)
        };
        let page = engine.on_disk(settle).await??;
        Ok((page, is_kept))
    }

    /// A pinned prefix can answer any listing within it, not only those that were asked before.
    async fn list_pinned(&self, part: &Part) -> Option<Page> {
        self.engine.store.is_open().then_some(())?;
        let collections = self.proxy.upkeep.pins.collections().await;
        let keys = collections.keys_starting_with(&part.prefix).await?;
        let mut page = Page::default();
        for (rest, facts) in keys {
            let key =
                format!("{}{}", part.query.prefix, percent_decode_str(&rest).decode_utf8_lossy());
            let (length, modified) =
                (facts.length.unwrap_or(0), facts.modified.unwrap_or(0) * 1000);
            page.set(
                &part.query,
                &key,
                Some(Item::object(&facts.etag.unwrap_or_default(), length, modified)),
            );
        }
        Some(page)
    }

    async fn fetch_listing(&self, call: &Call, part: &Part, query: &str) -> Result<Bytes, Failure> {
        let own = call.headers_for_s3();
        let own = own
            .iter()
            .filter(|(name, _)| name.as_str().starts_with("x-amz-") || *name == header::USER_AGENT);
        let mut headers: HeaderMap =
            own.map(|(name, value)| (name.clone(), value.clone())).collect();
        headers.append(header::VIA, self.engine.via());
        let request =
            OriginRequest::new(Method::GET, format!("s3://{}?{query}", call.bucket), headers);
        let reply = part.prefix.origin.relay_to_s3(&request, None).await?;
        let reply = reply.map_err(|refusal| refusal.error.failure(refusal.status))?;
        let (status, document) = (reply.status, reply.body.small().await?);
        if status == StatusCode::OK {
            Ok(document)
        } else {
            Err(ErrorDocument::parse(&document).failure(status))
        }
    }
}

impl Part {
    /// The proxy paths and keys of the cached objects that a page speaks for.
    fn cached_keys(&self, store: &Store, page: &Page) -> Vec<(String, String)> {
        let (path_start, key_start) = &self.starts;
        let names = store.names_starting_with(self.prefix.target.as_str());
        let key_of = |name: &str| {
            Some(format!(
                "{key_start}{}",
                percent_decode_str(name.strip_prefix(path_start)?).decode_utf8().ok()?
            ))
        };
        let whole = names.iter().filter(|(name, is_whole)| {
            *is_whole && !name.contains('?') && !name.starts_with("/../")
        });
        let mut keys: Vec<_> =
            whole.filter_map(|(name, _)| Some((name.clone(), key_of(name)?))).collect();
        // The catalog has only the start of a long name.
        if names.iter().any(|(_, is_whole)| !is_whole) {
            let path_of =
                |key: &str| Some(format!("{path_start}{}", spell(key.strip_prefix(key_start)?)));
            keys.extend(page.items.keys().filter_map(|key| Some((path_of(key)?, key.clone()))));
        }
        keys.retain(|(_, key)| page.name_for(&self.query, key).is_some());
        keys
    }

    /// Where the page and the cache disagree, whichever is older gives way.
    fn reconcile(&self, store: &Store, page: &mut Page, listed_at: u64) -> io::Result<()> {
        let namespace = &self.prefix.origin.namespace;
        for (path, key) in self.cached_keys(store, page) {
            let listed = page.items.get(self.query.common_prefix(&key).unwrap_or(&key));
            if matches!(listed, Some(Item::CommonPrefix)) {
                continue;
            }
            let entry = store.entry(namespace.label(), &path, &namespace.identity(&path))?;
            let Some(version) = entry.find(|version| version.role() == Role::Current) else {
                continue;
            };
            let head = version.head.load();
            let etag =
                fields::text(&head.headers, header::ETAG).filter(|_| head.status == StatusCode::OK);
            let agrees = match (listed, etag) {
                (Some(Item::Object { etag: listed, .. }), Some(etag)) => {
                    validator::opaque(listed) == validator::opaque(etag)
                }
                (listed, etag) => listed.is_none() && etag.is_none(),
            };
            if agrees {
                continue;
            }
            if head.arrival.asked_at <= listed_at {
                store.invalidate(&entry);
            } else {
                let modified =
                    date::of_header(&head.headers, header::LAST_MODIFIED).unwrap_or(0) * 1000;
                page.set(
                    &self.query,
                    &key,
                    etag.map(|etag| Item::object(etag, version.length(), modified)),
                );
            }
        }
        Ok(())
    }
}
