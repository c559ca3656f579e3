//! How a collection stands on the disk, and which of its files need fetching again.

use std::collections::BTreeMap;

use super::record::{Answer, Collection, split_query};
use super::recorder::stored_bytes;
use crate::policy::digest::Algorithm;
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
            if version.role() == Role::Superseded {
                add_to(&mut found.overtaken);
            }
            match condition(store, answer, &version, is_playlist) {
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
    let digest = |id| store.version(id).ok()??.integrity().computed.remove(&Algorithm::Sha256);
    let id_at = |collection: &Collection, key| collection.answers.get(key)?.last()?.version;
    old.answers.keys().any(|key| {
        let (before, after) = (id_at(old, key), id_at(new, key));
        before != after
            && before.and_then(digest).is_none_or(|own| Some(own) != after.and_then(digest))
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
    // another pin keeps is safe, and fetching it could supersede that pin's in turn, but a playlist
    // must follow it.
    let is_successor = |other: &Version| {
        other.role() == Role::Current
            && other.validator().is_some()
            && other.head.load().status.is_success()
            && (is_playlist || !store.is_kept(other.id))
    };
    if version.role() == Role::Superseded && version.entry.find(is_successor).is_some() {
        Condition::Superseded
    } else {
        Condition::Whole
    }
}
