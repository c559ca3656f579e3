//! Dropping what a write through the proxy has made stale.

use std::cell::RefCell;
use std::io;
use std::sync::Arc;

use http::{HeaderMap, StatusCode, header};

use super::context::Context;
use super::listings::drop_listings_of;
use super::locate::resource_of;
use super::request::{Located, Request};
use crate::config::below;
use crate::origin::{Failure, Origin, Reply};
use crate::policy::spelling::{ancestors, loose};
use crate::policy::{fields, path};
use crate::store::{Entry, Store};

/// What a write did to an object.
#[derive(Clone, Copy)]
pub struct Written {
    /// The origin has said so. Otherwise a pin may go on serving the old bytes.
    pub is_certain: bool,
    /// It may have been a collection.
    pub with_members: bool,
}

impl Context {
    /// Drops what is stored of an object, under every spelling and in every namespace that reaches it.
    /// It returns when that would survive a power cut.
    pub async fn drop_written(&self, object: &Located, written: Written) -> Result<(), Failure> {
        self.store.opening().await;
        if !self.store.is_open() {
            return Err(Failure::local("the index is not open"));
        }
        self.store.ready().await;
        let with_members = written.with_members && object.has_collections();
        let places = self.places_of(object, with_members);
        for entry in self.asking.entries() {
            let name = loose(&entry.name);
            let covers = |(_, path): &(_, String)| {
                below(&name, &loose(path)).is_some_and(|rest| with_members || rest.is_empty())
            };
            if places.iter().any(covers) {
                self.store.invalidate(&entry);
            }
        }
        let (object, written) = (object.clone(), Written { with_members, ..written });
        let paths = places.iter().map(|(_, path)| path.clone()).collect();
        let drop_all = move |store: &Store| drop_stored(store, &object, &places, written);
        let dropped = self.on_disk(drop_all).await?.map_err(Failure::local);
        if let Some(watcher) = self.write_watcher.get() {
            watcher(paths).await;
        }
        dropped
    }

    /// An object's proxy path in each namespace that reaches it, or one of its members.
    fn places_of(&self, object: &Located, with_members: bool) -> Vec<(Arc<Origin>, String)> {
        let resource = object.resource();
        let mut places = Vec::new();
        for origin in &self.origins {
            let namespace = &origin.namespace;
            let mirrors = namespace.mirrors.iter().map(|mirror| &*mirror.url);
            for base in [namespace.source.base()].into_iter().chain(mirrors) {
                let base = resource_of(namespace, base);
                let path = match below(&resource, &base) {
                    _ if namespace.is_url_mode() => format!("/{resource}"),
                    Some(rest) => format!("{}{rest}", namespace.prefix),
                    None if with_members && below(&base, &resource).is_some() => {
                        namespace.prefix.clone()
                    }
                    None => continue,
                };
                places.push((origin.clone(), path));
            }
        }
        places
    }
}

fn drop_stored(
    store: &Store,
    object: &Located,
    places: &[(Arc<Origin>, String)],
    written: Written,
) -> io::Result<()> {
    let pins_saved = RefCell::new(Ok(()));
    let drop_entry = |entry: &Arc<Entry>| {
        if !written.is_certain {
            store.invalidate(entry);
        } else if let Err(error) = store.overwrite(entry) {
            *pins_saved.borrow_mut() = Err(error);
        }
    };
    let entry_at = |origin: &Origin, name: &str| {
        store.entry(origin.namespace.label(), name, &origin.namespace.identity(name))
    };
    // First, as it may be the only one for which the catalog would have to be searched.
    drop_entry(&entry_at(&object.origin, object.target.as_str())?);
    if !object.has_collections() {
        drop_listings_of(store, object)?;
    }
    for (origin, path) in places {
        if !object.has_collections() {
            let (prefix, key) = path.split_at(origin.namespace.prefix.len());
            drop_entry(&entry_at(
                origin,
                &format!("{prefix}{}", crate::origin::spell_s3_key(key)),
            )?);
            continue;
        }
        drop_entry(&entry_at(origin, path)?);
        store.for_each_at(path, written.with_members, drop_entry)?;
        // The pages that list it, or a collection that it has brought about.
        for above in ancestors(path).filter(|above| above.len() >= origin.namespace.prefix.len()) {
            store.invalidate(&entry_at(origin, &format!("{above}/"))?);
        }
    }
    store.commit().and(pins_saved.into_inner())
}

/// RFC 9111 §4.4. A write whose answer was lost may have happened, so that counts too.
pub async fn after_write(
    context: &Arc<Context>,
    request: &Request,
    reply: &Result<Reply, Failure>,
) {
    let no_headers = HeaderMap::new();
    let (answered, is_certain) = match reply {
        Ok(Reply { status, headers, .. }) if status.is_success() || status.is_redirection() => {
            (headers, status.is_success() && *status != StatusCode::MULTI_STATUS)
        }
        Ok(Reply { status: StatusCode::GATEWAY_TIMEOUT, .. })
        | Err(Failure::Broken { .. } | Failure::Timeout { .. }) => (&no_headers, false),
        _ => return,
    };
    for (object, with_members) in changed_objects(context, request) {
        drop_now_or_later(context, object, Written { is_certain, with_members }).await;
    }
    invalidate_named(context, request, answered).await;
}

pub async fn drop_now_or_later(context: &Arc<Context>, object: Located, written: Written) {
    let Err(failure) = context.drop_written(&object, written).await else { return };
    tracing::warn!(%failure, "cannot yet record that a write has made stored bytes stale");
    let later = context.clone();
    context.spawn(async move {
        later.store.ready().await;
        later.drop_written(&object, written).await
    });
}

/// The objects whose bytes a request replaces or removes, each with whether it may be a collection.
fn changed_objects(context: &Context, request: &Request) -> Vec<(Located, bool)> {
    // SDKs name the operation in the query, and S3 pays no heed.
    let is_plain = |query: &str| query.starts_with("x-id=") && !query.contains('&');
    let own = request.target.query().is_none_or(is_plain).then(|| request.located());
    let has_upload_id =
        request.target.query().is_some_and(|query| path::parameter(query, "uploadId").is_some());
    let destination = fields::text(&request.head.headers, "destination");
    let destination = destination.and_then(|url| context.locate_destination(&request.origin, url));
    let (own, destination) = match request.method.as_str() {
        "PUT" | "PATCH" | "MKCOL" => (own.map(|own| (own, false)), None),
        "DELETE" => (own.map(|own| (own, true)), None),
        "MOVE" => (own.map(|own| (own, true)), destination),
        "COPY" => (None, destination),
        // This completes a multipart upload.
        "POST" if !request.located().has_collections() && has_upload_id => {
            let object =
                context.resolve(request.target.path().parse().unwrap_or(request.target.clone()));
            (object.ok().map(|object| (object, false)), None)
        }
        _ => (None, None),
    };
    own.into_iter().chain(destination.map(|object| (object, true))).collect()
}

/// The request's own URL, and those that its answer names.
async fn invalidate_named(context: &Context, request: &Request, answered: &HeaderMap) {
    let url = request.namespace().origin_url(request.target.as_str());
    let same_site = |other: &String| {
        url.parse().ok().zip(other.parse().ok()).is_some_and(|(a, b)| path::same_origin(&a, &b))
    };
    let named = [
        answered.get(header::LOCATION),
        answered.get(header::CONTENT_LOCATION),
        request.head.headers.get("destination"),
    ];
    let others = named.into_iter().flatten();
    let others = others.filter_map(|value| path::resolve(&url, value.as_bytes()));
    let mut targets = vec![(&request.origin, request.target.to_string())];
    // Several namespaces may lead to one URL, and each keeps a copy of its own.
    for url in others.filter(same_site).chain([url.clone()]) {
        let url = url.split('#').next().unwrap_or_default();
        for origin in &context.origins {
            let leads_there =
                |path: &String| context.route(path).is_some_and(|to| Arc::ptr_eq(to, origin));
            let path = origin.namespace.proxy_path(url).filter(leads_there);
            targets.extend(path.map(|path| (origin, path)));
        }
    }
    targets.dedup_by(|a, b| Arc::ptr_eq(a.0, b.0) && a.1 == b.1);
    for (origin, target) in targets {
        if let Ok(entry) = context.entry(origin, &target).await {
            context.store.invalidate(&entry);
        }
    }
}
