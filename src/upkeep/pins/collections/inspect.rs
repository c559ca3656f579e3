//! How a collection stands on the disk, and which of its files need fetching again.

use super::record::{Answer, Collection};
use super::recorder::stored_bytes;
use crate::store::{Role, Store, Version, VersionHandle};
use crate::upkeep::pins::pin::Condition;

#[derive(Default)]
pub struct Inspection {
    pub condition: Condition,
    /// The keys of the files that are damaged, or have changed at the origin.
    pub wanting: Vec<String>,
    /// Only a walk can replace it, as another might lead to other files.
    pub lacks_document: bool,
}

/// It blocks.
pub fn inspect(store: &Store, collection: &Collection) -> Inspection {
    let mut found = Inspection::default();
    for (key, answers) in &collection.answers {
        for answer in answers {
            match condition(store, answer) {
                Condition::Damaged => {
                    found.condition = Condition::Damaged;
                    found.lacks_document |= answer.is_document;
                }
                Condition::Superseded if collection.selection.is_some() => {
                    if found.condition == Condition::Whole {
                        found.condition = Condition::Superseded;
                    }
                }
                _ => continue,
            }
            found.wanting.push(key.clone());
        }
    }
    found
}

fn condition(store: &Store, answer: &Answer) -> Condition {
    let Some(id) = answer.version else { return Condition::Whole };
    let holds_all = |version: &VersionHandle| {
        stored_bytes(version) >= answer.held_bytes && store.has_files(version)
    };
    let Some(version) = store.version(id).ok().flatten().filter(holds_all) else {
        return Condition::Damaged;
    };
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
