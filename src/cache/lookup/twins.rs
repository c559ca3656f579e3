//! One copy for one content. A version that its origin names by a digest can be read from a twin:
//! a whole version of another URL whose bytes were found to have that digest.
//!
//! Only the bytes are the twin's. Headers, freshness and who may have them stay the URL's own.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use crate::cache::context::Context;
use crate::cache::document::{self, DocumentWriter};
use crate::cache::request::Request;
use crate::config::split_url;
use crate::policy::digest::Algorithm;
use crate::policy::head::Head;
use crate::store::{Entry, Store, VersionHandle, VersionId};

/// The most versions that are remembered for a digest.
const MOST: usize = 16;

/// Its content is their ids, newest first.
fn list_entry(store: &Store, digest: &[u8]) -> io::Result<Arc<Entry>> {
    let name = format!("/../digests/{}", hex::encode(digest));
    store.entry("/", &name, &name)
}

fn listed(store: &Store, list: &Arc<Entry>) -> Vec<VersionHandle> {
    let ids = document::read(store, list).map(|(ids, _)| ids).unwrap_or_default();
    ids.as_chunks().0.iter().filter_map(|id| store.version(VersionId(*id)).ok()?).collect()
}

pub async fn record(context: &Context, digest: Bytes, id: VersionId) {
    let record = move |store: &Store| {
        let list = list_entry(store, &digest)?;
        let mut others = listed(store, &list);
        others.sort_by_key(|other| !other.is_complete());
        let ids: Bytes = [id]
            .into_iter()
            .chain(others.iter().map(|other| other.id))
            .take(MOST)
            .flat_map(|id| id.0)
            .collect();
        DocumentWriter::new(store, &list, list.generation(), Head::blank(), ids.len() as u64)?
            .finish(store, ids)
    };
    // Without the record, the bytes are only fetched again.
    let _ = context.on_disk(record).await;
}

pub async fn find(context: &Context, request: &Request, digest: Bytes) -> Option<VersionHandle> {
    let verified = move |store: &Store| {
        let mut all = listed(store, &list_entry(store, &digest).ok()?);
        all.retain(|other| {
            other.is_complete()
                && other.integrity().computed.get(&Algorithm::Sha256) == Some(&digest)
        });
        Some(all)
    };
    context.on_disk(verified).await.ok()??.into_iter().find(|twin| may_lend(context, request, twin))
}

/// Any server can claim any digest. So what was fetched with credentials or behind a rule is lent
/// only on the word of the server that it came from.
fn may_lend(context: &Context, request: &Request, twin: &VersionHandle) -> bool {
    let (head, entry, own) = (twin.head.load(), &twin.entry, request.namespace());
    if head.arrival.from_private && !request.head.from_run {
        return false;
    }
    let is_same_site = *entry.namespace == *own.label()
        && (!own.is_url_mode() || split_url(&entry.name).0 == split_url(request.target.as_str()).0);
    let theirs = context
        .all_origins()
        .map(|origin| &origin.namespace)
        .find(|other| *other.label() == *entry.namespace);
    let is_open =
        theirs.is_some_and(|theirs| !theirs.holds_credentials() && !theirs.access.has_rule());
    is_same_site || (is_open && !head.arrival.had_credentials() && !head.directives.private)
}
