//! How a collection stands on the disk, and which of its files need fetching again.

use std::collections::BTreeMap;

use super::record::{Answer, Collection, split_query};
use super::recorder::stored_bytes;
use crate::policy::digest::Algorithm;
use crate::policy::fields::content_coding;
use crate::policy::spelling::normal;
use crate::store::{Role, Store, Version, VersionHandle};
use crate::upkeep::pins::pin::Condition;

/// Files by the proxy paths that they came from, each with the keys that it answers.
pub type Files = BTreeMap<String, Vec<String>>;

#[derive(Default)]
pub struct Inspection {
    pub condition: Condition,
    /// Those that are damaged, or have changed at the origin.
    pub wanting: Files,
    /// Those of which a later version has been stored, whoever keeps that.
    pub overtaken: Files,
    /// Fetching files is not enough, as when a document is damaged: another might lead to other files.
    pub needs_walk: bool,
}

/// It blocks.
pub fn inspect(store: &Store, collection: &Collection) -> Inspection {
    let (mut found, is_playlist) = (Inspection::default(), collection.is_playlist());
    for (key, answers) in &collection.answers {
        for answer in answers {
            let Some(id) = answer.version else { continue };
            let Some(version) = store.version(id).ok().flatten() else {
                (found.condition, found.needs_walk) = (Condition::Damaged, true);
                continue;
            };
            let add_to = |files: &mut Files| {
                files.entry(target_of(key, answer, &version)).or_default().push(key.clone());
            };
            let condition = condition(store, answer, &version, is_playlist);
            if version.role() == Role::Superseded || condition == Condition::Superseded {
                add_to(&mut found.overtaken);
            }
            match condition {
                Condition::Damaged => {
                    found.condition = Condition::Damaged;
                    found.needs_walk |= answer.is_document;
                }
                Condition::Superseded if collection.selection.is_some() => {
                    if found.condition == Condition::Whole {
                        found.condition = Condition::Superseded;
                    }
                }
                _ => continue,
            }
            add_to(&mut found.wanting);
        }
    }
    found
}

/// The version's name has the path as it was spelled. The key has any signature, which that lacks.
fn target_of(key: &str, answer: &Answer, version: &VersionHandle) -> String {
    let name = &*version.entry.name;
    let ((path, _), (key_path, query)) = (split_query(name), split_query(key));
    match &answer.target {
        Some(target) => target.clone(),
        None if normal(path) == key_path => format!("{path}{query}"),
        None => name.to_owned(),
    }
}

/// Whether two states of a collection differ in their bytes, and not only in validators. It blocks.
pub fn has_other_content(store: &Store, old: &Collection, new: &Collection) -> bool {
    let version = |id: Option<_>| store.version(id?).ok()?;
    let id_at = |collection: &Collection, key| collection.answers.get(key)?.last()?.version;
    old.answers.keys().any(|key| {
        let (before, after) = (id_at(old, key), id_at(new, key));
        before != after
            && version(before).zip(version(after)).is_none_or(|(a, b)| !have_same_bytes(&a, &b))
    })
}

fn condition(
    store: &Store,
    answer: &Answer,
    version: &VersionHandle,
    is_playlist: bool,
) -> Condition {
    if stored_bytes(version) < answer.held_bytes || !store.has_files(version) {
        return Condition::Damaged;
    }
    // A 404 may be a passing fault, and with no validator every answer looks new. One that
    // another pin keeps is safe, and fetching it could supersede that pin's in turn, so only a
    // playlist follows it, and only to other bytes.
    let is_successor = |other: &Version| {
        other.role() == Role::Current
            && other.validator().is_some()
            && other.head.load().status.is_success()
            && (version.role() == Role::Superseded || shows_change(other, version))
            && (!store.is_kept(other.id) || (is_playlist && !have_same_bytes(other, version)))
    };
    if version.entry.find(is_successor).is_some() {
        Condition::Superseded
    } else {
        Condition::Whole
    }
}

/// Whether another variant, or one user's copy, suggests that the pinned one has changed. Asking
/// the origin about the pinned one settles it.
fn shows_change(other: &Version, pinned: &Version) -> bool {
    let (head, own) = (other.head.load(), pinned.head.load());
    other.validator() != pinned.validator()
        && head.arrival.asked_at > own.arrival.asked_at
        && content_coding(&head.headers) == content_coding(&own.headers)
}

fn have_same_bytes(one: &Version, other: &Version) -> bool {
    let digest = |version: &Version| version.integrity().computed.remove(&Algorithm::Sha256);
    digest(one).is_some_and(|own| Some(own) == digest(other))
}
