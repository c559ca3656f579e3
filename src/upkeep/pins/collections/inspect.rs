//! How a collection stands on the disk, and which of its files need fetching again.

use std::collections::BTreeMap;

use super::record::{Answer, Collection};
use super::recorder::stored_bytes;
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
    let mut found = Inspection::default();
    for (key, answers) in &collection.answers {
        for answer in answers {
            let Some(id) = answer.version else { continue };
            let Some(version) = store.version(id).ok().flatten() else {
                (found.condition, found.needs_walk) = (Condition::Damaged, true);
                continue;
            };
            let add_to = |files: &mut Files| {
                let target = answer.target.as_deref().unwrap_or(&version.entry.name);
                files.entry(target.to_owned()).or_default().push(key.clone());
            };
            if version.role() == Role::Superseded {
                add_to(&mut found.overtaken);
            }
            match condition(store, answer, &version) {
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

fn condition(store: &Store, answer: &Answer, version: &VersionHandle) -> Condition {
    if stored_bytes(version) < answer.held_bytes || !store.has_files(version) {
        return Condition::Damaged;
    }
    // A 404 may be a passing fault, and with no validator every answer looks new. One that
    // another pin keeps is safe, and fetching it could supersede that pin's in turn.
    let is_successor = |other: &Version| {
        other.role() == Role::Current
            && other.validator().is_some()
            && other.head.load().status.is_success()
            && !store.is_kept(other.id)
    };
    if version.role() == Role::Superseded && version.entry.find(is_successor).is_some() {
        Condition::Superseded
    } else {
        Condition::Whole
    }
}
